"""Coefficients from images and from cell tags."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.mesh import CellType, create_box, create_unit_square, meshtags
from hypothesis import given, settings
from hypothesis import strategies as st

from slod_fenicsx.physics.media import coefficient_from_image, coefficient_from_tags

UNIT = [(0, 1), (0, 1)]


@pytest.fixture(scope="module")
def mesh():
    return create_unit_square(MPI.COMM_WORLD, 4, 4)


def tags(mesh, values, dim=2):
    return meshtags(mesh, dim, np.arange(len(values), dtype=np.int32), np.array(values, np.int32))


def test_colour_picture_is_refused_with_its_cure():
    mesh = create_unit_square(MPI.COMM_WORLD, 2, 2)
    for channels in (3, 4):
        with pytest.raises(ValueError, match=f"{channels} colour channels.*one channel"):
            coefficient_from_image(mesh, np.ones((8, 8, channels)), axes="yx", extent=[(0, 1)] * 2)


def test_photograph_is_upright(mesh):
    f = coefficient_from_image(mesh, [[1, 2], [3, 4]], axes="yx", extent=[(1, 0), (0, 1)])
    x, y, _ = f.function_space.tabulate_dof_coordinates().T
    np.testing.assert_array_equal(f.x.array, 1 + (x > 0.5) + 2 * (y < 0.5))


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    order=st.permutations(range(3)),
    flips=st.tuples(*[st.sampled_from([1, -1])] * 3),
    shape=st.tuples(*[st.integers(1, 4)] * 3),
    scale=st.sampled_from([1e-7, 1.0, 3e4]),
)
def test_any_layout_of_an_image_gives_the_same_coefficient(order, flips, shape, scale):
    low, high = scale * np.array([[-1.0, 2.0, 0.0], [0.5, 3.0, 7.0]])
    box = create_box(MPI.COMM_WORLD, [low, high], shape, CellType.tetrahedron)
    image = np.arange(np.prod(shape)).reshape(shape) * (1 + 2j)
    f = coefficient_from_image(
        box,
        image[:: flips[0], :: flips[1], :: flips[2]].transpose(order),
        axes="".join("xyz"[axis] for axis in order),
        extent=[(low[axis], high[axis])[:: flips[axis]] for axis in order],
    )
    index = (f.function_space.tabulate_dof_coordinates() - low) / (high - low) * shape
    np.testing.assert_array_equal(f.x.array, image[tuple(index.astype(int).T)])


def test_profile_is_extended_along_the_other_axis(mesh):
    f = coefficient_from_image(mesh, [True, False, False, True], axes="y", extent=(-1, 1))
    np.testing.assert_array_equal(
        f.x.array, f.function_space.tabulate_dof_coordinates()[:, 1] > 0.5
    )


def test_table_of_numbers_and_tensors(mesh):
    cell_tags = tags(mesh, [9, 4] * 16)
    f = coefficient_from_tags(mesh, cell_tags, {9: 2j, 4: 1, 5: 0})
    np.testing.assert_array_equal(f.x.array[f.function_space.dofmap.list[:, 0]], [2j, 1] * 16)
    f = coefficient_from_tags(mesh, cell_tags, {9: [[1, 2], [3, 4]], 4: 5})
    values = f.x.array.reshape(-1, 4)[f.function_space.dofmap.list[:, 0]]
    np.testing.assert_array_equal(values, [[1, 2, 3, 4], [5, 0, 0, 5]] * 16)


@pytest.mark.parametrize(
    ("image", "axes", "extent", "message"),
    [
        ([[1, np.nan]], "xy", UNIT, "NaN"),
        (np.ma.masked_equal([[1, 2]], 2), "xy", UNIT, "masked"),
        ([[]], "xy", UNIT, "non-empty"),
        ([[1]], "xx", UNIT, "different letter"),
        ([[1]], "xz", UNIT, "different letter"),
        ([1], "xy", UNIT, "different letter"),
        ([[1]], "xy", (0, 1, 0, 1), "pair"),
        ([[1]], "xy", [(0, 1), (1, 1)], "pair"),
        ([[1]], "xy", [(0, 1), (0.99, 0)], "spans y = 0 to 1, outside"),
    ],
)
def test_bad_image_is_refused(mesh, image, axes, extent, message):
    with pytest.raises(ValueError, match=message):
        coefficient_from_image(mesh, image, axes=axes, extent=extent)


@pytest.mark.parametrize(
    ("cell_tags", "dim", "values", "message"),
    [
        ([1, 2] * 16, 2, {1: 1}, r"no entry for the cell tags \[2\]"),
        ([1] * 29, 2, {1: 1}, "3 cells have no tag"),
        ([1] * 32, 2, {1: np.inf}, "tag 1 holds NaN or infinite"),
        ([1] * 32, 2, {1: [1, 2]}, "2 x 2 tensor"),
        ([1] * 25, 0, {1: 1}, "dimension 2, not 0"),
    ],
)
def test_bad_table_is_refused(mesh, cell_tags, dim, values, message):
    with pytest.raises(ValueError, match=message):
        coefficient_from_tags(mesh, tags(mesh, cell_tags, dim), values)
