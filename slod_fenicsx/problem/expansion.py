"""The fine matrix as a combination of a few fixed ones, at every value. All is collective.

These are the matrices of the terms, and an orthonormal basis for those of the remainder. That
basis grows whenever the remainder at a value lies outside its span.
"""

from mpi4py import MPI

import numpy as np

from slod_fenicsx.problem.matrices import FineMatrices
from slod_fenicsx.problem.term_matrices import Entries
from slod_fenicsx.support.orthonormal import coefficients, column_norms, new_vectors

#: A matrix adds nothing to the basis if less than this share of it lies outside.
_ROUNDING = 1e-15


class Expansion:
    """The fixed matrices.

    Attributes:
        matrices: Those so far. New ones come last.
        left_out: The largest scaled entry that the last weights have left out of the remainder.
    """

    def __init__(self, fine: FineMatrices) -> None:
        """Start with the terms. The entries of the remainder are compared in the present scales."""
        self._of_terms = of_terms = fine.of_terms()
        self._comm = of_terms.problem.comm
        self.matrices: list[Entries] = list(of_terms.terms)
        self.left_out = 0.0
        if of_terms.has_remainder:
            of_unknowns = np.sqrt(np.multiply(*fine.scales()))
            places = of_terms.remainder().places
            self._scales = np.multiply(*of_terms.pattern.at_ends(of_unknowns))[places]
            self._basis = np.zeros((len(self._scales), 0), dtype=complex, order="F")

    def weights(self, accuracy: float) -> np.ndarray:
        """Return the weight of each matrix at the present value.

        `accuracy` is the largest scaled entry that may be left out.
        """
        of_terms = self._of_terms
        if not of_terms.has_remainder:
            return of_terms.weights()
        places, rows = of_terms.remainder()
        entries = (rows.data * self._scales)[:, None]
        weights = self._project(entries)
        if self.left_out > accuracy:
            entries_of_norm_one = entries / column_norms(self._comm, entries)
            new = new_vectors(self._comm, self._basis, entries_of_norm_one, _ROUNDING)
            self._basis = np.vstack([self._basis.T, new.T]).T
            self.matrices += [of_terms.pattern.matrix(v / self._scales, places) for v in new.T]
            weights = self._project(entries)
        return np.append(of_terms.weights(), weights)

    def _project(self, entries: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            weights = coefficients(self._comm, self._basis, entries)
            rest = (entries - self._basis @ weights).view(float)
        self.left_out = self._comm.allreduce(
            max(rest.max(initial=0), -rest.min(initial=0)), MPI.MAX
        )
        return weights
