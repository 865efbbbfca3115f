"""A sweep follows every change of its problem, and keeps to its memory."""

import subprocess
import sys

from fixtures.fine_sweep import FineSweep

import numpy as np
import pytest
import ufl
from checks import noise, with_wall
from dolfinx import fem

import slod_fenicsx as slod
from tests.test_sweep import RECEIVERS, SOURCES, acoustic, in_a_pml, sweep_of

VALUES = np.linspace(10, 12, 24)


def assert_right(sweep, case, survey):
    data = sweep(VALUES)
    assert (sweep.report.nodes > 0) == (sweep.report.patches == "tiles")
    for number in 0, 13:
        exact = FineSweep(case.a, case.kappa, case.bcs).survey(VALUES[number], *survey)
        assert np.linalg.norm(data[number] - exact) < 1e-3 * np.linalg.norm(exact)


@pytest.mark.slow
@pytest.mark.parametrize("patches", ["tiles", "whole", "auto"])
def test_each_change_is_followed(patches):
    case = acoustic(36)
    omega = case.kappa
    g, amplitude, strength = (fem.Constant(case.mesh, x) for x in (0.1j, 2 + 0j, 3 + 0j))
    walled = with_wall(case, g)
    vector = noise(case.V)
    weight = fem.Function(case.V)
    weight.interpolate(lambda x: x[0])
    v = ufl.TestFunction(case.V)
    varying = ufl.inner(amplitude * omega, v) * ufl.ds, slod.PointSource(SOURCES, strength)
    survey = [varying, vector], [ufl.inner(weight, v) * ufl.dx]
    sweep = sweep_of(walled, omega, survey, band=(10, 12), patches=patches)
    assert_right(sweep, walled, survey)
    arrays = case.A.x.array, g.value, amplitude.value, strength.value, vector.array, weight.x.array
    for array in arrays:
        array[...] *= 1.3
        assert_right(sweep, walled, survey)
    assert omega.value == 3


def test_the_value_of_omega_is_no_change_and_points_are_copied():
    case = in_a_pml()
    points = SOURCES.copy()
    sweep = sweep_of(case, case.kappa, (points, RECEIVERS), band=(10, 12))
    before = sweep(11.3)
    builder = sweep._control.surrogates[0]._builder
    case.kappa.value = 7
    points += 0.1
    assert np.array_equal(sweep(11.3), before)
    assert sweep._control.surrogates[0]._builder is builder


def test_resonances_are_those_of_the_present_medium():
    case = acoustic(12)
    a = slod.helmholtz_form(case.V, case.kappa, A=case.A, impedance=False)
    sweep = slod.Sweep(a, case.kappa, (2, 9), SOURCES, RECEIVERS)
    before = sweep.resonances()
    case.A.x.array[:] *= 1.21
    assert np.allclose(sweep.resonances()[:2], 1.1 * before[:2], rtol=1e-10)


@pytest.mark.parametrize(("count", "limit"), [(100, 2e7), (10**6, None)])
def test_data_that_cannot_fit_are_refused_at_once(count, limit):
    case = acoustic(8)
    points = np.random.default_rng(0).random((1000, 2))
    sweep = slod.Sweep(case.a, case.kappa, (2, 3), points, points, memory_limit=limit)
    with pytest.raises(MemoryError, match=rf"data of shape \({count}, 1000, 1000\) take .* fewer"):
        sweep(np.linspace(2, 3, count))
    assert sweep.report.direct_solves == 0


MEASURE = """
import ctypes, re, sys
from pathlib import Path
from mpi4py import MPI
import numpy as np
from dolfinx import fem, mesh
import slod_fenicsx as slod

def status(name):
    return 1024 * int(re.search(name + r":\\s+(\\d+)", Path("/proc/self/status").read_text())[1])

def problem(n):
    square = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
    omega = fem.Constant(square, n / 8 + 0j)
    image = 1 + rng.random((n // 2, n // 2))
    speed = slod.coefficient_from_image(square, image, axes="xy", extent=[(0, 1), (0, 1)])
    V = fem.functionspace(square, ("Lagrange", 1))
    return slod.helmholtz_form(V, omega / speed), omega, (n / 8, n / 6)

rng = np.random.default_rng(0)
patches, sources, receivers, count, limit = sys.argv[1], *map(int, sys.argv[2:])
for route in "tiles", "whole":
    slod.Sweep(*problem(64), [[0.2, 0.3]], [[0.6, 0.7]], patches=route)(9.0)
a, omega, band = problem(128)
points = rng.random((sources, 2)), rng.random((receivers, 2))
ctypes.CDLL(None).malloc_trim(0)
Path("/proc/self/clear_refs").write_text("5")
before = status("VmRSS")
sweep = slod.Sweep(a, omega, band, *points, patches=patches, memory_limit=limit)
assert np.isfinite(sweep(np.linspace(*band, count))).all()
print((status("VmHWM") - before) / limit)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It reads the peak from /proc.")
@pytest.mark.parametrize(
    "job",
    [
        ("auto", 200, 1000, 1, 40_000_000),
        ("whole", 200, 1000, 2, 70_000_000),
        ("tiles", 100, 400, 20, 90_000_000),
        ("auto", 2, 20, 40, 60_000_000),
    ],
)
def test_the_peak_stays_near_the_limit(job):
    command = [sys.executable, "-c", MEASURE, *map(str, job)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    assert 0.2 < float(result.stdout) < 1.25
