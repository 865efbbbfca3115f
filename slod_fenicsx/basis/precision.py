"""When a patch is solved in single precision, and how that is checked."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from slod_fenicsx.basis.build import Solved
from slod_fenicsx.local.patch import Patch
from slod_fenicsx.local.responses import Responses
from slod_fenicsx.support.arrays import random_phases

#: A patch with more coordinates than this is worth the shortcuts: a sketch, and single precision.
LARGE_PATCH = 1000
#: Single precision is given up once it has failed so many times more often than it has done.
_MOST_FAILURES = 2
#: Single precision will do if it leaves a residual of less than this share of σ.
_SINGLE_RESIDUAL = 0.2
#: It must be below this too, since rounding inflates σ where a part of the patch resonates.
_LARGEST_RESIDUAL = 1e-4
#: Single precision needs weights within this factor of one, so that nothing overflows.
_SINGLE_RANGE = 1e8


class _NeedsDouble(Exception):
    """Single precision does not do for a patch."""


@dataclass(kw_only=True)
class TriesSingle:
    """The part of a `PatchSolver` that chooses the precision.

    Attributes:
        single: Whether large patches are tried in single precision.
        failures: The patches for which that did not do, less those for which it did.
    """

    single: bool = False
    failures: int = 0

    def in_least_precision(
        self, patch: Patch, weights: np.ndarray, solve: Callable[[bool], Solved]
    ) -> Solved:
        """Return `solve(True)` if single precision is allowed and does, or else `solve(False)`."""
        is_promising = self.single and self.failures < _MOST_FAILURES
        if is_promising and is_large(patch) and are_in_range(weights):
            try:
                with np.errstate(over="raise", invalid="raise"):
                    solved = solve(True)
            except (_NeedsDouble, np.linalg.LinAlgError, FloatingPointError):
                self.failures += 1
            else:
                self.failures -= 1
                return solved
        return solve(False)


def is_large(patch: Patch) -> bool:
    """Tell whether a patch is worth the shortcuts."""
    return patch.gluing.num_coordinates > LARGE_PATCH


def are_in_range(weights: np.ndarray) -> bool:
    """Tell whether single precision can hold a patch with these `Patch.weights`."""
    return bool(weights.min() > 1 / _SINGLE_RANGE and weights.max() < _SINGLE_RANGE)


def check_rounding(
    responses: Responses, functions: np.ndarray, weights: np.ndarray, sigma: float
) -> None:
    """Raise if single precision leaves too much in the functions, beside their flux σ.

    That is the residual of a random combination of them, and the rounding of the fluxes that cancel
    in them. Those are huge near a resonance of the patch.
    """
    if responses.residual is None:
        return
    count = functions.shape[1]
    signs = np.sign(random_phases((count, 1)).real) / np.sqrt(count)
    residual = responses.residual(functions @ signs.astype(functions.dtype))
    inside = np.linalg.norm(residual[:, 0] / weights[: len(residual)])
    on_gamma = np.finfo(np.float32).eps * np.linalg.norm(responses.fluxes)
    if not inside + on_gamma < min(_SINGLE_RESIDUAL * sigma, _LARGEST_RESIDUAL):
        raise _NeedsDouble
