"""Means and projections of images, against exact integrals."""

import itertools
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import scipy.spatial
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, GhostMode
from launch import under_mpiexec

import slod_fenicsx as slod
from slod_fenicsx.support import compat

CELLS = {
    CellType.interval: 1,
    CellType.triangle: 2,
    CellType.quadrilateral: 2,
    CellType.tetrahedron: 3,
    CellType.hexahedron: 3,
}


def unit_mesh(cell, n, comm=MPI.COMM_SELF):
    ghosts = {"ghost_mode": GhostMode.shared_facet}
    if CELLS[cell] == 1:
        return dolfinx.mesh.create_unit_interval(comm, n, **ghosts)
    if CELLS[cell] == 2:
        return dolfinx.mesh.create_unit_square(comm, n, n, cell, **ghosts)
    return dolfinx.mesh.create_unit_cube(comm, n, n, n, cell, **ghosts)


def distort(mesh, rng, amount):
    """Move the nodes at random, but not off the sides of the unit box."""
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    x += amount * rng.uniform(-1, 1, x.shape) * (abs(x - 0.5) < 0.499)


def on_mesh(mesh, image, **options):
    ndim = np.ndim(image)
    return slod.coefficient_from_image(
        mesh, image, axes="xyz"[:ndim], extent=[(0, 1)] * ndim, **options
    )


def by_cell(f):
    return f.x.array[f.function_space.dofmap.list]


def corners(mesh):
    return mesh.geometry.x[compat.nodes_of_cells(mesh), : mesh.geometry.dim]


def mean_by_qhull(vertices, image):
    """Return the mean over a convex cell, from the volume of its intersection with each pixel."""
    dim = vertices.shape[1]
    hull = scipy.spatial.ConvexHull(vertices * image.shape)
    total = 0
    for index in np.ndindex(image.shape):
        normals = np.vstack([hull.equations[:, :-1], np.eye(dim), -np.eye(dim)])
        bounds = np.concatenate([-hull.equations[:, -1], np.add(index, 1), np.negative(index)])
        chosen = np.array(list(itertools.combinations(range(len(bounds)), dim)))
        chosen = chosen[abs(np.linalg.det(normals[chosen])) > 1e-9]
        points = np.linalg.solve(normals[chosen], bounds[chosen, None])[..., 0]
        points = points[(points @ normals.T < bounds + 1e-12).all(axis=1)]
        if len(points) > dim and np.linalg.matrix_rank(points - points[0], tol=1e-9) == dim:
            total += image[index] * scipy.spatial.ConvexHull(points).volume
    return total / hull.volume


@pytest.mark.parametrize("seed", range(9))
def test_means_on_random_cells_are_exact(seed):
    rng = np.random.default_rng(seed)
    cell = [CellType.triangle, CellType.quadrilateral, CellType.tetrahedron][seed % 3]
    mesh = unit_mesh(cell, 5 - CELLS[cell])
    distort(mesh, rng, 0.07)
    shape = rng.integers(2, 14 - 3 * CELLS[cell], CELLS[cell])
    image = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    means = by_cell(on_mesh(mesh, image))[:, 0]
    for number in rng.choice(len(means), 5, replace=False):
        assert means[number] == pytest.approx(
            mean_by_qhull(corners(mesh)[number], image), abs=1e-10
        )


@pytest.mark.parametrize("cell", [CellType.interval, CellType.quadrilateral, CellType.hexahedron])
def test_boxes_get_the_means_of_their_blocks(cell):
    dim = CELLS[cell]
    mesh = unit_mesh(cell, 3)
    image = np.random.default_rng(0).integers(0, 256, [7] * dim).astype(np.uint8)
    blocks = np.kron(image, np.ones([3] * dim)).reshape([3, 7] * dim)
    exact = blocks.mean(axis=tuple(range(1, 2 * dim, 2)))
    expected = exact[tuple((3 * corners(mesh).mean(axis=1)).astype(int).T)]
    np.testing.assert_allclose(by_cell(on_mesh(mesh, image))[:, 0], expected, rtol=1e-13)
    flipped = slod.coefficient_from_image(
        mesh, np.flip(image).T, axes="xyz"[:dim][::-1], extent=[(1, 0)] * dim
    )
    np.testing.assert_allclose(by_cell(flipped)[:, 0], expected, rtol=1e-13)


def moments(f, powers):
    """Return the integral of f times a monomial, by Gauss quadrature on each cell."""
    mesh = f.function_space.mesh
    points, weights = basix.make_quadrature(mesh.basix_cell(), 8)
    linear = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
    shapes = linear.tabulate(1, points)[..., 0]
    x, *derivatives = np.einsum("dqv,cvg->dcqg", shapes, corners(mesh))
    volumes = abs(np.linalg.det(np.stack(derivatives, axis=-1)))
    values = by_cell(f) @ f.ufl_element().basix_element.tabulate(0, points)[0, :, :, 0].T
    return (values * (x**powers).prod(axis=-1) * volumes * weights).sum()


@pytest.mark.parametrize("amount", [0, 0.08])
@pytest.mark.parametrize("cell", CELLS, ids=lambda cell: cell.name)
def test_a_projection_keeps_the_moments_of_the_image(cell, amount):
    dim = CELLS[cell]
    rng = np.random.default_rng(1)
    mesh = unit_mesh(cell, 2)
    distort(mesh, rng, amount)
    is_affine = not amount or compat.has_simplices(mesh)
    for degree, ndim in (0, dim), (1, dim), (2, max(dim - 1, 1)):
        image = rng.uniform(1, 9, (5, 3, 4)[:ndim])
        f = on_mesh(mesh, image, degree=degree)
        for powers in np.ndindex(*[degree + 1] * dim):
            if sum(powers) > degree:
                continue
            exact = image.reshape(*image.shape, *[1] * (dim - ndim))
            for power in powers:
                integrals = np.diff(np.linspace(0, 1, len(exact) + 1) ** (power + 1)) / (power + 1)
                exact = np.tensordot(integrals, exact, 1)
            assert moments(f, powers) == pytest.approx(exact, rel=1e-12 if is_affine else 2e-3)


def test_a_step_in_one_cell_has_its_legendre_series():
    f = on_mesh(unit_mesh(CellType.quadrilateral, 1), [-1, 1], degree=3)
    t = 2 * f.function_space.tabulate_dof_coordinates()[:, 0] - 1
    np.testing.assert_allclose(f.x.array, np.polynomial.Legendre([0, 3 / 2, 0, -7 / 8])(t))


def test_a_curved_cell_counts_its_bulge():
    """The side from (0, 0) to (1, 0) is a parabola, which adds an area of 0.2 below the axis."""
    nodes = np.array([[0, 0], [1, 0], [0, 1], [0.5, 0.5], [0, 0.5], [0.5, -0.3]])
    domain = ufl.Mesh(basix.ufl.element("P", "triangle", 2, shape=(2,)))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, np.arange(6)[None], x=nodes, e=domain)
    f = slod.coefficient_from_image(mesh, [1, 0], axes="y", extent=(-1, 1))
    assert f.x.array[0] == pytest.approx(0.2 / 0.7, abs=5e-3)


@pytest.mark.parametrize("cell", CELLS, ids=lambda cell: cell.name)
def test_cells_within_one_pixel_or_one_material_keep_its_bits(cell):
    dim = CELLS[cell]
    mesh = unit_mesh(cell, 6)
    mesh.geometry.x[:, :dim] = 1e3 + 0.7 * mesh.geometry.x[:, :dim]
    image = np.random.default_rng(2).random([3] * dim)
    expected = image[tuple(((corners(mesh).mean(axis=1) - 1e3) / 0.7 * 3).astype(int).T)]
    place = {"axes": "xyz"[:dim], "extent": [(1e3, 1000.7)] * dim}
    for pixels, degree in (image, 0), (image, 2), (np.kron(image, np.ones([3] * dim)), 0):
        f = slod.coefficient_from_image(mesh, pixels, degree=degree, **place)
        assert (by_cell(f) == expected[:, None]).all()


def test_labels_are_taken_at_midpoints():
    mesh = unit_mesh(CellType.quadrilateral, 2)
    labels = np.arange(36).reshape(6, 6)
    assert sorted(on_mesh(mesh, labels**2, sampling="midpoint").x.array.real) == [49, 100, 625, 784]


@pytest.mark.parametrize(
    ("image", "options", "error", "message"),
    [
        ([1, 2], {"sampling": "nearest"}, ValueError, "'mean', 'midpoint'"),
        ([1, 2], {"degree": -1}, ValueError, "degree must be at least 0"),
        ([1, 2], {"degree": 1.5}, TypeError, "degree must be an integer"),
        ([1, 2], {"degree": 1, "sampling": "midpoint"}, ValueError, "Leave out sampling or degree"),
        ([np.ma.masked_equal([1, 2], 2)] * 2, {}, ValueError, "masked"),
    ],
)
def test_bad_options_are_refused(image, options, error, message):
    with pytest.raises(error, match=message):
        on_mesh(unit_mesh(CellType.triangle, 2), image, **options)


def problem_of_stored_basis(**options):
    """Each fine cell covers nine pixels."""
    mesh = unit_mesh(CellType.quadrilateral, 36, MPI.COMM_WORLD)
    i, j = np.indices((108, 108))
    A = on_mesh(mesh, 2 + np.sin(i * i + 3.0 * j), **options)
    return slod.helmholtz_form(fem.functionspace(mesh, ("Lagrange", 1)), 12.0, A=A)


def test_a_basis_that_was_stored_for_midpoints_loads_with_them():
    path = Path(__file__).parents[1] / "data" / "format3_image.npz"
    a = problem_of_stored_basis(sampling="midpoint")
    solver = slod.Solver.load(path, a)
    assert (solver.report.patches, solver.report.patches_solved) == ("tiles", 0)
    assert slod.Solver(a, solver.coarse, patches="tiles").report.patches_solved > 1
    source = slod.PointSource((0.413, 0.577))
    exact = slod.Solver(a, patches="whole").solve(source).x.array
    assert np.linalg.norm(solver.solve(source).x.array - exact) < 1e-3 * np.linalg.norm(exact)
    with pytest.raises(ValueError, match="another coefficient A.*sampling='midpoint'"):
        slod.Solver.load(path, problem_of_stored_basis())


def check_on_ranks():
    """Owned and ghost cells have the values of one rank, also if a rank has no cell."""
    image = np.random.default_rng(3).random((11, 7))
    for cell, n, degree in (CellType.triangle, 4, 1), (CellType.quadrilateral, 1, 0):
        values = []
        for comm in MPI.COMM_WORLD, MPI.COMM_SELF:
            mesh = unit_mesh(cell, n, comm)
            f = on_mesh(mesh, image, degree=degree)
            midpoints = map(tuple, corners(mesh).mean(axis=1).round(9))
            values.append(dict(zip(midpoints, np.sort(by_cell(f).real), strict=True)))
        for midpoint, value in values[0].items():
            np.testing.assert_allclose(value, values[1][midpoint], rtol=1e-10)


@pytest.mark.mpi
def test_two_ranks():
    run = under_mpiexec(2, "-m", "mpi4py", __file__, limit=60)
    assert run.returncode == 0, run.stderr


if __name__ == "__main__":
    check_on_ranks()
