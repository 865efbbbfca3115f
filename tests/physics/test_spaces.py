"""Point values, Dirichlet conditions and norms on mixed and other spaces, and on any mesh.

The last test runs all others on two ranks.
"""

import itertools
import math

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from checks import values_in_cells
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_cube
from launch import under_mpiexec

from slod_fenicsx.physics.boundaries import dirichlet_bc
from slod_fenicsx.physics.norms import relative_error
from slod_fenicsx.physics.points import PointSource, PointValues
from slod_fenicsx.support import compat
from tests.physics.test_points import box, directions, is_refused, moved_to, sample, scrambled

WORLD = MPI.COMM_WORLD


def mesh_from(shape, cells, x, degree=1):
    element = basix.ufl.element("P", shape, degree, shape=(x.shape[1],))
    cells = np.array(cells, dtype=np.int64)
    if WORLD.rank > 0:
        x, cells = x[:0], cells[:0]
    return dolfinx.mesh.create_mesh(WORLD, cells, element, x)


def surface(shape, height=lambda x, y: 0.3 * np.sin(2 * x + y), n=3):
    """Return the graph of a function over the unit square, with its vertices in random order."""
    flat = box(shape, n, MPI.COMM_SELF)
    x = flat.geometry.x.copy()
    x[:, 2] = height(x[:, 0], x[:, 1])
    order = np.random.default_rng(0).permutation(len(x))
    return mesh_from(shape, np.argsort(order)[compat.nodes_of_cells(flat)], x[order])


def loop(t, gdim):
    return np.column_stack([np.cos(t), np.sin(t), 0.3 * np.sin(2 * t)])[:, :gdim]


def closed_curve(gdim, degree=1, n=24):
    i = np.arange(n)
    cells = np.column_stack([degree * i, degree * ((i + 1) % n), 2 * i + 1])[:, : degree + 1]
    x = loop(np.linspace(0, 2 * np.pi, degree * n, endpoint=False), gdim)
    return mesh_from("interval", cells, x, degree)


def sphere(shape):
    cube = box({"triangle": "tetrahedron", "quadrilateral": "hexahedron"}[shape], 4, MPI.COMM_SELF)
    cube.topology.create_connectivity(2, 3)
    facets = dolfinx.mesh.exterior_facet_indices(cube.topology)
    skin = dolfinx.mesh.create_submesh(cube, 2, facets)[0]
    x = skin.geometry.x - 0.5
    return mesh_from(shape, compat.nodes_of_cells(skin), x / np.linalg.norm(x, axis=1)[:, None])


def prisms():
    mesh = create_unit_cube(WORLD, 2, 2, 2, CellType.prism)
    mesh.geometry.x[:, 2] *= 1 + 0.3 * mesh.geometry.x[:, 0]
    return mesh


def pyramids():
    """Return a distorted cube, cut into one pyramid for each face."""
    x = np.vstack([basix.geometry(basix.CellType.hexahedron), [0.5, 0.4, 0.6]])
    x[7] += [0.1, 0.2, 0.15]
    faces = basix.topology(basix.CellType.hexahedron)[2]
    return mesh_from("pyramid", [[*face, 8] for face in faces], x)


MESHES = {
    "triangle": lambda: scrambled("triangle"),
    "quadrilateral": lambda: scrambled("quadrilateral"),
    "tetrahedron": lambda: scrambled("tetrahedron"),
    "hexahedron": lambda: scrambled("hexahedron"),
    "prism": prisms,
    "pyramid": pyramids,
    "triangles in 3D": lambda: surface("triangle"),
    "quadrilaterals in 3D": lambda: surface("quadrilateral"),
    "curve in 2D": lambda: closed_curve(2, degree=2),
    "curve in 3D": lambda: closed_curve(3),
}


def element(cell, spec):
    """Build an element from (family, degree, shape, symmetry), or a mixed one from a list."""
    if isinstance(spec, list):
        return basix.ufl.mixed_element([element(cell, part) for part in spec])
    if spec == "MINI":
        enriched = basix.ufl.enriched_element([element(cell, s) for s in [("P", 1), ("Bubble", 3)]])
        return basix.ufl.blocked_element(enriched, shape=(2,))
    options = dict(zip(("shape", "symmetry"), spec[2:], strict=False))
    return basix.ufl.element(spec[0], cell, spec[1], **options)


def space(mesh, spec):
    return fem.functionspace(mesh, element(mesh.topology.cell_name(), spec))


def random_function(V):
    u = fem.Function(V)
    u.x.array[:] = np.random.default_rng(WORLD.rank).normal(size=len(u.x.array))
    u.x.scatter_forward()
    return u


def inner_points(mesh):
    """Return a reference point, the owned cells, and the (n, 3) image of the point in each."""
    tdim = mesh.topology.dim
    X = np.array([[0.2, 0.1, 0.4][:tdim]])
    cells = np.arange(mesh.topology.index_map(tdim).size_local, dtype=np.int32)
    nodes = mesh.geometry.x[compat.nodes_of_cells(mesh)[cells]]
    x = [compat.coordinate_element(mesh).push_forward(X, corners)[0] for corners in nodes]
    return X, cells, np.reshape(x, (-1, 3))


def evaluate(u, x, cells):
    if u.ufl_element().is_mixed:
        return np.hstack([evaluate(part.collapse(), x, cells) for part in u.split()])
    return values_in_cells(u, x, cells).reshape(len(x), math.prod(u.ufl_shape))


@pytest.mark.parametrize(
    ("name", "spec"),
    [
        ("triangle", [("N1curl", 2), ("P", 3)]),
        ("triangle", [[("RT", 2), ("P", 3, (2,))], ("DG", 0), [("BDM", 1), "MINI"]]),
        ("triangle", [("CR", 1), ("iso", 1), ("Regge", 1), ("HHJ", 1)]),
        ("triangle", "MINI"),
        ("triangle", ("DG", 2, (2, 3))),
        ("quadrilateral", [("RT", 2), ("DPC", 1), ("S", 3)]),
        ("quadrilateral", ("S", 3)),
        ("tetrahedron", [("N2curl", 2), ("RT", 2), ("P", 4), ("DG", 1, (3,))]),
        ("tetrahedron", ("BDM", 2)),
        ("hexahedron", [("RT", 2), ("N1curl", 2), ("S", 3)]),
        ("prism", [("P", 2, (3,)), ("DG", 1)]),
        ("pyramid", [("P", 1), ("DG", 2)]),
        ("triangles in 3D", [("P", 3), ("DG", 1, (3,))]),
        ("quadrilaterals in 3D", ("P", 3)),
        ("curve in 2D", ("P", 3, (2,))),
        ("curve in 3D", [("P", 2), ("DG", 0)]),
    ],
    ids=str,
)
def test_values_are_those_of_dolfinx(name, spec):
    if name == "prism" and dolfinx.__version__.startswith("0.10."):
        pytest.skip("DOLFINx 0.10 crashes when it makes this space")
    mesh = MESHES[name]()
    u = random_function(space(mesh, spec))
    _, cells, x = inner_points(mesh)
    expected = np.vstack(WORLD.allgather(evaluate(u, x, cells)))
    np.testing.assert_allclose(sample(u, np.vstack(WORLD.allgather(x))), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "spec"),
    [
        ("triangle", ("P", 1, (3, 3), True)),
        ("quadrilateral", ("S", 3, (2,))),
        ("tetrahedron", [("RT", 2), ("P", 3, (3,))]),
        ("triangles in 3D", [("RT", 2), ("P", 1, (3, 3), True), ("N1curl", 2), ("Regge", 0)]),
        ("quadrilaterals in 3D", ("RT", 1)),
    ],
    ids=str,
)
def test_values_are_those_that_forms_see(name, spec):
    """On these spaces `Function.eval` or `collapse` is no reliable reference."""
    mesh = MESHES[name]()
    V = space(mesh, spec)
    u = random_function(V)
    X, cells, x = inner_points(mesh)
    values = fem.Expression(u, X).eval(mesh, cells)
    expected = np.vstack(WORLD.allgather(values.reshape(len(x), math.prod(V.value_shape))))
    np.testing.assert_allclose(sample(u, np.vstack(WORLD.allgather(x))), expected, atol=1e-8)


def test_point_source_on_a_mixed_space_of_tiny_cells():
    mesh = box("triangle")
    mesh.geometry.x[:] *= 1e-15
    V = space(mesh, [("RT", 1), ("P", 2, (2,)), ("DG", 0)])
    v = fem.Function(V)
    v.sub(0).interpolate(lambda x: np.outer([1, 2], np.ones(x.shape[1])))
    v.sub(1).interpolate(lambda x: 1e15 * x[:2])
    v.sub(2).interpolate(lambda x: np.full(x.shape[1], 7))
    amplitude = np.array([1, 1j, 10, 100, 1000])
    b = PointSource((3e-16, 4e-16), amplitude).assemble(V)
    owned = V.dofmap.index_map.size_local
    load = WORLD.allreduce(b.array[:owned] @ v.x.array[:owned])
    assert load == pytest.approx(amplitude @ [1, 2, 0.3, 0.4, 7])
    with pytest.raises(ValueError, match=r"5 components.*shape \(4,\)"):
        PointSource((0, 0), amplitude[:4]).assemble(V)


@pytest.mark.parametrize("name", list(MESHES)[4:])
def test_nodes_are_found_and_outside_points_refused(name):
    mesh = MESHES[name]()
    nodes = np.vstack(WORLD.allgather(mesh.geometry.x[:, : mesh.geometry.dim]))
    np.testing.assert_allclose(moved_to(mesh, nodes), nodes, atol=1e-9)
    assert is_refused(mesh, (0.5, 0.5, -0.3)[: mesh.geometry.dim])


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
def test_points_on_a_true_surface_stand_for_points_of_the_mesh(shape):
    mesh = sphere(shape)
    points = directions(300, 3)
    assert 0 < np.linalg.norm(moved_to(mesh, points) - points, axis=1).max() < 0.08
    assert all(is_refused(mesh, radius * x) for radius in (0, 0.7, 1.25) for x in points[:3])
    plane = surface(shape, lambda x, y: x)
    assert not is_refused(plane, (0.3, 0.4, 0.3))
    assert is_refused(plane, (0.3, 0.4, 0.3 + 1e-5))
    assert is_refused(plane, (0.3, -1e-5, 0.3))


@pytest.mark.parametrize(("gdim", "degree"), list(itertools.product((2, 3), (1, 2))))
def test_points_on_a_true_curve_stand_for_points_of_the_mesh(gdim, degree):
    mesh = closed_curve(gdim, degree)
    points = loop(np.linspace(0, 7, 200), gdim)
    assert abs(moved_to(mesh, points) - points).max() < 0.03**degree
    assert is_refused(mesh, 1.05 * points[5])


def test_quadrature_spaces_and_subspaces_are_refused():
    mesh = box("triangle")
    quadrature = basix.ufl.quadrature_element("triangle", degree=2)
    mixed = basix.ufl.mixed_element([element("triangle", ("P", 1)), quadrature])
    for each in (quadrature, mixed, basix.ufl.blocked_element(quadrature, shape=(2,))):
        with pytest.raises(ValueError, match="quadrature space"):
            PointValues(fem.functionspace(mesh, each))
    with pytest.raises(ValueError, match="subspace"):
        PointValues(space(mesh, [("RT", 1), ("DG", 0)]).sub(0))


def constrained(V, condition):
    u = fem.Function(V)
    condition.set(u.x.array)
    u.x.scatter_forward()
    return u


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize(
    ("spec", "value", "fixed"),
    [
        (("RT", 2), [1, 2j], [1]),
        (("N2curl", 1), [1, 2j], [0]),
        (("S", 3), 2j, [0]),
        (("P", 2, (2,)), [1, 2j], [0, 1]),
        ("MINI", [1, 2j], [0, 1]),
        (("P", 1, (2, 2), True), [[1, 2], [2, 3]], range(4)),
        (("P", 1, (3, 3), True), [[1, 2, 3], [2, 4, 5], [3, 5, 6]], range(9)),
    ],
    ids=str,
)
def test_dirichlet_values_hold_on_the_lower_side(spec, value, fixed, mixed):
    mesh = box("quadrilateral" if spec[0] == "S" else "triangle")
    V = space(mesh, [spec, ("DG", 0)] if mixed else spec)
    u = constrained(V, dirichlet_bc(V.sub(0) if mixed else V, value))
    np.testing.assert_allclose(sample(u, [(0.4, 0)])[0, fixed], np.ravel(value)[fixed], atol=1e-12)


def test_dirichlet_values_of_high_degree_on_a_part():
    V = space(scrambled("tetrahedron"), [("P", 1), ("P", 3, (3,))])
    u = constrained(V, dirichlet_bc(V.sub(1), lambda x: x**3))
    points = np.random.default_rng(0).random((30, 3)) * [1, 1, 0]
    np.testing.assert_allclose(sample(u, points)[:, 1:], points**3, atol=1e-12)
    with pytest.raises(ValueError, match="orders its dofs unlike V"):
        dirichlet_bc(V.sub(1), fem.Function(V.sub(1).collapse()[0]))


def test_dirichlet_values_of_edge_elements_on_a_surface():
    V = space(surface("triangle"), ("RT", 1))
    assert not constrained(V, dirichlet_bc(V)).x.array.any()
    assert constrained(V, dirichlet_bc(V, random_function(V))).x.array.any()
    with pytest.raises(ValueError, match="on a surface.*Function on V"):
        dirichlet_bc(V, (1, 2, 1))


def test_dirichlet_condition_that_would_constrain_nothing_is_refused():
    mesh = box("triangle")
    mixed = space(mesh, [("RT", 1), ("DG", 1)])
    for V in (mixed.sub(1), *(space(mesh, s) for s in [("DG", 0), ("DG", 2, (2,)), ("Bubble", 3)])):
        with pytest.raises(ValueError, match="constrain nothing.*weakly"):
            dirichlet_bc(V)
    with pytest.raises(ValueError, match=r"mixed space.*V\.sub"):
        dirichlet_bc(mixed)
    with pytest.raises(ValueError, match="no boundary"):
        dirichlet_bc(space(sphere("triangle"), ("P", 1)))
    with pytest.raises(ValueError, match="prisms.*locate_dofs_geometrical"):
        dirichlet_bc(space(prisms(), ("P", 1)))


def test_relative_error_of_the_parts_of_a_mixed_function():
    mesh = box("triangle")
    V = space(mesh, [("RT", 1), ("DG", 0)])
    u = fem.Function(V)
    u.sub(0).interpolate(lambda x: x[:2])
    u.sub(1).interpolate(lambda x: np.full(x.shape[1], 3))
    x, y = ufl.SpatialCoordinate(mesh)
    # The difference is (y, 0), which has no divergence. That of the reference is 2.
    error = relative_error(u.sub(0), ufl.as_vector([x + y, y]), 1, A=5)
    assert error == pytest.approx(np.sqrt((1 / 3) / (5 * 4 + 3 / 2)))
    with pytest.raises(ValueError, match="divergence is a scalar"):
        relative_error(u.sub(0), ufl.as_vector([x, y]), 1, A=np.eye(2))
    twice = fem.Function(V)
    twice.x.array[:] = 2 * u.x.array
    assert relative_error(u.sub(1), twice.sub(1), 1) == pytest.approx(0.5)
    with pytest.raises(ValueError, match=r"mixed.*u\.sub"):
        relative_error(u, twice, 1)


@pytest.mark.mpi
def test_on_two_ranks():
    tests = ["-m", "pytest", __file__, "-xq", "-p", "no:cacheprovider", "-k", "not two_ranks"]
    result = under_mpiexec(2, *tests, limit=120)
    assert result.returncode == 0, result.stdout + result.stderr
