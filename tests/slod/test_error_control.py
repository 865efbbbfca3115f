"""The indicators, the error estimate, its warning, and `tol`, against true errors."""

import dataclasses
import warnings

from fixtures import cases

import dolfinx
import numpy as np
import pytest
from checks import PATCHES, Direct, constant_load, error, medium, noise, random_load
from dolfinx import fem

import slod_fenicsx as slod


def channel(x):
    return np.where((np.floor(64 * x[1]) == 33) & (abs(x[0] - 0.5) < 0.15), 1e4, 1.0)


def random_pixels(x):
    image = 100 ** np.random.default_rng(0).random((36, 36))
    return image[tuple((36 * x[:2]).astype(int))]


MEDIA = {
    "uniform": lambda: (medium(cases.unit_box(64), 16), 1 / 16),
    "rough": lambda: (medium(cases.unit_box(72), 12, random_pixels), 1 / 18),
    "channel": lambda: (medium(cases.unit_box(64), 8, channel), 1 / 16),
    "pml": lambda: (cases.pml(cases.unit_box(64), 16.0, 3 / 16), 1 / 16),
}


def true_errors(case, solver):
    """Return the errors for f ≡ 1, a random source, one on the most suspect cell, and noise."""
    coarse, fine = solver.coarse, Direct(case.a, case.bcs)
    loads = [constant_load(case, coarse)]
    n, worst = coarse.num_cells, np.argmax(solver.report.local_error)
    for f in np.random.default_rng(1).normal(size=n), np.eye(n)[worst]:
        loads.append(case.load(coarse.function(f)))
    errors = [case.error(solver.solve(L, source_correction=False), fine.solve(L)) for L in loads]
    rough = noise(case.V)
    return [*errors, case.error(solver.solve(rough), fine.solve(rough))]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "tol"),
    [*((name, 1e-3) for name in MEDIA), ("uniform", 1e-6), ("rough", 1e-6), ("pml", 1e-4)],
)
def test_tolerance_holds_and_the_estimate_is_close(name, tol):
    case, H = MEDIA[name]()
    solver = case.slod_solver(H, tol=tol)
    # The estimate knows no physics, so it counts the inside of a PML too.
    everywhere = dataclasses.replace(case, dx=None)
    true, estimate = max(true_errors(everywhere, solver)), solver.report.error_estimate
    assert true <= estimate <= min(tol, 30 * true)

    L = slod.PointSource((0.52, 0.41))
    assert case.error(solver.solve(L), Direct(case.a, case.bcs).solve(L)) <= tol


@pytest.mark.slow
@pytest.mark.parametrize("name", ["uniform", "rough"])
@pytest.mark.parametrize("oversampling", [2, 3])
@pytest.mark.parametrize("patches", PATCHES)
def test_estimate_for_a_fixed_oversampling(name, oversampling, patches):
    case, H = MEDIA[name]()
    with warnings.catch_warnings(action="ignore", category=slod.AccuracyWarning):
        solver = case.slod_solver(H, oversampling=oversampling, patches=patches)
    true = max(*true_errors(case, solver)[:2], error(case, solver, noise(case.V)))
    assert true <= solver.report.error_estimate <= 30 * true


def test_only_the_patches_that_need_it_grow():
    case = medium(cases.unit_box(128), 8, lambda x: channel(2 * x - 0.5))
    solver = case.slod_solver(1 / 32, patches="cells", tol=1e-2)
    order = solver.report.oversampling
    far = abs(solver.coarse.centres - 0.5).max(axis=1) > 0.35
    assert order.max() > 2
    assert (order[far] == 2).all()


def test_thin_channels_warn_and_say_where():
    case = cases.channels(cases.unit_box(128))
    with pytest.warns(slod.AccuracyWarning, match=r"around coarse cell \d+ at \(.*Pass tol"):
        solver = case.slod_solver(2**-5, patches="cells", oversampling=2)
    assert true_errors(case, solver)[0] > 0.3


@pytest.mark.parametrize("detuning", [1e-3, 1e-5, 1e-7, 1e-9])
def test_resonant_cavity_meets_the_default_target(detuning):
    """Near an eigenvalue of the whole domain, a tiny localization error is amplified."""
    n = 64
    cosine = np.cos(np.pi * np.array([3, 2]) / n)
    kappa = np.sqrt(np.sum(6 * n**2 * (1 - cosine) / (2 + cosine)) * (1 + detuning))
    V = fem.functionspace(cases.unit_box(n), ("Lagrange", 1))
    a = slod.helmholtz_form(V, kappa, impedance=False)
    case = cases.Case(V, a, kappa, bcs=[slod.dirichlet_bc(V)])
    solver = case.slod_solver(1 / 16)
    assert cases.num_patches(solver) > 1
    L = random_load(case, solver.coarse)
    true = case.error(solver.solve(L), Direct(a, case.bcs).solve(L))
    assert true < solver.report.error_estimate < 3e-3


def test_tolerance_out_of_reach_says_what_was_reached():
    with pytest.raises(slod.ConvergenceError, match=r"out of reach.*best estimated error was \d"):
        medium(cases.unit_box(24), 6).slod_solver(1 / 6, tol=1e-17)


def test_sigma_depends_on_neither_units_nor_h():
    def sigma(n, length=1.0, factor=1.0):
        corners = [[0, 0], [length, length]]
        mesh = dolfinx.mesh.create_rectangle(
            cases.MPI.COMM_WORLD, corners, [n, n], dolfinx.mesh.CellType.quadrilateral
        )
        a = fem.Constant(mesh, complex(factor)) * medium(mesh, 8 / length).a
        report = cases.slod_solver(
            a, slod.CoarseMesh.boxes(mesh, length / 8), patches="cells"
        ).report
        return np.append(report.sigma, [report.stability, report.error_estimate])

    reference = sigma(64)
    np.testing.assert_allclose(sigma(64, length=1e-6, factor=-3e9), reference, rtol=1e-5)
    # The best functions of a corner, far below the localization level, converge more slowly.
    finer = sigma(128)
    np.testing.assert_allclose(finer[:-1], reference[:-1], rtol=0.3, atol=1e-7)
    assert 1 / 3 < finer[-1] / reference[-1] < 3, "the probes are random on each fine unknown"


@pytest.mark.slow
def test_stability_measure_tells_good_bases_from_bad():
    good, H = MEDIA["uniform"]()
    assert good.slod_solver(H, oversampling=3, patches="cells").report.stability < 3
    bad, H = MEDIA["channel"]()
    with warnings.catch_warnings(action="ignore", category=slod.AccuracyWarning):
        assert bad.slod_solver(H, oversampling=3, patches="cells").report.stability > 30
