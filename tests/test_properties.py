"""Properties that must hold for any box, medium and load."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from checks import Direct, distance, medium, midpoints, misfit, random_load, ripples, with_wall
from dolfinx.mesh import CellType
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import slod_fenicsx as slod

seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=15, phases=[Phase.generate]
)
shapes = st.tuples(st.integers(1, 30), st.integers(1, 30))
cell_types = st.sampled_from([CellType.quadrilateral, CellType.triangle])
fractions = st.tuples(st.floats(0, 1), st.floats(0, 1))


def rectangle(shape, cell_type):
    """Return a mesh of cells of width 1/30."""
    corners = [[0, 0], np.divide(shape, 30)]
    return dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, corners, shape, cell_type)


@seeded
@given(shapes, cell_types, st.floats(1, 40), st.integers(1, 3))
def test_boxes_partition_the_mesh_and_patches_are_mutual(shape, cell_type, per_box, order):
    mesh = rectangle(shape, cell_type)
    coarse = slod.CoarseMesh.boxes(mesh, per_box / 30)
    cells = np.arange(coarse.num_cells)
    np.testing.assert_array_equal(np.unique(coarse.labels), cells)
    assert (abs(midpoints(mesh)[:, :2] - coarse.centres[coarse.labels]) < 1.5 * coarse.H).all()
    member = np.array([np.isin(cells, coarse.patch(cell, order)) for cell in cells])
    assert member.diagonal().all()
    assert (member == member.T).all()


@pytest.mark.slow
@settings(seeded, max_examples=30)
@given(shapes, cell_types, st.floats(2, 6), st.floats(0.1, 1.5), st.booleans(), fractions)
def test_any_rectangle_is_solved(shape, cell_type, per_box, H_kappa, wall, position):
    case = medium(rectangle(shape, cell_type), 30 * H_kappa / per_box, ripples)
    case = with_wall(case, 1j) if wall else case
    # The smallest of these rectangles are one tile.
    solver, fine = case.solver(per_box / 30, patches="tiles"), Direct(case.a, case.bcs)
    for L in (
        random_load(case, solver.coarse),
        slod.PointSource(np.multiply(position, shape) / 30),
    ):
        assert distance(solver.solve(L), fine.solve(L)) < 2e-3


@seeded
@given(fractions, fractions, st.complex_numbers(min_magnitude=1e-3, max_magnitude=1e3))
def test_solutions_are_linear_and_surveys_sample_them(x, y, amplitude):
    case = medium(rectangle((30, 30), CellType.quadrilateral), 6)
    solver = case.slod_solver(1 / 10)
    loads = [slod.PointSource(x), slod.PointSource(y), slod.PointSource([x, y], [1, amplitude])]
    first, second, both = (u.x.array for u in solver.solve_many(loads, source_correction=True))
    assert misfit(both, first + amplitude * second) < 1e-9 * (1 + abs(amplitude))
    sample = slod.PointSource(y).assemble(case.V).array @ first
    # The survey takes the receiver's side too, so it differs by the error of the field.
    exact = Direct(case.a).survey([x], [y])[0, 0]
    assert abs(solver.survey([x], [y])[0, 0] - exact) < max(abs(sample - exact), 1e-7 * abs(exact))
    assert sample == pytest.approx(exact, rel=1e-3)
