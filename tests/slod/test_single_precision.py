"""The shortcuts for large problems in 3D: single precision, sketches, and compressed factors."""

from pathlib import Path

from mpi4py import MPI

from fixtures import cases

import numpy as np
import pytest
from checks import Direct, distance, error, medium, misfit, noise, ripples, with_flow, with_wall
from dolfinx import fem
from dolfinx.mesh import CellType, create_box
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import under_mpiexec

import slod_fenicsx as slod
from slod_fenicsx.engines import direct
from slod_fenicsx.slod import precision
from slod_fenicsx.slod.basis.anchored import Anchoring
from slod_fenicsx.slod.basis.least_squares import complete_the_core
from slod_fenicsx.slod.local.front import PANEL, Front
from slod_fenicsx.slod.local.inverses import inverse_of
from slod_fenicsx.slod.offline import estimate, rooms, sizes
from slod_fenicsx.support.system import offers_single_precision
from tests.slod.test_little_memory import keeps_nothing, without_room
from tests.test_sweep import acoustic, errors, sweep_of

SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=40)
compressing = pytest.mark.skipif(not offers_single_precision(), reason="This PETSc cannot.")
POINTS = np.array([[0.2, 0.3, 0.1], [0.8, 0.55, 0.5], [0.51, 0.09, 0.3]])


def bar(kappa=9.0):
    """Return a medium with three tiles in a row, which are large enough for the shortcuts."""
    corners = [[0, 0, 0], [1, 2 / 3, 2 / 3]]
    mesh = create_box(MPI.COMM_WORLD, corners, [36, 24, 24], CellType.hexahedron)
    return medium(mesh, kappa, ripples)


def is_rounded(solver):
    return cases.engine_of(solver).operator.coarse_system.is_rounded


@pytest.mark.slow
@pytest.mark.parametrize("flow", [False, True])
def test_large_tiles_in_single_precision(flow, tmp_path):
    case = with_flow(bar(), (0.3, 0.1, 0)) if flow else bar()
    fine, load = Direct(case.a), noise(case.V)
    exact = fine.solve(load)
    roomy = case.slod_solver(1 / 12)
    tight = without_room(lambda: case.slod_solver(1 / 12))
    assert keeps_nothing(tight)
    assert tight.report.error_estimate == pytest.approx(roomy.report.error_estimate, rel=0.02)
    for solver in (roomy, tight):
        assert is_rounded(solver)
        assert 1e-7 < case.error(solver.solve(load), exact) < solver.report.error_estimate < 3e-3
    assert fine.residual(roomy.solve(load, rtol=1e-10), load) < 1e-10
    path = case.mesh.comm.bcast(tmp_path / "basis")
    roomy.save(path)
    loaded = slod.Solver.load(path, case.a)
    assert misfit(loaded.survey(POINTS, POINTS), fine.survey(POINTS, POINTS)) < 1e-3
    assert distance(loaded.solve(load), roomy.solve(load)) < 1e-5


@pytest.mark.mpi
def test_on_two_ranks(tmp_path):
    result = under_mpiexec(2, "-m", "mpi4py", __file__, tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.fixture
def all_patches_are_large(monkeypatch):
    monkeypatch.setattr(precision, "LARGE_PATCH", 0)


@pytest.mark.usefixtures("all_patches_are_large")
def test_a_small_tolerance_gets_double_precision():
    case = medium(cases.unit_box(96), 12, ripples)
    solver = case.slod_solver(1 / 16, tol=1e-6)
    assert not is_rounded(solver)
    assert error(case, solver, noise(case.V)) < 1e-6


def near_a_resonance(mode, loss):
    n = 96
    case = medium(cases.unit_box(n), 1.0)
    cosines = np.cos(np.pi * np.array(mode) / n)
    eigenvalue = np.sum(6 * n**2 * (1 - cosines) / (2 + cosines))
    case.kappa.value = np.sqrt(eigenvalue) * (1 + loss * 1j)
    return cases.Case(case.V, slod.helmholtz_form(case.V, case.kappa, impedance=False), 13.0)


@pytest.mark.slow
@pytest.mark.usefixtures("all_patches_are_large")
@pytest.mark.parametrize("loss", [1e-5, 3e-6, 1e-6])
@pytest.mark.parametrize(
    ("mode", "passes"), [pytest.param([3, 2], 2, marks=compressing), ([3, 3], 1)]
)
def test_a_sharp_resonance_gets_double_precision(mode, passes, loss, capsys):
    """The second mode is also one of parts of the patches, which then refuse single precision."""
    case = near_a_resonance(mode, loss)
    solver = case.slod_solver(1 / 12, oversampling=2, verbose=True)
    assert capsys.readouterr().out.count("estimated error") == passes
    assert solver.report.patches_solved == 4
    assert not is_rounded(solver)
    # At a resonance of the blocks, double precision itself leaves up to 3e-15 / loss², by chance.
    bound = 1e-14 / loss**2 if passes == 1 else 1e-4
    assert error(case, solver, noise(case.V)) < solver.report.error_estimate < bound


@pytest.mark.filterwarnings("ignore::slod_fenicsx.AccuracyWarning")
def test_the_estimate_sees_the_rounding_of_blocks_that_resonate_with_the_domain():
    """Both the error and its measure are random here, so a single loss would prove little."""
    for loss in np.geomspace(8e-7, 3e-7, 12):
        case = near_a_resonance([3, 3], loss)
        solver = case.slod_solver(1 / 12, oversampling=2)
        assert error(case, solver, noise(case.V)) < solver.report.error_estimate


def test_rounding_that_the_estimate_underrates_is_iterated_away():
    case = near_a_resonance([3, 3], 6.370379129245782e-07)
    assert error(case, case.slod_solver(1 / 12), noise(case.V)) < 1e-3


@compressing
@pytest.mark.usefixtures("all_patches_are_large")
def test_coarse_solves_are_refined_where_double_precision_does_not_fit(monkeypatch, tmp_path):
    def coarse_system(size, dim, precision):
        return 0 if precision.single else 1e18

    monkeypatch.setattr(sizes, "coarse_system", coarse_system)
    # At this loss single precision misses the target by far, with the rounding of any processor.
    case = near_a_resonance([3, 2], loss=3e-5)
    solver = case.slod_solver(1 / 12, oversampling=2)
    solver.save(tmp_path / "basis")
    for each in (solver, slod.Solver.load(tmp_path / "basis", case.a)):
        assert is_rounded(each)
        assert cases.engine_of(each).operator.system.accuracy
        assert error(case, each, noise(case.V)) < each.report.error_estimate < 3e-3


@pytest.mark.usefixtures("all_patches_are_large")
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_units_beyond_single_precision(scale):
    case = medium(cases.unit_box(96), 12, ripples)
    load = noise(case.V)
    exact = Direct(case.a).solve(load)
    unit = fem.Constant(case.mesh, complex(scale))
    u = cases.Case(case.V, unit * case.a, 12.0).slod_solver(1 / 12).solve(load)
    u.x.array[:] *= scale
    assert case.error(u, exact) < 1e-3
    tight = without_room(lambda: case.slod_solver(1 / 12))
    assert is_rounded(tight)
    load.array[:] *= scale**2
    u = tight.solve(load)
    u.x.array[:] /= scale**2
    assert case.error(u, exact) < 1e-3


def segments_of(sweep):
    return sweep._control.surrogates[0].segments


@pytest.mark.usefixtures("all_patches_are_large")
def test_the_first_nodes_of_a_sweep_are_in_single_precision():
    case = acoustic(96)
    sweep = sweep_of(case, case.kappa, band=(10.0, 13.0))
    assert errors(sweep, case, case.kappa, [10.0, 10.7, 12.1]).max() < 1e-3
    assert [segment.basis.precision.single for segment in segments_of(sweep)] == [True]


@pytest.mark.slow
@pytest.mark.usefixtures("all_patches_are_large")
@pytest.mark.parametrize(("quality", "tol"), [(1e6, 1e-3), (10, 1e-7)])
def test_a_sweep_that_needs_double_precision_gets_it(quality, tol):
    n = 96
    case = medium(cases.unit_box(n), 1.0)
    kappa = case.kappa * fem.Constant(case.mesh, 1 + 0.5j / quality)
    case = cases.Case(case.V, slod.helmholtz_form(case.V, kappa, impedance=False), case.kappa)
    cosines = np.cos(np.pi * np.array([3, 2]) / n)
    resonance = np.sqrt(np.sum(6 * n**2 * (1 - cosines) / (2 + cosines)))
    sweep = sweep_of(case, case.kappa, band=(10.0, 13.0), tol=tol)
    # A few values would get bases of their own.
    around = resonance * (1 + np.linspace(-1, 1, 21) / quality)
    assert errors(sweep, case, case.kappa, [10.7, *around]).max() < tol
    assert not any(segment.basis.precision.single for segment in segments_of(sweep))


@pytest.mark.usefixtures("all_patches_are_large")
def test_a_sweep_makes_only_the_correctors_that_its_loads_reach(monkeypatch):
    with_corrector = set()
    solve = Anchoring.solve

    def noting(solver, problems, patch, loads):
        if loads is None:
            with_corrector.add(patch.number)
        return solve(solver, problems, patch, loads)

    monkeypatch.setattr(Anchoring, "solve", noting)
    for module in estimate, rooms:
        monkeypatch.setattr(module, "skips_correctors", lambda *_: True)
    case = acoustic(96)
    survey = np.array([[0.05, 0.07]]), np.array([[0.9, 0.93]])
    sweep = sweep_of(case, case.kappa, survey, band=(10.0, 13.0))
    assert errors(sweep, case, case.kappa, [10.7], survey).max() < 1e-3
    assert with_corrector == {0, 3}


@SEEDED
@given(st.integers(0, 999), st.booleans(), st.floats(0, 1.5), st.sampled_from([1, 50]))
def test_least_squares_find_the_least_fluxes(seed, is_complex, resonance, num_loads):
    rng = np.random.default_rng(seed)

    def unitary(rows):
        parts = rng.normal(size=(2, rows, 60))
        return np.linalg.qr(parts[0] + 1j * parts[1] if is_complex else parts[0]).Q

    sigma = np.concatenate([np.logspace(-4, -3, 20), np.logspace(-1, 0, 39), [10**resonance]])
    R = (unitary(150) * sigma) @ unitary(60).conj().T
    core = np.arange(0, 60, 3)
    in_single = R.astype(np.complex64 if is_complex else np.float32)
    choice = complete_the_core(in_single, core, num_loads)
    assert np.allclose(choice.sources.conj().T @ choice.sources, np.eye(20))
    assert choice.sigma == pytest.approx(np.linalg.norm(R @ choice.sources, 2), rel=0.05)
    assert sigma[19] <= 1.01 * choice.sigma < 3 * sigma[19]
    flux = R @ rng.normal(size=(60, num_loads))
    g = choice.cancelling(lambda left: left @ flux)
    assert not g[core].any()
    assert np.linalg.norm(flux + R @ g) < 0.2 * np.linalg.norm(flux)


@SEEDED
@given(st.integers(0, 999), st.sampled_from([1, 30, 270]), st.sampled_from("fdFD"), st.booleans())
def test_inverses_solve(seed, size, dtype, complex_columns):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(size, size)) + 1j * (dtype in "FD") * np.eye(size)
    matrix = (matrix if dtype in "FD" else matrix.real).astype(dtype)
    columns = rng.normal(size=(size, 3)).astype(dtype) * (1j if complex_columns else 1)
    x = inverse_of(matrix).times(columns)
    assert x.dtype == np.result_type(matrix, columns)
    rounding = 100 * np.finfo(dtype).eps * np.linalg.norm(matrix) * np.linalg.norm(x)
    assert np.linalg.norm(matrix @ x - columns) < rounding


@SEEDED
@given(
    st.integers(0, 999), st.sampled_from([0, 1, 97, 230]), st.sampled_from("fdFD"), st.booleans()
)
def test_a_front_eliminates_as_lapack_does(seed, p, dtype, symmetric):
    rng = np.random.default_rng(seed)
    n = p + 40
    parts = rng.normal(size=(2, n, n)) / np.sqrt(n)
    matrix = parts[0] + 1j * parts[1] if dtype in "FD" else parts[0]
    matrix = (matrix + matrix.T if symmetric else matrix) + np.diag(rng.choice([-6, 6], n))
    counted = np.triu if symmetric else np.array
    work = counted(matrix).astype(dtype)
    front = Front(work, p, symmetric)
    tolerance = 1e3 * np.finfo(dtype).eps
    P, Q, R, S = matrix[:p, :p], matrix[:p, p:], matrix[p:, :p], matrix[p:, p:]
    assert np.abs(counted(work[p:, p:] - S + R @ np.linalg.solve(P, Q))).max() < tolerance

    # The loads on the pivots, and the values on the border.
    given = (rng.normal(size=(n, 3)) + 1j).astype(np.result_type(dtype, np.complex64))
    x = given.copy()
    front.forward(x)
    assert np.abs(x[p:] - given[p:] + R @ np.linalg.solve(P, given[:p])).max() < tolerance
    x[p:] = given[p:]
    front.backward(x)
    assert np.abs(matrix[:p] @ x - given[:p]).max(initial=0) < tolerance


@pytest.mark.parametrize("symmetric", [False, True])
def test_a_front_keeps_its_digits_where_its_first_panel_resonates(symmetric):
    n = 2 * PANEL
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(n, n))).Q
    matrix = rotation * rng.choice([-1, 1], n) @ rotation.T
    of_panel = np.linalg.eigvalsh(matrix[:PANEL, :PANEL])
    matrix -= (of_panel[np.abs(of_panel).argmin()] + 1e-5) * np.eye(n)
    assert np.linalg.cond(matrix) < 2
    front = Front(matrix.astype(np.float32), n, symmetric)
    loads = rng.normal(size=(n, 3))
    x = loads.astype(np.float32)
    front.forward(x)
    front.backward(x)
    assert np.abs(matrix @ x - loads).max() < 1e-4


def problem_of_format_2_in_3d():
    mesh = create_box(MPI.COMM_WORLD, [[0, 0, 0], [1, 0.25, 0.25]], [24, 6, 6], CellType.hexahedron)
    return medium(mesh, 8, ripples)


def test_a_stored_basis_keeps_its_own_tiles():
    """The file has whole blocks at both ends, and so two tiles where a new basis has three."""
    case = problem_of_format_2_in_3d()
    solver = slod.Solver.load(Path(__file__).parents[1] / "data" / "format2_3d.npz", case.a)
    assert (solver.report.patches_solved, len(set(solver.report.sigma))) == (0, 2)
    assert 1e-12 < error(case, solver, noise(case.V)) < 1e-3
    assert case.slod_solver(1 / 12).report.patches_solved == 3


def compressed(case, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(direct, "_WORTH_COMPRESSING", 0)
        return slod.Solver(case.a, bcs=case.bcs, patches="whole", **options)


def is_compressed(solver):
    return cases.engine_of(solver).system.accuracy is not None


def cube(flow=False):
    case = with_wall(medium(cases.unit_box(14, 3), 6, ripples), 1j)
    return with_flow(case, (0.3, 0.1, 0)) if flow else case


@compressing
@pytest.mark.parametrize("flow", [False, True])
def test_compressed_factors_are_refined_to_full_accuracy(flow):
    case = cube(flow)
    solver, fine, load = compressed(case), Direct(case.a, case.bcs), noise(case.V)
    load.array[:] *= 1e50
    assert distance(solver.solve(load), fine.solve(load)) < 1e-12
    assert misfit(solver.survey(POINTS, POINTS[:2]), fine.survey(POINTS, POINTS[:2])) < 1e-12
    assert solver.report.error_estimate < 1e-12
    assert is_compressed(solver)


@compressing
def test_many_loads_get_exact_factors():
    case = cube()
    solver = compressed(case)
    points = np.random.default_rng(0).random((500, 3))
    data = solver.survey(points, points)
    assert not is_compressed(solver)
    assert misfit(data[:2], Direct(case.a, case.bcs).survey(points[:2], points)) < 1e-12


@compressing
def test_what_single_precision_cannot_factor_gets_exact_factors():
    mesh = cases.unit_box(8, 3)
    V = fem.functionspace(mesh, ("N1curl", 1))
    case = cases.Case(V, slod.maxwell_form(V, fem.Constant(mesh, 1e-3 + 0j)), 1e-3)
    solver, load = compressed(case), noise(V)
    assert not is_compressed(solver)
    assert distance(solver.solve(load), Direct(case.a).solve(load)) < 1e-4
    assert not is_compressed(compressed(cube(), petsc_options={"mat_mumps_icntl_7": 0}))
    with pytest.raises(ValueError, match="singular"):
        compressed(medium(mesh, 0))


if __name__ == "__main__":
    import sys

    test_large_tiles_in_single_precision(False, Path(sys.argv[1]))
    if offers_single_precision():
        test_compressed_factors_are_refined_to_full_accuracy(flow=True)
        test_many_loads_get_exact_factors()
