"""A single basis function with its source, for plots and studies."""

import numpy as np
from dolfinx import fem

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.control.engine import FieldEngine
from slod_fenicsx.support.cells import measure


def basis_function(
    engine: FieldEngine, coarse: CoarseMesh, cell: int, phi: fem.Function
) -> fem.Function:
    """Write the function of a coarse cell to phi, and return its source g. Collective.

    g has an L²-norm of one. The phase is free, and its largest value is made real, so that the
    function of a lossless patch is real.
    """
    comm = engine.problem.comm
    source = engine.basis_function(coarse, cell, phi.x.array)
    squares = np.abs(source) ** 2
    norm = np.sqrt(comm.allreduce(measure(coarse.mesh).volumes @ squares.sum(axis=1)))
    # The appended zero stands in on a rank without cells.
    peak = np.append(source, 0)[np.append(squares, 0).argmax()]
    scale = np.exp(-1j * np.angle(max(comm.allgather(peak), key=abs))) / norm
    phi.x.array[:] *= scale
    phi.x.scatter_forward()
    return piecewise_constant(phi.function_space, scale * source)


def piecewise_constant(V: fem.FunctionSpace, values: np.ndarray) -> fem.Function:
    """Return the field with the components of V that has a row of values on each owned cell."""
    space = fem.functionspace(V.mesh, ("DG", 0, tuple(V.value_shape)))
    function = fem.Function(space)
    function.x.array.reshape(-1, values.shape[1])[space.dofmap.list[: len(values), 0]] = values
    function.x.scatter_forward()
    return function
