"""What a route delivers for a patch: the interface between `local` and its callers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from slod_fenicsx.fine.condensed import Pair
from slod_fenicsx.local.patch import Patch
from slod_fenicsx.support.sides import Side


class LoadResponses(NamedTuple):
    """The responses of a patch to unit loads on l of its n inner values.

    Attributes:
        values: (n, l) the responses Z.
        fluxes: Multiplies a (·, b) matrix into their fluxes A_ΓI Z, which are never formed.
    """

    values: np.ndarray
    fluxes: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Responses:
    """A solved patch problem, with zero values on Γ.

    It has n inner values, s sources and b values on Γ.

    Attributes:
        values: (n, s) the responses U = A_II⁻¹ B_I to the sources.
        fluxes: (b, s) their discrete conormal derivatives R = A_ΓI U − B_Γ.
        to_loads: Solves for the unit loads, given whether single precision will do.
        criterion: What should be small for a good source, in place of its flux.
    """

    values: np.ndarray
    fluxes: np.ndarray
    to_loads: Callable[[bool], LoadResponses]
    criterion: np.ndarray | None = None


class Spectrum(NamedTuple):
    """The singular value decomposition R = left diag(σ) vectorsᴴ of a (b, s) matrix.

    Attributes:
        sigma: (s,) the singular values, ascending.
        vectors: (s, s) the right singular vectors, as columns.
        left: (b, s) the left ones. Those of a value that is rounding error mean nothing.
    """

    sigma: np.ndarray
    vectors: np.ndarray
    left: np.ndarray


class Route(Protocol):
    """A way to solve patch problems. No method communicates."""

    def respond(self, patch: Patch, loaded: np.ndarray, side: Side) -> Responses:
        """Solve one side of a patch problem, for its sources and for loads on some inner values.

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
