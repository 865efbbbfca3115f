"""Written fields, read back with PyVista."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_cube, create_unit_interval, create_unit_square
from exact import interpolant

from slod_fenicsx.view.output import write_field
from tests.physics.test_points import sample
from tests.physics.test_spaces import MESHES as OTHER_MESHES
from tests.physics.test_spaces import random_function, space

pyvista = pytest.importorskip("pyvista")

MESHES = {
    "interval": lambda: create_unit_interval(MPI.COMM_WORLD, 3),
    "triangle": lambda: create_unit_square(MPI.COMM_WORLD, 3, 2),
    "quadrilateral": lambda: create_unit_square(MPI.COMM_WORLD, 3, 2, CellType.quadrilateral),
    "tetrahedron": lambda: create_unit_cube(MPI.COMM_WORLD, 2, 1, 2),
    "hexahedron": lambda: create_unit_cube(MPI.COMM_WORLD, 2, 1, 2, CellType.hexahedron),
}


def polynomial(x, degree):
    return (1 + x[0] - 2j * x[1] + (0.5 + 1j) * x[2] + 0.3j) ** degree


@pytest.mark.parametrize("element", [("P", 1), ("P", 2), ("P", 3), ("P", 4), ("DG", 1)], ids=str)
@pytest.mark.parametrize("shape", MESHES)
def test_field_reads_back_at_and_between_its_nodes(tmp_path, shape, element):
    mesh, degree = MESHES[shape](), element[1]
    u = interpolant(fem.functionspace(mesh, element), lambda x: polynomial(x, degree))
    write_field(tmp_path / "new" / "u.vtu", u)
    grid = pyvista.read(tmp_path / "new" / "u.vtu")
    expected = polynomial(grid.points.T, degree)
    np.testing.assert_allclose(grid["real"] + 1j * grid["imag"], expected, atol=1e-11)
    np.testing.assert_allclose(grid["abs"], abs(expected), atol=1e-11)

    # Only nodes in VTK's order and at VTK's positions give the right values in between.
    points = np.random.default_rng(0).uniform(0.1, 0.9, (20, 3))
    points[:, mesh.geometry.dim :] = 0
    probe = pyvista.PolyData(points).sample(grid)
    np.testing.assert_allclose(probe["real"], polynomial(points.T, degree).real, atol=1e-4)


@pytest.mark.parametrize("shape", MESHES)
def test_cellwise_field_reads_back_as_cell_data(tmp_path, shape):
    u = interpolant(fem.functionspace(MESHES[shape](), ("DG", 0)), lambda x: polynomial(x, 2))
    write_field(str(tmp_path / "u.vtu"), u)
    grid = pyvista.read(tmp_path / "u.vtu")
    expected = polynomial(grid.cell_centers().points.T, 2)
    np.testing.assert_allclose(grid.cell_data["real"] + 1j * grid.cell_data["imag"], expected)
    np.testing.assert_allclose(grid.cell_data["abs"], abs(expected))


@pytest.mark.parametrize("element", [("P", 1), ("P", 3), ("DG", 0), ("N1curl", 2)], ids=str)
@pytest.mark.parametrize("shape", list(MESHES)[1:])
def test_vector_field_reads_back_whole_and_by_component(tmp_path, shape, element):
    mesh = MESHES[shape]()
    dim = mesh.geometry.dim
    direction = np.array([1, 2j, -3]) * (np.arange(3) < dim)
    V = fem.functionspace(mesh, element if element[0] == "N1curl" else (*element, (dim,)))
    u = interpolant(V, lambda x: np.outer(direction[:dim], polynomial(x, 1)))
    write_field(tmp_path / "u.vtu", u)
    write_field(tmp_path / "y.vtu", u, component=1)
    grid, y = (pyvista.read(tmp_path / name) for name in ("u.vtu", "y.vtu"))
    points = (grid.cell_centers() if element[1] == 0 else grid).points
    expected = np.outer(polynomial(points.T, 1), direction)
    np.testing.assert_allclose(grid["real"] + 1j * grid["imag"], expected, atol=1e-11)
    np.testing.assert_allclose(grid["abs"], np.linalg.norm(expected, axis=1))
    np.testing.assert_allclose(y["real"] + 1j * y["imag"], expected[:, 1], atol=1e-11)


def test_view_of_one_component_reads_back(tmp_path):
    u = interpolant(fem.functionspace(MESHES["triangle"](), ("P", 2, (2,))), lambda x: x[:2])
    write_field(tmp_path / "u.vtu", u.sub(1))
    grid = pyvista.read(tmp_path / "u.vtu")
    np.testing.assert_allclose(grid["real"], grid.points[:, 1], atol=1e-14)


@pytest.mark.parametrize(
    ("name", "spec"),
    [
        ("triangle", [[("RT", 2), "MINI"], ("DG", 0), ("P", 1, (2, 2), True)]),
        ("triangle", [("DG", 0), ("DG", 0, (3,))]),
        ("triangle", ("P", 1, (3, 3), True)),
        ("triangle", ("P", 3, (2, 3))),
        ("triangle", ("DG", 0, (2, 2))),
        ("triangles in 3D", [("RT", 1), ("CR", 1)]),
        ("curve in 3D", ("DG", 1, (4,))),
    ],
    ids=str,
)
def test_any_space_reads_back_with_flattened_components(tmp_path, name, spec):
    u = random_function(space(OTHER_MESHES[name](), spec))
    last = np.prod(u.ufl_shape) - 1
    write_field(tmp_path / "u.vtu", u)
    write_field(tmp_path / "last.vtu", u, component=last)
    grid = pyvista.read(tmp_path / "u.vtu")
    np.testing.assert_array_equal(pyvista.read(tmp_path / "last.vtu")["real"], grid["real"][:, -1])
    # The nodes move a little towards the centre of their cell, where the field has no jumps.
    cells = grid.cell_connectivity.reshape(grid.n_cells, -1)
    nodes = grid.points[cells]
    nodes += 1e-6 * (nodes.mean(axis=1, keepdims=True) - nodes)
    expected = sample(u, nodes.reshape(-1, 3)).reshape(*cells.shape, -1)
    written = grid["real"][:, None] if grid.cell_data else grid["real"][cells]
    assert abs(written - expected).max() < 1e-4 * abs(expected).max()


def test_part_of_a_mixed_function_reads_back(tmp_path):
    u = random_function(space(OTHER_MESHES["tetrahedron"](), [("P", 1), ("P", 3, (3,))]))
    write_field(tmp_path / "u.vtu", u.sub(1))
    grid = pyvista.read(tmp_path / "u.vtu")
    np.testing.assert_allclose(grid["real"], sample(u, grid.points)[:, 1:].real, atol=1e-10)


def test_bad_input_is_refused(tmp_path):
    mesh = MESHES["triangle"]()
    u = fem.Function(fem.functionspace(mesh, ("P", 1)))
    with pytest.raises(ValueError, match=r"end in \.vtu"):
        write_field(tmp_path / "u.xdmf", u)
    with pytest.raises(TypeError, match="order of the arguments"):
        write_field(u, tmp_path / "u.vtu")
    with pytest.raises(TypeError, match="Interpolate"):
        write_field(tmp_path / "u.vtu", 2 * u)
    with pytest.raises(ValueError, match="prism cells.*tetrahedra"):
        write_field(tmp_path / "u.vtu", fem.Function(space(OTHER_MESHES["prism"](), ("P", 1))))
    with pytest.raises(ValueError, match="no components"):
        write_field(tmp_path / "u.vtu", u, component=0)
    vector = fem.Function(fem.functionspace(mesh, ("N1curl", 1)))
    with pytest.raises(ValueError, match="from 0 to 1"):
        write_field(tmp_path / "u.vtu", vector, component=2)
    with pytest.raises(TypeError, match="component must be an integer"):
        write_field(tmp_path / "u.vtu", vector, component="x")
    assert not list(tmp_path.iterdir())


def test_a_series_is_read_back_with_its_times(tmp_path):
    V = fem.functionspace(MESHES["triangle"](), ("Lagrange", 1))
    fields = [fem.Function(V) for _ in range(3)]
    for number, u in enumerate(fields):
        u.x.array[:] = number + 1j
    path = tmp_path / 'a <b> & "é".pvd'
    write_field(path, fields, times=[0.1, 0.25, 1e3])
    reader = pyvista.get_reader(path)
    assert reader.time_values == [0.1, 0.25, 1e3]
    reader.set_active_time_value(0.25)
    assert (reader.read()[0]["real"] == 1).all()

    with pytest.raises(ValueError, match="must end in .pvd"):
        write_field(tmp_path / "u.vtu", fields)
    with pytest.raises(ValueError, match="each of the 3 fields, in rising order"):
        write_field(path, fields, times=[0, 2, 1])
    with pytest.raises(TypeError, match="times goes with a list"):
        write_field(path, fields[0], times=[0])
    with pytest.raises(TypeError, match="a list of at least one"):
        write_field(path, [])
