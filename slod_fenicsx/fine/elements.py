"""Element matrices of chosen fine cells, from the kernels that FFCx compiled."""

import ctypes
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from slod_fenicsx.compilation import jit
from slod_fenicsx.fine.medium import read_medium
from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.support.arrays import starts

# The UFCx signature, with its seven pointers as plain addresses.
_KERNEL = ctypes.CFUNCTYPE(None, *[ctypes.c_size_t] * 7)


class Elements(NamedTuple):
    """Data of n fine cells with p degrees of freedom each.

    Attributes:
        matrices: (n, p, p) element matrices of the form, boundary terms included.
        loads: (n, p) integrals of the basis functions.
        points: (n, p, gdim) positions of the degrees of freedom.
        medium: (n, 1 + gdim) integrals of κ² and of the diagonal of A, read off the matrices
            as if the form were (A∇u, ∇v) − (κ²u, v).
    """

    matrices: np.ndarray
    loads: np.ndarray
    points: np.ndarray
    medium: np.ndarray


@dataclass(frozen=True)
class _Integral:
    """A kernel, and for each owned cell the range of its entities and packed coefficients."""

    kernel: Any
    start: np.ndarray
    facets: np.ndarray
    coefficients: np.ndarray
    constants: np.ndarray


class ElementSource:
    """Computes element data on demand, so that the whole mesh's never exists at once."""

    def __init__(self, problem: Problem) -> None:
        """Pack the coefficients, and compile the load of a constant source. Collective."""
        V, mesh = problem.V, problem.mesh
        self._x, self._nodes = mesh.geometry.x, mesh.geometry.dofmaps[0]
        self._dim = mesh.geometry.dim
        self._degree = V.ufl_element().degree
        geometry = mesh.ufl_domain().ufl_coordinate_element()
        points = V.element.interpolation_points
        self._node_weights = np.ascontiguousarray(
            geometry.basix_element.tabulate(0, points)[0, :, :, 0]
        )

        cells = np.arange(mesh.topology.index_map(self._dim).size_local + 1, dtype=np.int32)
        compiled = problem.compiled
        packed: Any = fem.pack_coefficients(problem.form)
        constants = np.asarray(fem.pack_constants(problem.form))
        entities = {domain.id: domain.entities for domain in problem.domains}
        self._integrals: dict[fem.IntegralType, list[_Integral]] = {}
        for kind in (fem.IntegralType.cell, fem.IntegralType.exterior_facet):
            first, last = (compiled.ufcx_form.form_integral_offsets[kind.value + i] for i in (0, 1))
            self._integrals[kind] = []
            for i in range(first, last):
                where = entities[compiled.ufcx_form.form_integral_ids[i]]
                start = starts(np.bincount(where[:, 0], minlength=len(cells))).astype(np.int32)
                facets = np.ascontiguousarray(where[:, -1])
                self._integrals[kind].append(
                    _Integral(
                        _kernel(compiled, i), start, facets, packed[kind, i - first], constants
                    )
                )

        self._unit = fem.compile_form(mesh.comm, ufl.conj(ufl.TestFunction(V)) * ufl.dx)
        nothing = np.zeros((len(cells), 0), dtype=complex)
        self._load = _Integral(_kernel(self._unit, 0), cells, cells, nothing, nothing.ravel())

    def __call__(self, cells: np.ndarray) -> Elements:
        """Return the data of some owned fine cells."""
        p = len(self._node_weights)
        coordinates = np.take(self._x, np.take(self._nodes, cells, axis=0), axis=0)
        matrices = np.zeros((len(cells), p, p), dtype=complex)
        loads = np.zeros((len(cells), p), dtype=complex)

        def add(integral: _Integral, out: np.ndarray) -> None:
            _run(
                integral.kernel,
                cells,
                coordinates,
                integral.start,
                integral.facets,
                integral.coefficients,
                integral.constants,
                out.reshape(len(cells), out[:1].size),
            )

        add(self._load, loads)
        for integral in self._integrals[fem.IntegralType.cell]:
            add(integral, matrices)
        real_loads = np.ascontiguousarray(loads.real)
        points = _place(self._node_weights, coordinates, self._dim)
        medium = read_medium(matrices, real_loads, points, self._degree)
        for integral in self._integrals[fem.IntegralType.exterior_facet]:
            add(integral, matrices)
        return Elements(matrices, real_loads, points, medium)


def _kernel(compiled: Any, index: int) -> Any:
    function = compiled.ufcx_form.form_integrals[index].tabulate_tensor_complex128
    return _KERNEL(int(compiled.module.ffi.cast("uintptr_t", function)))


@jit
def _run(
    kernel: Any,
    cells: np.ndarray,
    coordinates: np.ndarray,
    start: np.ndarray,
    facets: np.ndarray,
    coefficients: np.ndarray,
    constants: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add to `out[i]` the kernel's tensor for each entity of `cells[i]`."""
    for i in range(len(cells)):
        for e in range(start[cells[i]], start[cells[i] + 1]):
            kernel(
                out.ctypes.data + np.uint64(i * out.strides[0]),
                coefficients.ctypes.data + np.uint64(16 * e * coefficients.shape[1]),
                constants.ctypes.data,
                coordinates.ctypes.data + np.uint64(i * coordinates.strides[0]),
                facets.ctypes.data + np.uint64(4 * e),
                np.uint64(0),
                np.uint64(0),
            )


@jit
def _place(weights: np.ndarray, coordinates: np.ndarray, dim: int) -> np.ndarray:
    points = np.zeros((len(coordinates), len(weights), dim))
    for c in range(len(coordinates)):
        for i in range(len(weights)):
            for k in range(weights.shape[1]):
                if weights[i, k] != 0:
                    for d in range(dim):
                        points[c, i, d] += weights[i, k] * coordinates[c, k, d]
    return points
