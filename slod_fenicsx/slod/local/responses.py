"""What a local solver delivers for a patch: the interface between `local` and its callers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from slod_fenicsx.slod.fine.interior import Pair
from slod_fenicsx.slod.local.patch import Patch
from slod_fenicsx.slod.local.spectra import Spectrum, TimesFluxes
from slod_fenicsx.support.sides import Side


class Question(NamedTuple):
    """One side of a patch problem, for its sources and for loads on some inner values.

    Attributes:
        patch: The patch.
        side: The side.
        loaded: The l inner values that may have loads.
        flux_weights: (values on Γ,) what each flux is multiplied by.
        may_sketch: Whether a random sketch may stand for the fluxes; see `sketch.py`.
        single: Whether single precision will do.
        needed: Marks the sources whose responses are needed; by default all.
    """

    patch: Patch
    side: Side
    loaded: np.ndarray
    flux_weights: np.ndarray
    may_sketch: bool = False
    single: bool = False
    needed: np.ndarray | None = None


class LoadResponses(NamedTuple):
    """The responses of a patch to k loads.

    Attributes:
        values: (n, k) the responses Z.
        fluxes: Multiplies a (·, b) matrix into their weighted fluxes A_ΓI Z.
    """

    values: np.ndarray
    fluxes: TimesFluxes


@dataclass(frozen=True)
class Responses:
    """A solved patch problem, with zero values on Γ: the paper's (4.2), for each source.

    It has n inner values, s sources and b fluxes. The fluxes are the normal derivative in (4.4).

    Attributes:
        values: (n, s) the responses U = A_II⁻¹ B_I to the sources.
        fluxes: (b, s) their discrete conormal derivatives R = A_ΓI U − B_Γ, weighted.
        to_loads: Solves for (l, k) loads or, given None, for a unit load on each of the l values.
            It is told whether single precision will do.
        criterion: What should be small for a good source, in place of its flux.
        residual: In single precision, what rounding leaves of a patch vector on the inner values.
        solved: Marks the s sources among those of the patch, unless they are all.
    """

    values: np.ndarray
    fluxes: np.ndarray
    to_loads: Callable[[np.ndarray | None, bool], LoadResponses]
    criterion: np.ndarray | None = None
    residual: Callable[[np.ndarray], np.ndarray] | None = None
    solved: np.ndarray | None = None


class LocalSolver(Protocol):
    """A way to solve patch problems. No method communicates."""

    def respond(self, question: Question) -> Responses:
        """Solve one side of a patch problem.

        Raises:
            numpy.linalg.LinAlgError: If it is singular.
        """

    def svd(self, matrix: np.ndarray, smallest: int) -> Spectrum:
        """Decompose a matrix with no fewer rows than columns.

        The `smallest` values need not be told apart from each other.
        """


def sides_to_solve(symmetric: bool) -> tuple[Side, ...]:
    """Return the sides whose patch problems differ. A symmetric form is its own transpose."""
    if symmetric:
        return (Side.FORM,)
    return (Side.FORM, Side.TRANSPOSE)


def as_pair(results: Sequence[np.ndarray]) -> Pair:
    """Return an array for each side, given one for each of the `sides_to_solve`."""
    if len(results) == 1:
        return results[0], results[0]
    of_form, of_transpose = results
    return of_form, of_transpose
