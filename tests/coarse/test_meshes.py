"""Meshes other than the paper's square, and coarse cells that users choose."""

from fixtures import cases

import dolfinx
import numpy as np
import pytest
from checks import (
    PATCHES,
    Direct,
    box_labels,
    constant_load,
    distance,
    error,
    grid,
    localization_error,
    medium,
    mesh_of,
    midpoints,
    random_load,
    ripples,
    triangles,
    with_wall,
)
from exact import disc_mesh

import slod_fenicsx as slod


def disc_with_a_hole():
    mesh = disc_mesh(1 / 80, hole=True)[0]
    return with_wall(medium(mesh, 16), where=lambda x: np.hypot(x[0], x[1]) < 0.3)


def l_shape():
    """Inner points are shifted at random, so that no cell lines up with a box."""
    points, cells = grid(64)
    cells = cells[~(points[cells].mean(axis=1) > 0.5).all(axis=1)]
    inner = (abs(points - 0.5) < 0.5).all(axis=1) & (points < 0.5).any(axis=1)
    points[inner] += np.random.default_rng(0).uniform(-0.25, 0.25, (inner.sum(), 2)) / 64
    return medium(mesh_of(points, cells), 16)


@pytest.mark.slow
@pytest.mark.parametrize("make", [disc_with_a_hole, l_shape])
@pytest.mark.parametrize(("oversampling", "target"), [(2, 1e-3), (3, 3e-5)])
@pytest.mark.parametrize("patches", PATCHES)
@pytest.mark.filterwarnings("ignore:The localization error")
def test_unstructured_mesh(make, oversampling, target, patches):
    case = make()
    solver, fine = (
        case.slod_solver(1 / 15, oversampling=oversampling, patches=patches),
        Direct(case.a, case.bcs),
    )
    for L in (constant_load(case, solver.coarse), random_load(case, solver.coarse)):
        assert case.error(solver.solve(L, source_correction=False), fine.solve(L)) <= target


def assert_accurate(case, solver, point=(0.31, 0.27)):
    assert localization_error(case, solver) <= 1e-3
    assert error(case, solver, slod.PointSource(point)) <= 1e-3


@pytest.mark.parametrize("patches", PATCHES)
def test_graded_mesh(patches):
    points, cells = grid(64)
    case = medium(mesh_of(points**1.8, cells), 10)
    assert_accurate(case, case.slod_solver(0.1, patches=patches))


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("patches", PATCHES)
def test_degrees_on_cells_of_mixed_orientation(degree, patches):
    rng = np.random.default_rng(degree)
    points, cells = grid(10 * max(4 // degree, 2))
    order = rng.permutation(len(points))
    mesh = mesh_of(points[order], rng.permuted(np.argsort(order)[cells], axis=1))
    case = with_wall(medium(mesh, 8, degree=degree))
    assert_accurate(case, case.slod_solver(1 / 10, patches=patches))


@pytest.mark.parametrize(("H", "oversampling"), [(0.093, 2), (0.107, 2), ((0.06, 0.107), 3)])
@pytest.mark.parametrize("patches", PATCHES)
def test_H_that_does_not_divide_the_domain(H, oversampling, patches):
    """Oblong boxes need one more layer."""
    case = medium(cases.unit_box(50), 10)
    assert_accurate(case, case.slod_solver(H, oversampling=oversampling, patches=patches))


def screen(thin):
    """Return a square with a sound-hard screen from below, through the middle of a row of boxes."""
    points, cells = grid(48)
    x, y = 48 * points[cells].mean(axis=1).T
    if thin:
        return mesh_of(points, cells[~((x // 1 == 25) & (y < 30))])
    on_slit = np.isclose(48 * points[:, 0], 26) & (48 * points[:, 1] < 29.5)
    cells = cells + len(points) * (on_slit[cells] & (x > 26)[:, None])
    return mesh_of(np.vstack([points, points]), cells)


@pytest.mark.parametrize("thin", [True, False], ids=["thin wall", "slit of zero width"])
@pytest.mark.parametrize("patches", PATCHES)
def test_wall_that_cuts_boxes_in_two(thin, patches):
    case = medium(screen(thin), 8)
    solver = case.slod_solver(1 / 16, patches=patches)
    x, y = 48 * midpoints(case.mesh)[:, :2].T
    left, right = (solver.coarse.labels[side & (y < 18)] for side in (x < 26, x > 26))
    assert not set(left) & set(right)
    assert_accurate(case, solver, point=(0.51, 0.2))


@pytest.mark.parametrize("patches", PATCHES)
def test_domain_in_two_pieces(patches):
    points, cells = grid(60)
    case = medium(mesh_of(points, cells[60 * points[cells, 0].mean(axis=1) // 1 != 32]), 8)
    assert_accurate(case, case.slod_solver(1 / 12, patches=patches))


@pytest.mark.parametrize("patches", PATCHES)
def test_duct_that_is_narrower_than_a_box(patches):
    points, cells = grid(64)
    case = medium(mesh_of(points, cells[points[cells, 1].mean(axis=1) < 1 / 64]), 8)
    assert_accurate(case, case.slod_solver(1 / 12, patches=patches), point=(0.4, 0.01))


def refined(mesh, times):
    """Return a refinement of a mesh, and the ancestor of each of its cells."""
    labels = np.arange(mesh.topology.index_map(2).size_local)
    for _ in range(times):
        mesh.topology.create_entities(1)
        option = dolfinx.mesh.RefinementOption.parent_cell
        mesh, parents, _ = dolfinx.mesh.refine(mesh, option=option)
        labels = labels[parents[mesh.topology.original_cell_index]]
    return mesh, labels


@pytest.mark.slow
@pytest.mark.parametrize(("oversampling", "target"), [(2, 1e-3), (3, 3e-5)])
@pytest.mark.parametrize("shape", ["square", "disc"])
@pytest.mark.parametrize("patches", PATCHES)
def test_own_simplicial_coarse_mesh(shape, oversampling, target, patches):
    n = 18 if (patches, oversampling) == ("tiles", 3) else 10
    unrefined = triangles(n) if shape == "square" else disc_mesh(0.8 / n, hole=True)[0]
    mesh, labels = refined(unrefined, 2)
    case, coarse = medium(mesh, 10), slod.CoarseMesh.from_labels(mesh, labels)
    assert coarse.num_cells == len(labels) // 16
    solver = cases.slod_solver(case.a, coarse, oversampling=oversampling, patches=patches)
    assert localization_error(case, solver) <= target
    assert error(case, solver, slod.PointSource((0.31, 0.27))) <= 1e-3


@pytest.mark.parametrize("patches", ["auto", "tiles", "whole"])
def test_a_submesh_is_a_mesh_like_any_other(patches, tmp_path):
    square = cases.unit_box(48)
    cells = dolfinx.mesh.locate_entities(square, 2, lambda x: (x[0] < 0.76) | (x[1] < 0.51))
    case = medium(dolfinx.mesh.create_submesh(square, 2, cells)[0], 12, ripples)
    solver = slod.Solver(case.a, patches=patches)
    assert patches in ("auto", solver.report.patches)
    solver.save(tmp_path / "basis.npz")
    loaded = slod.Solver.load(tmp_path / "basis.npz", case.a)
    assert error(case, loaded, slod.PointSource((0.3, 0.4))) < 1e-3


def test_labels_of_boxes_give_the_solution_of_boxes():
    case = medium(cases.unit_box(40), 10)
    labels = 10**12 - 7 * box_labels(case.mesh, 10) ** 2 - 10**12 * (box_labels(case.mesh, 10) % 2)
    coarse = slod.CoarseMesh.from_labels(case.mesh, labels)
    np.testing.assert_array_equal(np.unique(labels)[coarse.labels], labels)
    solver, L = cases.slod_solver(case.a, coarse), random_load(case, coarse)
    assert distance(solver.solve(L), case.slod_solver(0.1).solve(L)) < 1e-4
    assert_accurate(case, solver)


@pytest.mark.slow
@pytest.mark.parametrize("patches", PATCHES)
def test_labels_of_irregular_cells(patches):
    """The cells of a Voronoi diagram have ragged edges and any number of neighbours."""
    n = 20 if patches == "tiles" else 10
    case = medium(triangles(48 * n // 10), 8)
    shifts = np.random.default_rng(0).uniform(0.2, 0.8, (n**2, 2))
    seeds = (grid(n - 1)[0] * (n - 1) + shifts) / n
    labels = np.linalg.norm(midpoints(case.mesh)[:, None, :2] - seeds, axis=2).argmin(axis=1)
    coarse = slod.CoarseMesh.from_labels(case.mesh, labels)
    assert_accurate(case, cases.slod_solver(case.a, coarse, oversampling=3, patches=patches))


def test_boxes_start_at_the_lowest_corner_and_patches_grow_by_layers():
    mesh = cases.unit_box(24)
    mesh.geometry.x[:, :2] += (-0.3, 5.01)
    coarse = slod.CoarseMesh.boxes(mesh, (1 / 8, 1 / 6))
    expected = (np.indices((8, 6)).reshape(2, -1).T + 0.5) / (8, 6) + (-0.3, 5.01)
    np.testing.assert_allclose(coarse.centres, expected)
    assert (abs(midpoints(mesh)[:, :2] - coarse.centres[coarse.labels]) < coarse.H / 2).all()
    middle, corner = coarse.cell_at((0.15, 5.45)), coarse.cell_at((-0.3, 5.01))
    assert [len(coarse.patch(middle, order)) for order in (1, 2, 9)] == [9, 25, 48]
    assert [len(coarse.patch(corner, order)) for order in (1, 2)] == [4, 9]
