"""Without a fixed `oversampling` the solver improves itself until it is right."""

import warnings

from mpi4py import MPI

from fixtures import cases

import dolfinx
import numpy as np
import pytest
import ufl
from checks import (
    Direct,
    direct,
    distance,
    error,
    grid,
    medium,
    mesh_of,
    noise,
    triangles,
    with_flow,
)
from dolfinx import fem
from ufl import ds, inner

import slod_fenicsx as slod
from demos import campaign
from slod_fenicsx.slod.basis import slod as patch_solver
from slod_fenicsx.slod.offline import rooms, sizes

POINT = slod.PointSource((0.41, 0.37))


def anisotropic(mesh):
    """A lossy anisotropic layer, which is no PML."""
    across = cases.cellwise(mesh, lambda x: np.where(x[1] < 0.7, 0.15 - 0.001j, 1))
    V = fem.functionspace(mesh, ("Lagrange", 1))
    return cases.Case(V, slod.helmholtz_form(V, 26.0, A=ufl.as_matrix([[1, 0], [0, across]])), 26.0)


def surface_wave(mesh):
    case = medium(mesh, 20)
    u, v = ufl.TrialFunction(case.V), ufl.TestFunction(case.V)
    floor = ufl.conditional(ufl.lt(ufl.real(ufl.FacetNormal(mesh)[1]), -0.5), 20j - 80, 0)
    return cases.Case(case.V, case.a + floor * inner(u, v) * ds, 20.0)


HARD = {
    "anisotropy": anisotropic,
    "surface wave": surface_wave,
    "Mach 0.8": lambda mesh: with_flow(medium(mesh, 26), (0.8, 0)),
    "short waves": lambda mesh: medium(mesh, 80),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_problem_that_order_two_gets_wrong(name):
    case = HARD[name](cases.unit_box(96))
    with warnings.catch_warnings(action="ignore", category=slod.AccuracyWarning):
        fixed = case.slod_solver(1 / 24, oversampling=2).report
    assert fixed.error_estimate > 3e-3
    assert fixed.oversampling.max() == 2, "a number is kept"
    solver, fine = case.slod_solver(1 / 24), Direct(case.a, case.bcs)
    assert solver.report.patches == "tiles"
    assert solver.report.error_estimate <= 3e-3
    for L in (POINT, noise(case.V)):
        assert case.error(solver.solve(L), fine.solve(L)) <= 3e-3


@pytest.mark.parametrize(
    ("cell", "n", "layers"), [("quadrilateral", 8, 1), ("quadrilateral", 8, 4), ("triangle", 2, 2)]
)
def test_order_two_is_enough_for_a_pml(cell, n, layers):
    """On the triangles the layer has more sources than unknowns, which is no error."""
    mesh = dolfinx.mesh.create_unit_square(
        MPI.COMM_WORLD, 24 * n, 24 * n, dolfinx.mesh.CellType[cell]
    )
    case = cases.pml(mesh, 12.0, layers / 24)
    solver, fine = case.slod_solver(1 / 24, oversampling=2), Direct(case.a, case.bcs)
    assert solver.report.error_estimate < 1e-3
    for L in (POINT, noise(case.V)):
        assert case.error(solver.solve(L), fine.solve(L)) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("kappa", [16.0, 16.001, 16.002])
def test_the_estimate_sees_functions_that_nearly_cancel(kappa, tmp_path):
    """They leave an error in a finely meshed PML that changes with any rounding."""
    case = cases.pml(cases.unit_box(256), kappa, 2 / 16)
    solver = case.slod_solver(1 / 16, tol=5e-4)
    assert solver.report.oversampling.max() <= 3
    L = noise(case.V)
    u = solver.solve(L)
    assert case.error(u, Direct(case.a, case.bcs).solve(L)) < min(
        solver.report.error_estimate, 1e-4
    )

    solver.save(tmp_path / "basis.npz")
    loaded = slod.Solver.load(tmp_path / "basis.npz", case.a, bcs=case.bcs)
    assert loaded.report.patches_solved == 0
    assert case.error(loaded.solve(L), u) < 1e-6


@pytest.mark.parametrize("left_free", [0, 1], ids=["kept", "not kept"])
def test_estimate_sees_the_correctors(monkeypatch, left_free):
    case, correct = medium(cases.unit_box(64), 16), patch_solver._correct
    monkeypatch.setattr(patch_solver, "_correct", lambda *a: 0.5 * correct(*a))
    monkeypatch.setattr(rooms, "_LEFT_FREE", left_free)
    with pytest.warns(slod.AccuracyWarning):
        solver = case.slod_solver(1 / 16, oversampling=2)
    assert 1e-2 < error(case, solver, noise(case.V)) < solver.report.error_estimate


def test_basis_is_iterated_where_a_better_one_does_not_fit():
    case = anisotropic(cases.unit_box(96))
    solver = case.slod_solver(1 / 24, memory_limit=2e7)
    assert solver.report.iterates
    assert error(case, solver, POINT) < 3e-3


def test_warning_where_not_even_the_iteration_fits(monkeypatch):
    case = anisotropic(cases.unit_box(96))
    monkeypatch.setattr(sizes, "_FINE_MATRIX_BYTES", 1e3)
    with pytest.warns(slod.AccuracyWarning, match=r"memory_limit.*fine matrix does not fit"):
        solver = case.slod_solver(1 / 24, memory_limit=2e7)
    assert error(case, solver, POINT, rtol=1e-8) < 1e-5


def test_mesh_that_is_too_coarse_is_solved_whole():
    case = medium(cases.unit_box(24), 12)
    solver = case.solver(1 / 24)
    assert solver.report.patches == "whole"
    assert "Solved whole" in str(solver.report)
    assert error(case, solver, POINT, source_correction=False) < 1e-11
    assert case.solver(1 / 12).report.patches == "tiles"


@pytest.mark.slow
@pytest.mark.parametrize("graded", [False, True])
@pytest.mark.parametrize(("degree", "per_wavelength"), [(2, 3), (3, 2), (4, 2)])
@pytest.mark.parametrize("patches", ["auto", "tiles"])
def test_high_degree_with_few_cells_per_wavelength(degree, per_wavelength, graded, patches):
    points, cells = grid(24)
    kappa = 2 * np.pi * 24 / per_wavelength / (1.5 if graded else 1)
    case = medium(mesh_of(points**1.5 if graded else points, cells), kappa, degree=degree)
    problem = slod.LinearProblem(case.a, POINT, patches=patches)
    assert patches in ("auto", problem.report.patches)
    assert case.error(problem.solve(), direct(case, POINT)) < 3e-3


@pytest.mark.parametrize("metal", [1 + 1e5j, -1e4 + 10j, 3e3 + 1e4j])
def test_small_metal_part_does_not_shrink_H(metal):
    mesh = triangles(64)
    eps = cases.cellwise(
        mesh, lambda x: np.where(np.hypot(x[0] - 0.6, x[1] - 0.5) < 0.05, metal, 1)
    )
    kappa = cases.cellwise(mesh, lambda x: 14 * np.sqrt(eps.x.array))
    case, air = cases.impedance(mesh, kappa), medium(mesh, 14)
    problem = slod.LinearProblem(case.a, POINT, patches="tiles")
    assert problem.report.patches == "tiles"
    assert problem.report.coarse_cells == slod.Solver(air.a, patches="tiles").report.coarse_cells
    assert air.error(problem.solve(), direct(case, POINT)) < 3e-3


def screens(mesh):
    """One runs between blocks, one between coarse cells, and one through them."""
    case = medium(mesh, 12)
    u, v = ufl.TrialFunction(case.V), ufl.TestFunction(case.V)
    facets = dolfinx.mesh.locate_entities(
        mesh, 1, lambda x: np.isin(np.rint(48 * x[0]), (16, 24, 34))
    )
    dS = ufl.dS(subdomain_data=dolfinx.mesh.meshtags(mesh, 1, np.sort(facets), 1))
    return cases.Case(case.V, case.a - 24j * inner(ufl.avg(u), ufl.avg(v)) * dS(1), 12.0)


def penalty(mesh):
    """Jumps of the gradient on all facets couple unknowns that share no cell."""
    case = medium(mesh, 12, lambda x: 1 + x[0], degree=1)
    u, v, n = ufl.TrialFunction(case.V), ufl.TestFunction(case.V), ufl.FacetNormal(mesh)
    jumps = inner(ufl.avg(case.A) * ufl.jump(ufl.grad(u), n), ufl.jump(ufl.grad(v), n))
    return cases.Case(case.V, case.a - (4e-4 + 1e-4j) * jumps * ufl.dS, 12.0, case.A)


@pytest.mark.slow
@pytest.mark.parametrize("patches", ["tiles", "cells"])
@pytest.mark.parametrize("make", [screens, penalty])
def test_interior_facet_terms(make, patches, tmp_path):
    case = make(triangles(48) if make is penalty else cases.unit_box(48))
    solver = case.slod_solver(1 / 12, patches=patches)
    assert solver.report.symmetric
    assert (
        distance(
            direct(case, POINT),
            direct(medium(case.mesh, 12, lambda x: 1 + x[0] * (make is penalty)), POINT),
        )
        > 3e-3
    )
    solver.save(tmp_path / "basis.npz")
    for each in (solver, slod.Solver.load(tmp_path / "basis.npz", case.a)):
        assert error(case, each, POINT) < 1e-3
    with pytest.raises(ValueError, match="interior facets.*condensed"):
        case.slod_solver(1 / 12, local_solver="submesh")


@pytest.mark.parametrize("make", [lambda mesh: medium(mesh, 12, degree=2), screens])
def test_compiled_forms(make):
    case = make(cases.unit_box(48))
    L, u = case.load(cases.bump((0.3, 0.4))), fem.Function(case.V)
    a, reference = fem.form(case.a), direct(case, L)
    for given in (None, u):
        problem = slod.LinearProblem(
            a, fem.form(L), u=given, H=1 / 12, entity_maps=None, patches="tiles"
        )
        assert problem.report.patches == "tiles"
        assert distance(problem.solve(), reference) < 1e-3
    assert case.error(u, reference) < 1e-3
    assert distance(slod.Solver(a).solve(L), reference) < 1e-3
    solver = cases.slod_solver(a, slod.CoarseMesh.boxes(case.mesh, 1 / 12))
    assert case.error(solver.solve(L, rtol=1e-10), reference) < 1e-8


def test_rest_of_the_dolfinx_interface_works_or_says_why_not():
    case = medium(cases.unit_box(8), 2)
    bcs, L = [slod.dirichlet_bc(case.V)], case.load()
    theirs = dolfinx.fem.petsc.LinearProblem(case.a, L, bcs=bcs, petsc_options_prefix="theirs")
    ours = slod.LinearProblem(case.a, L, bcs=bcs, P=case.a, kind="mpi")
    assert ours.bcs == bcs
    for name in (name for name in dir(theirs) if name[0] != "_" and not hasattr(ours, name)):
        with pytest.raises(AttributeError, match=f"'{name}': .*"):
            getattr(ours, name)
    submesh = dolfinx.mesh.create_submesh(case.mesh, 2, np.arange(3, dtype=np.int32))
    with pytest.raises(ValueError, match="entity_maps is not supported"):
        slod.LinearProblem(case.a, L, entity_maps=[submesh[1]])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 124))
def test_slice_of_the_campaign(seed):
    outcome = campaign.attempt(seed)
    assert not outcome.warned
    assert outcome.error <= min(outcome.tol or 1, 3e-3)
    assert outcome.region_error <= 3e-3
