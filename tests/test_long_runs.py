"""Long runs hold on to no memory, no compiled forms and no MPI communicators."""

import ctypes
import gc
import sys
import tracemalloc

from fixtures import cases
from fixtures.fine_sweep import FineSweep

import ffcx.codegeneration.jit
import numpy as np
import pytest
from checks import ROUTES, direct, distance, evaluate, medium, misfit, smooth, spare_communicators
from dolfinx import fem

import slod_fenicsx as slod
from tests.test_region import box
from tests.test_sweep import RECEIVERS, SOURCES, acoustic, sweep_of

POINT = slod.PointSource((0.413, 0.577))


def assert_constant_resources(step, values, monkeypatch):
    """Call a step for each value. The first few may fill caches."""
    for value in values[:20]:
        step(value)

    def compile_nothing(*arguments, **options):
        raise AssertionError("A form was compiled again.")

    monkeypatch.setattr(ffcx.codegeneration.jit, "_compile_objects", compile_nothing)
    communicators = spare_communicators()
    memory = allocated_bytes()
    for value in values[20:]:
        step(value)
    monkeypatch.undo()
    assert allocated_bytes() - memory < 10e6
    assert communicators - spare_communicators() <= 5


class Mallinfo(ctypes.Structure):
    """glibc's ten counts. The fifth and the eighth add up to the bytes in use."""

    _fields_ = [("counts", ctypes.c_size_t * 10)]


def allocated_bytes():
    """Resident memory would also count the free pages that earlier tests have left."""
    gc.collect()
    mallinfo = ctypes.CDLL(None).mallinfo2
    mallinfo.restype = Mallinfo
    counts = mallinfo().counts
    # Python keeps its small objects, of up to 512 bytes, apart from those.
    return counts[4] + counts[7] + 512 * sys.getallocatedblocks()


@pytest.mark.slow
def test_sweep_over_300_frequencies(monkeypatch):
    case = medium(cases.unit_box(12), 1)
    L = case.load(smooth)
    problem = slod.LinearProblem(case.a, L)

    def step(kappa):
        case.kappa.value = kappa
        problem.solve()

    assert_constant_resources(step, np.linspace(1, 8, 300), monkeypatch)
    assert case.error(problem.u, direct(case, L)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_new_form_and_solver_for_each_frequency(route, monkeypatch):
    mesh, last = cases.unit_box(12), {}

    def step(kappa):
        case = cases.impedance(mesh, kappa)
        last.update(
            case=case,
            u=case.solver(0.25, local_solver=route, patches="tiles").solve(POINT, rtol=1e-10),
        )

    assert_constant_resources(step, np.linspace(1, 6, 50), monkeypatch)
    assert distance(last["u"], direct(last["case"], POINT)) < 1e-8


@pytest.mark.slow
def test_more_loads_than_there_are_communicators():
    case = medium(cases.unit_box(24), 8)
    points = np.random.default_rng(0).random((2200, 2))
    fields = case.solver(1 / 8, patches="tiles").solve_many(slod.PointSource(x) for x in points)
    # By reciprocity, one direct solve checks them all.
    expected, weights = evaluate(direct(case, POINT), points), POINT.assemble(case.V).array
    np.testing.assert_allclose([weights @ u.x.array for u in fields], expected, rtol=1e-3)


def test_working_memory_does_not_grow_with_the_number_of_loads():
    case = medium(cases.unit_box(48), 8)
    solver, load = (
        case.solver(1 / 8, patches="tiles"),
        fem.assemble_vector(fem.form(case.load(smooth))),
    )

    def working_memory(count):
        tracemalloc.start()
        fields = solver.solve_many([load] * count, source_correction=False)
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert len(fields) == count
        return peak - kept

    assert working_memory(320) < 1.2 * working_memory(80)


@pytest.mark.slow
@pytest.mark.parametrize(("patches", "steps"), [("whole", 500), ("tiles", 60)])
def test_the_steps_of_a_design_loop(patches, steps, monkeypatch):
    case = acoustic(36)
    region = box(case)
    sweep = sweep_of(case, case.kappa, band=(10, 11), patches=patches, region=region)
    values = [10.2, 10.9]
    start = case.A.x.array[region]

    def step(seed):
        case.A.x.array[region] = start * np.random.default_rng(seed).uniform(0.9, 1.1, len(start))
        sweep.jacobian(case.A, values).H @ sweep(values).ravel()

    assert_constant_resources(step, range(steps), monkeypatch)
    assert sweep.report.direct_solves == (2 if patches == "whole" else 0)
    exact = FineSweep(case.a, case.kappa).survey(10.9, SOURCES, RECEIVERS)
    assert misfit(sweep(10.9), exact) < 1e-3
