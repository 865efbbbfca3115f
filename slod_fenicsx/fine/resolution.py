"""A coarse mesh size that suits a form."""

from mpi4py import MPI

import numpy as np

from slod_fenicsx.fine.elements import Elements, Kernels
from slod_fenicsx.fine.medium import MediumReader
from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.support.cells import measure
from slod_fenicsx.support.parallel import reduce_all

#: Unknowns along the side of a coarse cell, by dimension: fewer leave the coarse system nearly as
#: large as the fine one, and more make the patches costly.
_FEWEST, _MOST = 4, {1: 64, 2: 16, 3: 5}
#: The Hκ to aim at, and the one to accept on a mesh that has few cells per wavelength.
_H_KAPPA, _LARGEST_H_KAPPA = 1.5, 2.1


def choose_H(problem: Problem) -> np.ndarray:
    """Return a box size per axis: a whole number of fine cells on a uniform mesh. Collective."""
    comm, fine = problem.comm, measure(problem.mesh)
    dim, cells = len(fine.extent), np.arange(len(fine.volumes))
    elements = Elements(problem, np.zeros(len(cells), dtype=np.int32))
    kernels, read, largest = Kernels(elements, problem.form), MediumReader(problem.V), 1e-200
    step = max(1, 2**18 // elements.size**2)
    for part in (cells[i : i + step] for i in range(0, len(cells), step)):
        x = elements.coordinates(part)
        medium = np.nan_to_num(read(kernels.on_cells(part, x), x))
        squares = medium[:, :1] / np.where(medium[:, 1:] == 0, np.inf, medium[:, 1:])
        # A wave that dies within its wavelength, as in a metal, does not need the coarse space.
        largest = max(largest, squares.real[squares.real > np.abs(squares.imag)].max(initial=0))
    kappa = np.sqrt(comm.allreduce(largest, op=MPI.MAX))
    h = reduce_all(comm, (fine.upper - fine.lower).sum(axis=0)) / comm.allreduce(len(cells))

    spacing = h.prod() ** (1 / dim) / problem.V.element.basix_element.degree
    H = min(_H_KAPPA / kappa, _MOST[dim] * spacing)
    H = max(H, min(_LARGEST_H_KAPPA / kappa, _FEWEST * spacing))
    if np.allclose(h, fine.widest, rtol=1e-6, atol=0):
        return np.minimum(np.maximum(np.floor(H / h + 1e-6), 1) * fine.widest, fine.extent)
    return np.minimum(np.maximum(H, fine.widest), fine.extent)
