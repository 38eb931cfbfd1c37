"""Where the generated functions put what they compute at a point θ of the curve."""

from typing import NamedTuple

from covercube.numerics.arrays import Array
from covercube.numerics.records import record

# κ, the expected information i, and v·η'', which is i times Efron's curvature.
CUMULANT, INFORMATION, BEND = 0, 1, 2
# With two statistics: A = Σ⁻¹v (two entries), A'Σ'A / 2 and √(det Σ / i).
DUAL, TWIST, VOLUME = 3, 5, 6
# Then for each statistic: η, τ, η', η'', C = τ', its variance, its covariance with the one before, and v.
# A lone statistic is followed by zeros. Among three or more, `frames` fills in v, v·η'' and the volume.
NATURAL, MEAN, VELOCITY, ACCELERATION, TANGENT, VARIANCE, COVARIANCE, NORMAL = range(7, 15)
STRIDE = 8
# What `embedding` computes at a statistic t: the unrestricted maximum of l, log h(t), and then η̃(t).
SATURATED, CARRIER, UNRESTRICTED = 0, 1, 2


@record
class Functions(NamedTuple):
    """The addresses of a model's generated functions, with the constants of one cell."""

    geometry: int
    slope: int
    embedding: int
    constants: Array
    dimension: int
    # Whether the ancillary is signed_lr rather than affine.
    signed: bool


@record
class Scratch(NamedTuple):
    """Room for a kernel's calls to the generated functions."""

    argument: Array
    result: Array
    here: Array
    there: Array
    statistic: Array
