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
#: Graded boxes are at most so many times as wide as H, and only where a sample has so many cells.
_WIDEST, _FEWEST_SEEN = 1.4, 20
#: They must cut the number of boxes along their axis to this share.
_FEWER_BOXES = 0.88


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
        return float(np.quantile(self.wavenumbers(units), _RESOLVED, method="higher"))

    def wavenumbers(self, units: Units) -> np.ndarray:
        """Return that in each cell."""
        medium = MediumReader(self.problem.V)(units.scale(self.matrices), self.coordinates)
        stiffness = np.where(medium[:, 1:] == 0, np.inf, medium[:, 1:])
        squares = np.nan_to_num(medium[:, :1] / stiffness)
        # A wave that dies within its wavelength, as in a metal, does not need the coarse space.
        travels = squares.real > np.abs(squares.imag)
        return np.sqrt(np.where(travels, squares.real, 0).max(axis=1))


def choose_H(problem: Problem, fine: FineGeometry, aim: float) -> np.ndarray:
    """Return a box size for each axis that is near an aim, unless that is costly. Collective.

    On a uniform mesh it is a whole number of fine cells.
    """
    h, widest = _mean_and_widest_box(problem, fine)
    H = min(aim, widest)
    if not np.allclose(h, fine.widest, rtol=1e-6, atol=0):
        return np.minimum(np.maximum(H, fine.widest), fine.extent)
    along = np.rint(fine.extent / h).astype(int)
    return fine.widest * [_cells_per_box(*pair) for pair in zip(H / h, along, strict=True)]


def _mean_and_widest_box(problem: Problem, fine: FineGeometry) -> tuple[np.ndarray, float]:
    """Return the mean sides of a fine cell, and the width at which a box gets too costly."""
    comm = problem.comm
    dim = len(fine.extent)
    # For such long and thin arrays, einsum is much faster than sum.
    widths = reduce_all(comm, np.einsum("nd->d", fine.upper - fine.lower))
    h = widths / comm.allreduce(len(fine.volumes))
    spacing = h.prod() ** (1 / dim) / problem.V.element.basix_element.degree
    return h, _MOST_UNKNOWNS[dim] * spacing


def graded_widths(
    sample: Sample, units: Units, fine: FineGeometry, H: np.ndarray
) -> dict[int, np.ndarray]:
    """Return the widths of the boxes along each axis on which wider ones pay. Collective.

    A layer of boxes is as much wider than H as its shortest wave is longer than that of the whole.
    Each value of a band then has a smaller coarse matrix to factor.
    """
    h, widest = _mean_and_widest_box(sample.problem, fine)
    shortest = sample.wavenumber(units)
    wavenumbers = sample.wavenumbers(units)
    places = sample.coordinates.mean(axis=1)
    graded = {}
    for axis, x in enumerate((places[:, : len(h)] - fine.origin).T):
        choices = np.arange(H[axis], min(widest, _WIDEST * H[axis]) + h[axis] / 2, h[axis])
        widths: list[float] = []
        while len(choices) > 1 and (start := sum(widths)) < fine.extent[axis] - h[axis] / 2:
            # A sample may miss the first cells of a slow layer, so the next ones count too.
            ahead = (x > start - h[axis]) & (x < start + choices[:, None] + h[axis])
            fits = choices * (ahead * wavenumbers).max(axis=1) <= H[axis] * shortest
            widths.append(choices[fits & (ahead.sum(axis=1) >= _FEWEST_SEEN)].max(initial=H[axis]))
        if 0 < len(widths) < _FEWER_BOXES * fine.extent[axis] / H[axis]:
            graded[axis] = np.array(widths)
    return graded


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
