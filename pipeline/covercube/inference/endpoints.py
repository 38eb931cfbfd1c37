"""Tell the true endpoints of a confidence set from the places where the fit has failed."""

import numpy as np

from covercube.families.base import Samples
from covercube.families.profile.searched import SearchedSamples
from covercube.fitting.status import Status
from covercube.methods.base import Method
from covercube.methods.capabilities import LIKELIHOOD
from covercube.methods.confidence_set import ConfidenceSet

# An end is tried this share of its distance from the estimate to each side, or less beside an edge of the domain.
_STEP = 1e-6
_SHARE_OF_GAP = 1e-4
# Beside a regular maximum the profile likelihood is continuous, so across such a step r does not move by this much.
_JUMP = 0.05
# Where r is below this, the likelihood is at its supremum.
_FLAT = 0.01


def is_inverted(method: Method, samples: Samples, level: float) -> bool:
    """Say whether the method's set comes from a scan of its p-values, which are not resampled."""
    return not method.resamples and samples.solve(method, 1 - level) is None


def spurious_endpoints(method: Method, samples: Samples, found: ConfidenceSet) -> list[float]:
    """List the endpoints beside which the method has no answer, or at which the profile likelihood jumps.

    A supremum at infinity may really jump, as that of a median dose does under separation.
    """
    edges = np.ravel(samples.domain)
    ends = np.array([end for piece in found for end in piece if samples.can_test(end) and end not in edges])
    if not len(ends):
        return []
    estimate, error = (float(part[0]) for part in samples.wald())
    distances = np.abs(ends - estimate) if np.isfinite(estimate) else np.abs(ends)
    gaps = np.abs(ends[:, None] - edges).min(axis=1)
    steps = np.minimum(_STEP * np.fmax(distances, error), _SHARE_OF_GAP * gaps)
    test = LIKELIHOOD.test_of(samples, np.concatenate([ends - steps, ends + steps]), np.zeros(2 * len(ends), int))
    is_unanswered = np.isnan(method.answer(test).p_value).reshape(2, -1).any(axis=0)
    below, above = test.root.reshape(2, -1)
    is_ok_below, is_ok_above = (test.status == Status.OK).reshape(2, -1)
    # The maximum on the inner side of the endpoint, where |r| is smaller, decides whether a jump is possible.
    is_regular = np.where(np.abs(below) < np.abs(above), is_ok_below, is_ok_above)
    return list(ends[is_unanswered | (is_regular & (np.abs(above - below) > _JUMP))].tolist())


def is_undetermined(samples: Samples) -> bool:
    """Say whether an infinite estimate might as well be any number: the profile is as high at 0, and far beyond it.

    That is so for the difference of two groups that both have no events.
    """
    if not (isinstance(samples, SearchedSamples) and np.isinf(samples.estimate[0]) and np.isinf(samples.domain).all()):
        return False
    values = np.array([0.0, -float(samples.description.last_value[0])])
    return bool((np.abs(LIKELIHOOD.test_of(samples, values, np.zeros(2, int)).root) < _FLAT).all())


def unanswered_edges(method: Method, samples: Samples, found: ConfidenceSet, level: float) -> dict[float, float]:
    """Find the domain's edges that the set reaches only for lack of answers, each with the last value that has one."""
    edges = [end for piece in found for end in piece if any(end in branch for branch in samples.domain)]
    if not edges:
        return {}
    fit, scan = samples.scan_for_sets(method, 1 - level)
    answered = scan.values[~np.isnan(method.answer(fit.test(scan.values, scan.rows)).p_value)]
    last_answered = {}
    for edge in edges:
        sign = 1 if edge > answered.mean() else -1
        last = sign * np.max(sign * answered)
        if np.max(sign * scan.values) > sign * last:
            last_answered[edge] = float(last)
    return last_answered
