"""Names the entries of the arrays that a model's generated functions fill in."""

from typing import NamedTuple

from covercube.numerics.arrays import Array
from covercube.numerics.records import record

# The function `geometry` describes one point θ of the curve. The first entries are scalars:
CUMULANT = 0  # κ
INFORMATION = 1  # i
NORMAL_ACCELERATION = 2  # v·η'', which is i times Efron's curvature
DUAL = 3  # the two entries of A = Σ⁻¹v, in a model with two statistics
COVARIANCE_SLOPE = 5  # A·(dΣ/dθ) A / 2, likewise
VOLUME = 6  # √(det Σ / i)
# Then come these entries for the first statistic. Those for each further one lie STRIDE places on.
NATURAL = 7  # η
MEAN = 8  # τ
VELOCITY = 9  # η'
ACCELERATION = 10  # η''
TANGENT = 11  # C = τ'
VARIANCE = 12  # the diagonal of Σ
COVARIANCE = 13  # the covariance with the statistic before
NORMAL = 14  # v
STRIDE = 8
# A model with one statistic has zeros for a second. With three or more, frames.py fills in v, v·η'' and the volume.

# The function `derivatives` differentiates the log likelihood of a statistic t at θ.
SCORE = 0
OBSERVED_INFORMATION = 1

# The function `embedding` fits the full exponential family to a statistic t.
SATURATED = 0  # the unrestricted maximum of l
CARRIER = 1  # log h(t)
UNRESTRICTED = 2  # the entries of η̃(t), and a zero after them


@record
class ModelFunctions(NamedTuple):
    """Holds the addresses of a model's three generated functions, and the constants of one cell."""

    geometry: int
    derivatives: int
    embedding: int
    constants: Array
    # The number of sufficient statistics.
    dimension: int
    # Whether the ancillary is signed_lr rather than affine.
    signed: bool


@record
class Scratch(NamedTuple):
    """Holds the inputs and outputs of a kernel's calls to the generated functions."""

    # The inputs: θ as an array of one entry, and t.
    theta: Array
    statistic: Array
    # Outputs of `geometry`: the point under study, and a second one to compare with it.
    point: Array
    other_point: Array
    # Outputs of the two other functions.
    derivatives: Array
    embedding: Array
