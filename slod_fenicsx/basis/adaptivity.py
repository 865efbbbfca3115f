"""Where to raise the oversampling ℓ, and when to give up.

`errors` holds the estimates of all rounds so far.
"""

from itertools import pairwise

import numpy as np

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.coarse.groups import raise_oversampling

#: From this stability measure on, the basis gets extra functions.
_UNSTABLE = 30.0
#: At this order σ has reached rounding level, so more layers help only by chance.
_SATURATED = 5


def refine(
    graph: CoarseGraph, oversampling: np.ndarray, blame: np.ndarray, errors: list[float], tol: float
) -> np.ndarray:
    """Add a layer to the patches whose share of the error, told by `blame`, is too large."""
    blame = np.nan_to_num(blame, nan=np.inf)
    # The blame of a healthy patch is about the estimate. Only when no patch stands out must the
    # limit go lower, in proportion to the error that is still to be lost.
    stands_out = blame.max() > 10 * tol or not np.isfinite(errors[-1])
    limit = tol if stands_out else blame.max() * tol / errors[-1] / 2
    # Each round that did not pay shows that the blame is too low in this medium.
    limit /= 10 ** sum(not after < before / 2 for before, after in pairwise(errors))
    return raise_oversampling(graph, oversampling, blame >= min(limit, blame.max()))


def is_unstable(errors: list[float], stability: float) -> bool:
    """Tell whether the last basis was ill-conditioned, or little better than the one before."""
    return stability > _UNSTABLE or (len(errors) > 1 and not errors[-1] < errors[-2] / 2)


def has_stalled(errors: list[float], oversampling: np.ndarray) -> bool:
    """Tell whether the patches are large, and the last two rounds failed to halve the error."""
    if len(errors) < 3 or oversampling.max() < _SATURATED:
        return False
    return not min(errors[-2:]) < min(errors[:-2]) / 2
