"""A grid of pixels, against exact means and integrals."""

from mpi4py import MPI

from fixtures import cases
from fixtures.fine_sweep import FineSweep

import numpy as np
import pytest
import ufl
from checks import midpoints, misfit, triangles
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st

import slod_fenicsx as slod
from tests.test_sweep import RECEIVERS, SOURCES, acoustic, sweep_of
from tests.test_sweep_fields import check_route

EXTENT = [(0.21, 0.68), (0.77, 0.33)]


def function_on(mesh, degree=0, value=2.0):
    f = fem.Function(fem.functionspace(mesh, ("DG", degree)))
    f.x.array[:] = value
    return f


def integral(f):
    return f.function_space.mesh.comm.allreduce(fem.assemble_scalar(fem.form(f * ufl.dx)))


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("shape", [(3, 4), (50, 37)])
def test_over_the_whole_mesh_it_is_the_coefficient_of_the_image(shape, degree):
    mesh = triangles(9)
    image = np.random.default_rng(0).random(shape)
    options = {"axes": "yx", "extent": [(1, 0), (0, 1)]}
    f = function_on(mesh, degree)
    slod.PixelGrid(f, shape, **options).set(image)
    expected = slod.coefficient_from_image(mesh, image, degree=degree, **options)
    assert f.x.array == pytest.approx(expected.x.array, abs=1e-12)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.sampled_from([triangles, cases.unit_box]),
    st.tuples(st.integers(1, 20), st.integers(1, 20)),
    st.tuples(st.floats(0, 0.45), st.floats(0.55, 1), st.floats(0, 0.45), st.floats(0.55, 1)),
    st.integers(0, 1),
)
def test_the_integral_is_that_of_the_image_and_of_the_background(make, shape, edges, degree):
    f = function_on(make(7), degree)
    grid = slod.PixelGrid(f, shape, extent=np.reshape(edges, (2, 2)))
    image = np.random.default_rng(0).random(shape)
    grid.set(5 - image)
    grid.set(image)
    area = (edges[1] - edges[0]) * (edges[3] - edges[2])
    assert integral(f) == pytest.approx(image.mean() * area + 2 * (1 - area), abs=1e-5)


def test_it_reaches_only_the_cells_in_its_extent():
    mesh = cases.unit_box(10)
    f = function_on(mesh)
    grid = slod.PixelGrid(f, (4, 2), extent=[(0.2, 0.6), (0.3, 0.75)])
    grid.set(np.full((4, 2), 6.0))
    x, y = midpoints(mesh).T[:2]
    shares = (x > 0.2) * (x < 0.6) * (y > 0.3) * np.clip((0.8 - y) / 0.1, 0, 1)
    assert grid.cells.tolist() == np.flatnonzero(shares).tolist()
    assert f.x.array[: len(shares)] == pytest.approx(2 + 4 * shares)


@pytest.mark.parametrize("patches", ["tiles", "whole"])
def test_jacobians_act_on_the_image(patches):
    case = acoustic(36)
    grid = slod.PixelGrid(case.A, (9, 40), extent=EXTENT)
    image, change = 1 + np.random.default_rng(0).random((2, 9, 40))
    fine = FineSweep(case.a, case.kappa)
    data = []
    for step in (1e-5, -1e-5, 0):
        grid.set(image + step * change)
        data.append(fine.survey(10.6, SOURCES, RECEIVERS).ravel())
    expected = (data[0] - data[1]) / 2e-5
    case.kappa.value = 10.6
    sweep = sweep_of(case, case.kappa, band=(10, 12), patches=patches)
    solver = case.solver(1 / 12, patches=patches)
    for J in sweep.jacobian(grid, [10.6]), solver.jacobian(grid, SOURCES, RECEIVERS):
        assert J.shape == (6, 360)
        forward = J @ change.ravel()
        assert misfit(forward, expected) < 3e-3
        assert np.vdot(J.H @ data[2], change) == pytest.approx(np.vdot(data[2], forward), rel=1e-9)
    check_route(sweep, patches)


def test_bad_input():
    mesh = cases.unit_box(4)
    f = function_on(mesh)
    with pytest.raises(ValueError, match="scalar Function in a DG space"):
        slod.PixelGrid(fem.Function(fem.functionspace(mesh, ("P", 1))), (2, 2), extent=EXTENT)
    with pytest.raises(TypeError, match="shape must be a tuple"):
        slod.PixelGrid(f, np.ones((2, 2)), extent=EXTENT)
    with pytest.raises(ValueError, match="does not meet the mesh"):
        slod.PixelGrid(f, (2, 2), extent=[(1, 2), (0, 1)])
    grid = slod.PixelGrid(f, (2, 3), extent=EXTENT)
    with pytest.raises(ValueError, match=r"shape \(3, 2\), but the grid has \(2, 3\)"):
        grid.set(np.ones((3, 2)))
    with pytest.raises(ValueError, match="finite"):
        grid.set(np.full((2, 3), np.nan))
    if MPI.COMM_WORLD.size > 1:
        with pytest.raises(ValueError, match="differs between ranks"):
            grid.set(np.full((2, 3), MPI.COMM_WORLD.rank))
    assert (f.x.array == 2).all()
