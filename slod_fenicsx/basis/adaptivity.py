"""Where to raise the oversampling ℓ, and when to give up."""

import numpy as np

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.coarse.groups import raise_oversampling

#: From this stability measure on, the basis gets extra functions.
_UNSTABLE = 30.0
#: At this order σ has reached rounding level, so more layers help only by chance.
_SATURATED = 5


def refine(
    graph: CoarseGraph, oversampling: np.ndarray, blame: np.ndarray, error: float, tol: float
) -> np.ndarray:
    """Add a layer to the patches whose share of the error, told by `blame`, is too large."""
    blame = np.nan_to_num(blame, nan=np.inf)
    # The blame of a healthy patch is about twice the estimate. Only when no patch stands out must
    # the limit go lower, in proportion to the error that is still to be lost.
    limit = (
        tol if blame.max() > 10 * tol or not np.isfinite(error) else blame.max() * tol / error / 2
    )
    return raise_oversampling(graph, oversampling, blame >= min(limit, blame.max()))


def is_unstable(errors: list[float], stability: float) -> bool:
    """Tell whether the last basis was ill-conditioned, or little better than the one before."""
    return stability > _UNSTABLE or (len(errors) > 1 and not errors[-1] < errors[-2] / 2)


def has_stalled(errors: list[float], oversampling: np.ndarray) -> bool:
    """Tell whether the last rounds, with these error estimates, have stopped paying."""
    if len(errors) < 3 or oversampling.max() < _SATURATED:
        return False
    return not min(errors[-2:]) < min(errors[:-2]) / 2
