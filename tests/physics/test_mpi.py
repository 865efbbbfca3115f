"""Forms, coefficients, files and pictures on distributed meshes.

The test starts this file as a script under ``mpiexec``.
"""

import sys
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from checks import unit_mesh
from dolfinx import fem
from dolfinx.mesh import CellType, meshtags
from exact import interpolant, mie_problem
from exact_vector import green_problem, rayleigh_problem
from launch import under_mpiexec

from slod_fenicsx.physics.boundaries import dirichlet_bc, tag_boundary
from slod_fenicsx.physics.forms import helmholtz_form
from slod_fenicsx.physics.media import coefficient_from_image, coefficient_from_tags
from slod_fenicsx.physics.norms import relative_error
from slod_fenicsx.physics.pml import PML
from slod_fenicsx.view.output import write_field
from slod_fenicsx.view.plotting import plot_field

pyvista = pytest.importorskip("pyvista")
pytest.importorskip("gmsh")


def check_solutions():
    problems = [mie_problem("soft", "pml", h=0.08, comm=c) for c in (MPI.COMM_WORLD, MPI.COMM_SELF)]
    parallel, serial = (problem.error(problem.solve_directly()) for problem in problems)
    assert parallel == pytest.approx(serial, rel=1e-6)


def check_tuning():
    """κ and A vary, but not the wavenumber: all cells are tied, and no rank decides among them."""
    stand_ins = []
    for comm in MPI.COMM_WORLD, MPI.COMM_SELF:
        mesh = unit_mesh(8, CellType.quadrilateral, comm)
        V = fem.functionspace(mesh, ("Lagrange", 1))
        kappa = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        A = kappa.copy()
        kappa.interpolate(lambda x: 2 ** np.floor(3 * x[0] + 2 * x[1] + 0.01))
        A.x.array[:] = kappa.x.array * kappa.x.array
        a = helmholtz_form(V, kappa, A=A, pml=PML(0.25))
        stand_ins.append([c.value.tolist() for c in a.constants() if c.ufl_shape])
    assert len(stand_ins[0]) == 4
    assert stand_ins[0] == stand_ins[1]


def check_vector_solutions():
    for build in (partial(green_problem, "maxwell", 16), partial(rayleigh_problem, 4)):
        problems = [build(comm=comm) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)]
        parallel, serial = (problem.error(problem.solve_directly()) for problem in problems)
        assert parallel == pytest.approx(serial, rel=1e-6)


def check_vectors(mesh, n, folder):
    V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    for space, value, count in [(V, (1, 2), 8 * n), (V.sub(1), lambda x: x[0], 4 * n)]:
        assert mesh.comm.allreduce(dirichlet_bc(space, value).dof_indices()[1]) == count
    for element in [("Lagrange", 2, (2,)), ("N1curl", 2), ("DG", 0, (2,))]:
        W = fem.functionspace(mesh, element)
        u = interpolant(W, lambda x: np.outer([3, 4j], np.ones(x.shape[1])))
        write_field(folder / "vector.vtu", u)
        grid = pyvista.read(folder / "vector.vtu")
        assert grid.n_cells == n * n
        np.testing.assert_allclose(grid["abs"], 5)
        figure = plot_field(u, folder / "vector.png", component=0)
        if figure is not None:
            assert figure.axes[0].images[0].get_array()[..., 1].max() < 0.1


def check_mesh_of_size(n, folder):
    """With n = 1 there is a single cell, so that one rank holds nothing."""
    comm = MPI.COMM_WORLD
    mesh = unit_mesh(n, CellType.quadrilateral)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    A = coefficient_from_tags(mesh, meshtags(mesh, 2, cells, 3), {3: 2.0})
    image = np.arange(1.0, n * n + 1).reshape(n, n)
    kappa = coefficient_from_image(mesh, image, axes="xy", extent=[(0, 1), (0, 1)])
    assert kappa.x.array.all(), "ghost cells have values too"
    tags = tag_boundary(mesh, {1: lambda x: np.isclose(x[0], 0)})
    a = helmholtz_form(V, kappa, A=A, impedance=1, facet_tags=tags, pml=PML(0.6, sides="x+"))
    assert {integral.integral_type() for integral in a.integrals()} == {"cell", "exterior_facet"}
    _, owned = dirichlet_bc(V, lambda x: x[1], facet_tags=tags, tags=1).dof_indices()
    assert comm.allreduce(owned) == n + 1
    u, twice = (interpolant(V, lambda x, c=c: c * (x[0] + 1j * x[1])) for c in (1, 2))
    assert relative_error(u, twice, 3) == pytest.approx(0.5)

    broken = fem.Function(V)
    if comm.rank == np.argmax(comm.allgather(len(cells))):
        broken.x.array[0] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        helmholtz_form(V, broken)
    with pytest.raises(ValueError, match="only has"):
        dirichlet_bc(V, facet_tags=tags, tags=2)

    write_field(folder / "kappa.vtu", kappa)
    assert sorted(pyvista.read(folder / "kappa.vtu")["real"]) == list(image.ravel())
    for degree in range(1, 5):
        W = fem.functionspace(mesh, ("Lagrange", degree))
        write_field(folder / f"{degree}.vtu", interpolant(W, lambda x: x[0] + 1j * x[1]))
        grid = pyvista.read(folder / f"{degree}.vtu")
        x, y, _ = grid.points.T
        assert grid.n_cells == n * n
        values = [grid["real"], grid["imag"], grid["abs"]]
        np.testing.assert_allclose(values, [x, y, np.hypot(x, y)], atol=1e-13)
    with pytest.raises(OSError, match="kappa.vtu"):
        write_field(folder / "kappa.vtu" / "u.vtu", u)

    figure = plot_field(u, folder / "u.png", clim=(-2, -1))
    assert (figure is None) == (comm.rank > 0)
    if figure is not None:
        assert figure.axes[0].images[0].get_array()[..., 1].max() < 0.1, "no part is left white"
    check_vectors(mesh, n, folder)


@pytest.mark.mpi
def test_on_two_ranks(tmp_path):
    result = under_mpiexec(2, "-m", "mpi4py", __file__, tmp_path, limit=300)
    assert result.returncode == 0, result.stdout + result.stderr
    assert (tmp_path / "1" / "u.png").exists()


if __name__ == "__main__":
    check_solutions()
    check_tuning()
    check_vector_solutions()
    for size in (6, 1):
        check_mesh_of_size(size, Path(sys.argv[1]) / str(size))
