"""Where to raise the oversampling ℓ, and when to give up."""

import numpy as np

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.coarse.groups import raise_oversampling

#: From this stability measure on, the basis gets extra functions.
UNSTABLE = 30.0
#: At this order σ has reached rounding level, so more layers help only by chance.
_SATURATED = 5


def refine(
    graph: CoarseGraph, oversampling: np.ndarray, blame: np.ndarray, tol: float
) -> np.ndarray:
    """Add a layer where a cell's functions cause more than `tol`, and to the worst in any case."""
    blame = np.nan_to_num(blame, nan=np.inf)
    return raise_oversampling(graph, oversampling, blame >= min(tol, blame.max() / 3))


def has_stalled(errors: list[float], oversampling: np.ndarray) -> bool:
    """Tell whether the last rounds, with these error estimates, have stopped paying."""
    if len(errors) < 3 or oversampling.max() < _SATURATED:
        return False
    return not min(errors[-2:]) < min(errors[:-2]) / 2
