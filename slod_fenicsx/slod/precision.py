"""Every choice between single and double precision on tiles. All other code is told which to use.

A pass has one `Precision`, and the policy lowers it where the estimate shows its rounding. Within a
pass, each large patch tries single precision and checks the result. The coarse system follows the
patches. A corrector is rounded on its own, where its error is far above that precision.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import TypeVar

import numpy as np

from slod_fenicsx.slod.local.patch import Patch
from slod_fenicsx.slod.local.responses import Responses
from slod_fenicsx.support.arrays import random_phases

Result = TypeVar("Result")

#: A patch with more coordinates than this is worth the shortcuts: a sketch, and single precision.
LARGE_PATCH = 1000
#: So is a corrector with more entries than this.
LARGE_CORRECTOR = 2**17
#: Single precision does for relative errors from this on: as the target of a pass, and as the
#: residual that it may leave in a patch.
_SINGLE_ERROR = 1e-4
#: Lean patches do for targets from this on.
_LEAN_ERROR = 3e-3
#: Single precision does for fluxes from this on: in a corrector, and as the floor of a node.
_SINGLE_FLUX = 2e-5
#: The residual of a patch must also be below this share of its flux σ.
_RESIDUAL_SHARE = 0.2
#: Single precision needs weights within this factor of one, so that nothing overflows.
_SINGLE_RANGE = 1e8
#: It is given up once it has failed on so many more patches than it has done for.
_MOST_FAILURES = 2
#: Coarse factors in single precision that miss the target are refined to this relative error.
COARSE_ACCURACY = 1e-6


class Precision(Enum):
    """How a pass solves its large patches.

    `SINGLE` tries single precision, and `LEAN` does without the sources on the rim besides; see
    `basis/rim.py`. In 2D a lean pass chooses by least squares on its small patches too.
    """

    DOUBLE = auto()
    SINGLE = auto()
    LEAN = auto()

    @classmethod
    def for_target(cls, target: float, may_be_single: bool, may_be_lean: bool) -> "Precision":
        """Return that of a first pass, given what its patches allow."""
        if target < _SINGLE_ERROR or not may_be_single:
            return cls.DOUBLE
        return cls.LEAN if may_be_lean and target >= _LEAN_ERROR else cls.SINGLE

    @property
    def single(self) -> bool:
        """Whether large patches are tried in single precision."""
        return self != Precision.DOUBLE

    def after(self, shows_rounding: bool) -> "Precision":
        """Return that of the next try, when this one has missed by its rounding or its leanness."""
        return Precision.DOUBLE if shows_rounding else Precision.SINGLE

    @classmethod
    def of_nodes(cls, floor: float, follows_single: bool) -> "Precision":
        """Return that of a sweep's nodes. They may follow a pass that has done with single."""
        return cls.SINGLE if follows_single and floor >= _SINGLE_FLUX else cls.DOUBLE

    def rounds_coarse_system(self, has_options: bool) -> bool:
        """Tell whether the coarse system of rounded functions is too. Any options forbid it."""
        return self.single and not has_options

    def rounds_patch(self, coordinates: np.ndarray | int) -> np.ndarray:
        """Tell whether patches with so many coordinates try single precision."""
        return np.logical_and(self.single, coordinates > LARGE_PATCH)


class _NeedsDouble(Exception):
    """Single precision does not do for a patch."""


@dataclass(kw_only=True)
class TriesSingle:
    """The part of a `PatchSolver` that chooses the precision of each patch.

    Attributes:
        precision: That of the pass.
        failures: The patches for which single precision did not do, less those for which it did.
    """

    precision: Precision = Precision.DOUBLE
    failures: int = 0

    def in_least_precision(
        self, patch: Patch, weights: np.ndarray, solve: Callable[[bool], Result]
    ) -> Result:
        """Return `solve(True)` if single precision is allowed and does, or else `solve(False)`."""
        is_allowed = self.precision.rounds_patch(patch.gluing.num_coordinates)
        if is_allowed and self.failures < _MOST_FAILURES and _are_in_range(weights):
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


def has_large_corrector(patch: Patch) -> bool:
    """Tell whether the corrector of a patch is worth single precision."""
    return patch.gluing.num_coordinates * len(patch.gluing.core_values) > LARGE_CORRECTOR


def rounds_corrector(patch: Patch, weights: np.ndarray, sigma: float) -> bool:
    """Tell whether single precision does for the corrector of a patch that is in double."""
    return has_large_corrector(patch) and sigma > _SINGLE_FLUX and _are_in_range(weights)


def _are_in_range(weights: np.ndarray) -> bool:
    """Tell whether single precision can hold a patch with these `Patch.weights`."""
    return bool(weights.min() > 1 / _SINGLE_RANGE and weights.max() < _SINGLE_RANGE)


def check_rounding(
    responses: Responses, functions: np.ndarray, weights: np.ndarray, sigma: float
) -> None:
    """Raise if single precision leaves too much in the functions, beside their flux σ.

    That is the residual of a random combination of them, and the rounding of the fluxes that cancel
    in them. Those are huge near a resonance of the patch, where rounding inflates σ too.
    """
    if responses.residual is None:
        return
    count = functions.shape[1]
    signs = np.sign(random_phases((count, 1)).real) / np.sqrt(count)
    residual = responses.residual(functions @ signs.astype(functions.dtype))
    inside = np.linalg.norm(residual[:, 0] / weights[: len(residual)])
    on_gamma = np.finfo(np.float32).eps * np.linalg.norm(responses.fluxes)
    if not inside + on_gamma < min(_RESIDUAL_SHARE * sigma, _SINGLE_ERROR):
        raise _NeedsDouble
