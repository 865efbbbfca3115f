"""The two ways to keep the interior of a block.

An `Eliminated` block keeps its Schur complement S, and fronts that reach to its skeleton. In 3D
those are many times larger than the factor of the interior alone. A `Sparse` block keeps its
entries, and that factor if there is room. It computes all else again when asked.
"""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from slod_fenicsx.slod.fine._fronts import Factor
from slod_fenicsx.slod.fine.matrix import BlockMatrix
from slod_fenicsx.slod.fine.split import Pattern
from slod_fenicsx.slod.fine.structure import Structure
from slod_fenicsx.support._loops import csr_product
from slod_fenicsx.support.arrays import real_parts, times, total_bytes
from slod_fenicsx.support.sides import Side

#: One array for each `Side`. They are the same if the form is complex symmetric.
Pair: TypeAlias = tuple[np.ndarray, np.ndarray]

#: With fewer values on the skeleton, the calls for a `Sparse` block take longer than its work.
_LEAST_SKELETON = 600
#: A load passes through the factor of a `Sparse` block so many times as often.
_PASSES = 3


def num_entries(pivots: np.ndarray, border_start: np.ndarray, symmetric: bool) -> float:
    """Return the number of entries in the factor with some fronts."""
    sizes = np.diff(pivots).astype(float)
    return float(sizes @ (sizes + (1 if symmetric else 2) * np.diff(border_start)))


def is_faster_if_sparse(structure: Structure) -> bool:
    """Tell whether a load reads fewer numbers in a `Sparse` block than in an `Eliminated` one."""
    skeleton = structure.num_dofs - structure.num_interior
    if skeleton < _LEAST_SKELETON:
        return False
    eliminated = num_entries(structure.pivots, structure.border_start, True) + skeleton**2 / 2
    return _PASSES * num_entries(structure.pivots, structure.split.border_start, True) < eliminated


class InteriorFactor:
    """The factor of the interior alone, with the sparse rows and columns of the coordinates.

    `condense` and `extend` are those of `Factor`, except that a swept load is the load itself.
    """

    def __init__(self, matrix: BlockMatrix, values: np.ndarray) -> None:
        """Factor the matrix with these CSR values, or raise `SingularFront`."""
        structure = matrix.structure
        split = structure.split
        self._size = structure.num_interior
        self._factor = Factor()
        self._factor.eliminate(split, values[split.entries], matrix.symmetric)

        def of_both_sides(pattern: Pattern) -> tuple[Pattern, Pair]:
            of_form = real_parts(values[pattern.entries])
            if matrix.symmetric:
                return pattern, (of_form, of_form)
            return pattern, (of_form, real_parts(values[structure.mirror[pattern.entries]]))

        self._to_interior = of_both_sides(split.to_interior)
        self._to_coordinates = of_both_sides(split.to_coordinates)

    @property
    def nbytes(self) -> int:
        """The memory of the factor and of the entries."""
        entries = [*self._to_interior[1], *self._to_coordinates[1]]
        return int(self._factor.array_bytes) + total_bytes(entries)

    def _solve(self, loads: np.ndarray, transposed: bool) -> None:
        if self._size:
            self._factor.condense(loads, transposed)
            self._factor.extend(loads, transposed, True)

    def condense(self, work: np.ndarray, transposed: bool) -> None:
        """Add to the rows of the coordinates what the loads in the interior leave there."""
        response = np.zeros_like(work)
        response[: self._size] = work[: self._size]
        self._solve(response[: self._size], transposed)
        work[self._size :] -= _product(self._to_coordinates, response, transposed)

    def extend(self, work: np.ndarray, transposed: bool, loaded: bool) -> None:
        """Fill in the interior from the other rows, and from its loads if it is `loaded`."""
        interior = work[: self._size]
        if not loaded:
            interior[:] = 0
        interior -= _product(self._to_interior, work[self._size :], transposed)
        self._solve(interior, transposed)

    def times_complement(self, coordinates: np.ndarray, transposed: bool) -> np.ndarray:
        """Multiply the Schur complement [[S, −F], [−F'ᵀ, −γ]] into some columns."""
        work = np.empty((self._size + len(coordinates), coordinates.shape[1]), dtype=complex)
        work[self._size :] = coordinates
        self.extend(work, transposed, loaded=False)
        return _product(self._to_coordinates, work, transposed)


def _product(part: tuple[Pattern, Pair], columns: np.ndarray, transposed: bool) -> np.ndarray:
    pattern, values = part
    return csr_product(pattern.indptr, pattern.indices, values[transposed], columns)


@dataclass(frozen=True, eq=False)
class Eliminated:
    """A block with its fronts, unless it is a copy for another rank, and its S for each `Side`."""

    factor: Factor | None
    schur: Pair

    @property
    def nbytes(self) -> int:
        """The memory of the fronts and of S."""
        fronts = 0 if self.factor is None else int(self.factor.array_bytes)
        return fronts + total_bytes(self.schur)

    def factored(self) -> Factor:
        """Return what sweeps loads up to the skeleton, and solutions back."""
        assert self.factor is not None
        return self.factor

    def times_schur(self, values: np.ndarray, side: Side) -> np.ndarray:
        """Multiply S into some columns of values on the skeleton."""
        return times(self.schur[side], values)


class Packed(NamedTuple):
    """The CSR values of a block, without those that symmetry gives or that vanish.

    Attributes:
        real: The real parts.
        lossy: The entries among those that have an imaginary part.
        imaginary: Those parts.
    """

    real: np.ndarray
    lossy: np.ndarray
    imaginary: np.ndarray


@dataclass(frozen=True, eq=False)
class Sparse:
    """A block with its entries, and with the factor of its interior if that is kept."""

    matrix: BlockMatrix
    packed: Packed
    factor: InteriorFactor | None

    @classmethod
    def of(cls, matrix: BlockMatrix, values: np.ndarray, factor: InteriorFactor | None) -> "Sparse":
        """Pack some CSR values."""
        if matrix.symmetric:
            values = values[_is_upper(matrix.structure)]
        lossy = np.flatnonzero(values.imag).astype(np.int32)
        return cls(matrix, Packed(values.real.copy(), lossy, values.imag[lossy]), factor)

    @property
    def nbytes(self) -> int:
        """The memory of the entries and of the factor."""
        factor = 0 if self.factor is None else self.factor.nbytes
        return factor + total_bytes(self.packed)

    def values(self) -> np.ndarray:
        """Return the CSR values."""
        real, lossy, imaginary = self.packed
        kept = real + 0j if self.matrix.is_lossy else real
        if self.matrix.is_lossy:
            kept.imag[lossy] = imaginary
        if not self.matrix.symmetric:
            return kept
        structure = self.matrix.structure
        upper = np.flatnonzero(_is_upper(structure))
        values = np.empty(len(structure.indices), kept.dtype)
        values[upper] = kept
        values[structure.mirror[upper]] = kept
        return values

    def factored(self) -> InteriorFactor:
        """Return what sweeps loads up to the skeleton, and solutions back."""
        return self.factor or InteriorFactor(self.matrix, self.values())

    def times_schur(self, values: np.ndarray, side: Side) -> np.ndarray:
        """Multiply S into some columns of values on the skeleton."""
        no_sources = np.zeros((len(self.matrix.scale), values.shape[1]))
        coordinates = np.vstack([values, no_sources])
        return self.factored().times_complement(coordinates, side == Side.TRANSPOSE)[: len(values)]

    def complement(self, single: bool) -> np.ndarray:
        """Compute the Schur complement [[S, −F], [−F'ᵀ, −γ]], as `Factor.eliminate` does."""
        matrix = self.matrix
        return Factor().eliminate(matrix.structure, self.values(), matrix.symmetric, single)


def _is_upper(structure: Structure) -> np.ndarray:
    """Mark the entries on and above the diagonal, which come no later than their mirror images."""
    return structure.mirror >= np.arange(len(structure.mirror))
