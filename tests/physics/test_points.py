"""Point values and point sources, against DOLFINx's own evaluation.

The last test runs all others on two ranks.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from checks import unit_mesh, values_in_cells
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_interval
from exact import OUTER_RADIUS, disc_mesh, interpolant
from launch import under_mpiexec

from slod_fenicsx.physics.points import PointSource, PointValues
from slod_fenicsx.support import compat

WORLD = MPI.COMM_WORLD
SHAPES = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def box(shape, n=3, comm=WORLD):
    return unit_mesh(n, CellType[shape], comm)


def scrambled(shape):
    """Return a box of distorted cells, whose edges and faces are oriented at random."""
    mesh = box(shape, comm=MPI.COMM_SELF)
    x, cells = mesh.geometry.x[:, : mesh.geometry.dim], compat.nodes_of_cells(mesh)
    rng = np.random.default_rng(0)
    x = x + 0.06 * rng.uniform(-1, 1, x.shape) * (abs(x - 0.5) < 0.4)
    order = rng.permutation(len(x))
    x, cells = x[order], np.argsort(order)[cells]
    if WORLD.rank > 0:
        x, cells = x[:0], cells[:0]
    return dolfinx.mesh.create_mesh(WORLD, cells, mesh.ufl_domain().ufl_coordinate_element(), x)


def sample(u, points):
    """Return the (n, d) values of a function by `PointValues`."""
    matrix = PointValues(u.function_space)(points, "point")
    assert matrix.dtype == float
    values = u.x.array[: matrix.shape[0]] @ matrix
    return u.function_space.mesh.comm.allreduce(values).reshape(len(points), -1)


def moved_to(mesh, points):
    """Return the points of the mesh that stand for the given ones."""
    dim = mesh.geometry.dim
    V = fem.functionspace(mesh, ("Lagrange", compat.coordinate_element(mesh).degree, (dim,)))
    return sample(interpolant(V, lambda x: x[:dim]), points).real


def is_refused(mesh, point):
    try:
        moved_to(mesh, [point])
    except ValueError as error:
        return "lies outside" in str(error)
    return False


def directions(count, dim):
    vectors = np.random.default_rng(0).normal(size=(count, dim))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


@pytest.mark.parametrize("element", ["scalar", "vector", ("N1curl", 1), ("N1curl", 2)], ids=str)
@pytest.mark.parametrize("shape", SHAPES)
def test_values_are_those_of_dolfinx(shape, element):
    mesh = scrambled(shape)
    dim, rng = mesh.geometry.dim, np.random.default_rng(1)
    V = fem.functionspace(
        mesh, {"scalar": ("P", 3), "vector": ("P", 2, (dim,))}.get(element, element)
    )
    u = fem.Function(V)
    u.x.array[:] = rng.normal(size=len(u.x.array))
    u.x.scatter_forward()
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    corners = mesh.geometry.x[compat.nodes_of_cells(mesh)[cells]]
    X = np.array([[0.2, 0.1, 0.4][:dim]])
    x = np.array([compat.coordinate_element(mesh).push_forward(X, c)[0] for c in corners])
    expected = np.vstack(WORLD.allgather(values_in_cells(u, x, cells).reshape(len(x), -1)))
    np.testing.assert_allclose(sample(u, np.vstack(WORLD.allgather(x))), expected, atol=1e-9)


@pytest.mark.parametrize("shape", SHAPES)
def test_jumping_values_do_not_depend_on_the_partition_or_the_shortlist(shape):
    def field(mesh):
        V, dim = fem.functionspace(mesh, ("N1curl", 1)), mesh.geometry.dim
        return interpolant(V, lambda x: x[:dim] ** 2 + x[0] * x[1])

    shared, whole = field(box(shape)), field(box(shape, comm=MPI.COMM_SELF))
    V = whole.function_space
    dim = V.mesh.geometry.dim
    points = np.indices([7] * dim).reshape(dim, -1).T / 6
    np.testing.assert_allclose(sample(shared, points), sample(whole, points), atol=1e-12)
    backwards = np.arange(V.mesh.topology.index_map(dim).size_local)[::-1]
    matrices = [PointValues(V, cells)(points, "point") for cells in (None, lambda x: backwards)]
    assert abs(matrices[0] - matrices[1]).max() == 0


def test_strongly_graded_mesh():
    mesh = box("triangle", 40)
    mesh.geometry.x[:] **= 4
    points = np.random.default_rng(0).random((300, 2)) ** 4
    np.testing.assert_allclose(moved_to(mesh, points), points, rtol=1e-6, atol=1e-15)


@pytest.mark.parametrize("element", [("P", 1, (2,)), ("N1curl", 2)], ids=str)
def test_vector_amplitudes(element):
    V = fem.functionspace(box("triangle"), element)
    v, points = interpolant(V, lambda x: [x[0] + x[1], 2 * x[0]]), [[0.1, 0.2], [0.5, 1]]
    owned = V.dofmap.index_map.size_local * V.dofmap.bs
    for amplitudes, expected in [((1, 2j), 1.8 + 2.4j), ([[1, 0], [0, 1j]], 0.3 + 1j)]:
        b = PointSource(points, amplitudes).assemble(V)
        assert WORLD.allreduce(b.array[:owned] @ v.x.array[:owned]) == pytest.approx(expected)


def test_the_space_decides_what_amplitudes_mean():
    two = [[0.1, 0.2], [0.5, 1]]
    assert PointSource(two, (1, 2))._weights(1).tolist() == [1, 2]
    assert PointSource(two, (1, 2))._weights(2).tolist() == [1, 2, 1, 2]
    assert PointSource(two, 3).amplitudes.tolist() == [3, 3]
    with pytest.raises(ValueError, match=r"are one number.*\(1, 0\)"):
        PointSource(two, 3)._weights(2)
    with pytest.raises(ValueError, match=r"3 components.*shape \(2,\)"):
        PointSource(two, (1, 2))._weights(3)
    with pytest.raises(ValueError, match="space is scalar"):
        PointSource(two[0], (1, 2))._weights(1)
    for amplitudes in ([[1, 2]] * 3, [[[1, 2]]], [[1], [1, 2]], [1, np.nan], []):
        with pytest.raises(ValueError, match="amplitudes must be"):
            PointSource(two, amplitudes)
    with pytest.raises(ValueError, match="subspace"):
        PointSource(two).assemble(fem.functionspace(box("triangle"), ("P", 1, (2,))).sub(0))


def test_padded_points():
    square, line = box("triangle"), create_unit_interval(WORLD, 2)
    np.testing.assert_allclose(moved_to(square, [[0.3, 0.4, 0]]), [[0.3, 0.4]])
    np.testing.assert_allclose(moved_to(line, [[0.3, 0, 0]]), [[0.3]])
    with pytest.raises(ValueError, match="2D mesh, on which z = 0"):
        moved_to(square, [[0.3, 0.4, 1e-6]])
    with pytest.raises(ValueError, match="1D mesh, on which y = z = 0"):
        moved_to(line, [[0.3, 0.1, 0]])
    assert is_refused(line, [1.001])


@pytest.mark.parametrize(
    ("h", "order", "scale"), [(0.05, 1, 1), (0.5, 1, 1e-9), (0.2, 1, 1e6), (0.2, 2, 1)]
)
def test_points_on_a_circle(h, order, scale):
    mesh = disc_mesh(h, hole=True, order=order)[0]
    mesh.geometry.x[:] *= scale
    radius, sagitta = scale * OUTER_RADIUS, scale * h**2 / (8 * OUTER_RADIUS)
    points = directions(200, 2)
    gaps = np.linalg.norm(moved_to(mesh, radius * points) - radius * points, axis=1)
    assert 0 < gaps.max() < sagitta
    assert all(is_refused(mesh, (radius + 2.5 * sagitta) * x) for x in points[:10])
    assert is_refused(mesh, 0.15 * scale * points[0]), "in the hole"


@pytest.mark.parametrize("n", [2, 6])
@pytest.mark.parametrize("shape", SHAPES[2:])
@pytest.mark.parametrize("round_axes", [2, 3], ids=["cylinder", "sphere"])
def test_points_on_a_surface(shape, n, round_axes):
    mesh = box(shape, n)
    x = mesh.geometry.x[:, :round_axes]
    x[:] = 2 * x - 1
    x *= (abs(x).max(axis=1) / np.linalg.norm(x, axis=1).clip(1e-9))[:, None]
    points = np.random.default_rng(0).random((300, 3))
    points[:, :round_axes] = directions(300, round_axes)
    assert np.linalg.norm(moved_to(mesh, points) - points, axis=1).max() < 1 / n**2
    assert all(is_refused(mesh, (1 + 2 / n**2) * x) for x in points[:5])
    assert is_refused(mesh, (0.8, 0.1, -1e-5)) == (round_axes == 2), "below the flat end"


def test_points_on_a_wavy_surface_far_from_the_origin():
    mesh, origin = box("quadrilateral", 16), np.array([5e5, 4e6])
    x = mesh.geometry.x[:, :2]
    x[:, 1] *= 1 + 0.1 * np.sin(4 * np.pi * x[:, 0])
    x += origin
    along = np.linspace(0, 1, 301)
    points = origin + np.column_stack([along, 1 + 0.1 * np.sin(4 * np.pi * along)])
    assert abs(moved_to(mesh, points) - points).max() < 1e-2


@pytest.mark.parametrize("shape", SHAPES)
def test_flat_sides_corners_and_kinks_allow_no_gap(shape):
    mesh = box(shape, 6)
    x = mesh.geometry.x
    x[:, 1] *= 1 - 0.4 * abs(x[:, 0] - 0.5)
    for point in [(0.5, -1e-5), (0.05, -1e-5), (-1e-5, -1e-5), (0.45, 0.98 + 1e-5), (1e30, 0)]:
        assert is_refused(mesh, (*point, 0.4)[: mesh.geometry.dim])


def test_arc_that_ends_in_corners():
    mesh = box("triangle", 16)
    radius, angle = 0.4 + 0.6 * mesh.geometry.x[:, 0], np.pi * mesh.geometry.x[:, 1]
    mesh.geometry.x[:, :2] = (radius * [np.cos(angle), np.sin(angle)]).T
    angles = np.linspace(0, np.pi, 100)
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    assert abs(moved_to(mesh, points) - points).max() < 5e-3
    assert is_refused(mesh, (0.99, -1e-5))
    assert is_refused(mesh, (0.03, 0.39)), "the inner arc lies within the mesh"


@pytest.mark.parametrize("shape", ["quadrilateral", "hexahedron"])
def test_single_cell_leaves_other_ranks_empty(shape):
    mesh = box(shape, 1)
    point = np.full((1, mesh.geometry.dim), 0.3)
    np.testing.assert_allclose(moved_to(mesh, point), point)
    assert is_refused(mesh, point[0] - 0.31)
    assert PointValues(fem.functionspace(mesh, ("N1curl", 1)))(point[:0], "point").shape[1] == 0


@pytest.mark.mpi
def test_on_two_ranks():
    tests = ["-m", "pytest", __file__, "-xq", "-p", "no:cacheprovider", "-k", "not two_ranks"]
    result = under_mpiexec(2, *tests, limit=120)
    assert result.returncode == 0, result.stdout + result.stderr
