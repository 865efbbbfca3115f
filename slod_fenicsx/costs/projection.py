"""What the projection of the fine problem takes, in operations."""

from dataclasses import dataclass

from slod_fenicsx.costs.budget import Prices

#: Reading a complex number from memory, and multiplying it into another and adding that.
_READ, _PRODUCT = 100, 15
#: A product with a sparse matrix, for each entry of the element matrices that it sums.
_SPARSE = 60
#: A step reads the basis so many times, for its residuals, to orthogonalise, and to project.
_PASSES = 6
#: What Python takes for a trial, however small the problem. A step takes about as much.
_OVERHEAD = 4e7


@dataclass(frozen=True)
class ProjectionCosts:
    """The costs for one problem.

    Attributes:
        exact: The prices of the route whose factors the steps use.
        unknowns: The fine unknowns.
        entries: The entries of all element matrices.
        matrices: The number of matrices that are projected.
    """

    exact: Prices
    unknowns: int
    entries: float
    matrices: int

    def trial(self, vectors: float) -> float:
        """Return those for the data at a value and their error, in a basis of some size."""
        return _OVERHEAD + _READ * vectors**2 * self.matrices + _PRODUCT * vectors**3

    def moment(self, vectors: float, loads: float) -> float:
        """Return those for a moment of so many loads. Several read the basis together."""
        of_solves = self.exact.solve + self.exact.field * loads
        of_matrices = (
            (_SPARSE * self.entries + 6 * _READ * self.unknowns) * (self.matrices + 2) * loads
        )
        of_basis = self.unknowns * vectors * (_PASSES + self.matrices) * _PRODUCT * loads
        return _OVERHEAD + of_solves + of_matrices + of_basis

    def step(self, vectors: float, loads: float) -> float:
        """Return those for a step with so many loads, and the trial after it."""
        of_reading = self.unknowns * vectors * _PASSES * _READ
        return self.moment(vectors, loads) + of_reading + self.trial(vectors)
