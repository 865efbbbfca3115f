"""What a few fine cells tell about a form before it is assembled: its units, and a suitable H."""

from dataclasses import dataclass

import numpy as np

from slod_fenicsx.problem.form import Problem
from slod_fenicsx.slod.fine.elements import Elements
from slod_fenicsx.slod.fine.kernels import Kernels
from slod_fenicsx.slod.fine.medium import MediumReader
from slod_fenicsx.slod.fine.units import Units, balance
from slod_fenicsx.support.cells import FineGeometry, input_numbers
from slod_fenicsx.support.parallel import concatenate_all, reduce_all

#: A sample has about so many cells, unless their matrices would have more entries than this.
_CELLS, _ENTRIES = 4096, 2**19
#: H resolves the waves in this share of the cells. Smaller parts are for the basis to resolve.
_RESOLVED = 0.99
#: By dimension, the most unknowns along the side of a coarse cell. More make the patches costly.
_MOST_UNKNOWNS = {1: 64, 2: 16, 3: 4}
#: On a uniform mesh, H may fall short of its aim by this share, to be a convenient number of cells.
_SHORTFALL = 0.2
#: If a whole number of cells falls shorter, one more is taken, unless that exceeds the aim by this.
_EXCESS = 0.15
#: For equal boxes, H may exceed its aim by this share.
_EXCESS_FOR_EQUAL_BOXES = 0.03


@dataclass(frozen=True)
class Sample:
    """The element matrices of some fine cells. Every rank holds the same, on any number of ranks.

    Attributes:
        problem: The problem.
        matrices: (m, p, p) their cell integrals.
        coordinates: (m, nodes, 3) their geometry.
    """

    problem: Problem
    matrices: np.ndarray
    coordinates: np.ndarray

    @classmethod
    def draw(cls, problem: Problem, elements: Elements, most: int = _CELLS) -> "Sample":
        """Choose cells by a hash of their numbers in the mesh's input. Collective."""
        topology = problem.mesh.topology
        wanted = np.clip(_ENTRIES // elements.size**2, 16, most)
        share = wanted / topology.index_map(topology.dim).size_global
        numbers = input_numbers(problem.mesh)
        cells = np.flatnonzero(_uniform(numbers) < share)
        coordinates = elements.coordinates(cells)
        matrices = Kernels(elements, problem.form).on_cells(cells, coordinates)
        # Assembly will name the place of a NaN.
        matrices[~np.isfinite(matrices)] = 0
        comm = problem.comm
        order = np.argsort(concatenate_all(comm, numbers[cells]), kind="stable")
        matrices = concatenate_all(comm, matrices)[order]
        return cls(problem, matrices, concatenate_all(comm, coordinates)[order])

    def units(self) -> Units:
        """Return the units that balance the components of the field."""
        V = self.problem.V
        bs = V.dofmap.bs
        if bs == 1:
            return Units.as_given(1)
        nodes = MediumReader(V).node_weights[::bs] @ self.coordinates
        return balance(self.matrices, nodes)

    def wavenumber(self, units: Units) -> float:
        """Return the wavenumber κ/√A of the short waves that travel in the medium."""
        medium = MediumReader(self.problem.V)(units.scale(self.matrices), self.coordinates)
        stiffness = np.where(medium[:, 1:] == 0, np.inf, medium[:, 1:])
        squares = np.nan_to_num(medium[:, :1] / stiffness)
        # A wave that dies within its wavelength, as in a metal, does not need the coarse space.
        travels = squares.real > np.abs(squares.imag)
        largest = np.where(travels, squares.real, 0).max(axis=1)
        return float(np.sqrt(np.quantile(largest, _RESOLVED, method="higher")))


def choose_H(problem: Problem, fine: FineGeometry, aim: float) -> np.ndarray:
    """Return a box size for each axis that is near an aim, unless that is costly. Collective.

    On a uniform mesh it is a whole number of fine cells.
    """
    comm = problem.comm
    dim = len(fine.extent)
    # For such long and thin arrays, einsum is much faster than sum.
    widths = reduce_all(comm, np.einsum("nd->d", fine.upper - fine.lower))
    h = widths / comm.allreduce(len(fine.volumes))
    spacing = h.prod() ** (1 / dim) / problem.V.element.basix_element.degree
    H = min(aim, _MOST_UNKNOWNS[dim] * spacing)
    if not np.allclose(h, fine.widest, rtol=1e-6, atol=0):
        return np.minimum(np.maximum(H, fine.widest), fine.extent)
    along = np.rint(fine.extent / h).astype(int)
    return fine.widest * [_cells_per_box(*pair) for pair in zip(H / h, along, strict=True)]


def _cells_per_box(aim: float, along: int) -> int:
    """Prefer a divisor of the cells along an axis, for which a periodic medium has equal boxes."""
    most = max(int(aim + 1e-6), 1)
    fewest = int(np.ceil((1 - _SHORTFALL) * aim - 1e-6))
    if most < fewest <= (1 + _EXCESS) * aim:
        most = fewest
    counts = range(max(fewest, 1), max(most, int((1 + _EXCESS_FOR_EQUAL_BOXES) * aim)) + 1)
    divisors = [count for count in counts if along % count == 0]
    return min(max(divisors, default=most), along)


def _uniform(numbers: np.ndarray) -> np.ndarray:
    """Hash integers to numbers between 0 and 1 that follow no pattern of the mesh."""
    mixed = numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed ^= mixed >> np.uint64(29)
    mixed *= np.uint64(0xD1342543DE82EF95)
    return mixed / 2.0**64
