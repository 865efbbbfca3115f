"""Stored bases: round trips, refusals, and damaged files.

The files in `data/` stand for those that users have, and are never written anew.
"""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

from fixtures import cases

import numpy as np
import pytest
import ufl
from checks import (
    box_labels,
    direct,
    distance,
    error,
    grid,
    medium,
    mesh_of,
    misfit,
    random_load,
    ripples,
    triangles,
    with_flow,
    with_wall,
)
from dolfinx import fem
from dolfinx.mesh import CellType, create_rectangle

import slod_fenicsx as slod
from slod_fenicsx.slod.fine import sources
from slod_fenicsx.storage import version2

DATA = Path(__file__).parents[1] / "data"
POINT = slod.PointSource((0.413, 0.577))


def small(n=16, kappa=4, **options):
    return with_wall(medium(cases.unit_box(n), kappa, ripples, **options))


def load(path, case):
    return slod.Solver.load(path, case.a, bcs=case.bcs)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cells", "flow", "options"),
    [
        ("boxes", False, {}),
        ("boxes", True, {"patches": "cells"}),
        ("labels", False, {}),
        ("boxes", True, {}),
        ("boxes", False, {"method": "lod", "oversampling": 4}),
        ("boxes", False, {"local_solver": "submesh"}),
        ("boxes", False, {"oversampling": 1, "tol": 1e-3}),
    ],
)
@pytest.mark.filterwarnings("ignore:The localization error")
def test_round_trip(tmp_path, cells, flow, options):
    def make():
        case = with_wall(medium(cases.unit_box(40), 8, ripples), 1j)
        return with_flow(case) if flow else case

    case, later = make(), make()
    if cells == "boxes":
        coarse = slod.CoarseMesh.boxes(case.mesh, 0.095)
    else:
        coarse = slod.CoarseMesh.from_labels(case.mesh, 3 * box_labels(case.mesh, 10))
    solver = cases.slod_solver(case.a, coarse, case.bcs, **options)
    solver.save(str(tmp_path / "basis"))
    assert [path.name for path in tmp_path.iterdir()] == ["basis"]
    loaded = load(tmp_path / "basis", later)

    assert loaded.report.patches_solved == 0
    for name in ("method", "patches", "symmetric", "oversampling", "sigma", "error_estimate"):
        np.testing.assert_equal(getattr(loaded.report, name), getattr(solver.report, name))
    u = solver.solve(random_load(case, coarse), False)
    assert distance(loaded.solve(random_load(later, loaded.coarse), False), u) < 1e-11
    points = [[0.2, 0.3], [0.8, 0.55]]
    assert misfit(loaded.survey(points, points), solver.survey(points, points)) < 1e-9
    assert error(later, loaded, POINT) < (2e-2 if "method" in options else 1e-3)

    loaded.save(tmp_path / "basis")
    assert distance(load(tmp_path / "basis", case).solve(POINT), solver.solve(POINT)) < 1e-9


def test_same_mesh_in_another_numbering(tmp_path):
    points, cells = grid(30)
    case, shuffled = (
        medium(mesh_of(points, c), 6, ripples)
        for c in (cells, np.random.default_rng(0).permutation(cells))
    )
    case.slod_solver(1 / 10).save(tmp_path / "basis.npz")
    assert error(shuffled, load(tmp_path / "basis.npz", shuffled), POINT) < 1e-3


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    case, path = small(), tmp_path_factory.mktemp("stored") / "basis.npz"
    case.solver(0.25, patches="tiles").save(path)
    return case, path


def edited(edit):
    case = small()
    edit(case)
    return case


def shift_mesh(case):
    case.mesh.geometry.x[:, 1] += 0.01


def move_one_vertex(case):
    x = case.mesh.geometry.x
    x[np.linalg.norm(x - (0.375, 0.375, 0), axis=1).argmin(), 0] += 1e-3


def change_one_cell(case):
    case.A.x.array[100] *= 1 + 1e-6


def swap_two_cells(case):
    pair = np.flatnonzero(box_labels(case.mesh, 4) == 5)[:2]
    case.A.x.array[pair] = case.A.x.array[pair[::-1]]


def without_impedance():
    case = small()
    a = slod.helmholtz_form(case.V, case.kappa, A=case.A, impedance=False)
    return cases.Case(case.V, a, case.kappa, case.A, case.bcs)


OTHER_PROBLEMS = {
    "finer mesh": (lambda: small(20), "another mesh"),
    "triangles": (lambda: with_wall(medium(triangles(16), 4, ripples)), "another mesh"),
    "shifted mesh": (lambda: edited(shift_mesh), "another mesh"),
    "one vertex": (lambda: edited(move_one_vertex), "mesh"),
    "degree": (lambda: small(degree=2), "another space"),
    "kappa": (lambda: small(kappa=4 + 1e-5), "another κ"),
    "damping": (lambda: small(kappa=4 + 1e-3j), "another κ"),
    "medium": (lambda: with_wall(medium(cases.unit_box(16), 4)), "another coefficient"),
    "one cell": (lambda: edited(change_one_cell), "another coefficient"),
    "two cells": (lambda: edited(swap_two_cells), "another coefficient"),
    "flow": (lambda: with_flow(small()), "another"),
    "no wall": (lambda: medium(cases.unit_box(16), 4, ripples), "boundary condition"),
    "other wall": (lambda: with_wall(small(), where=lambda x: x[0] > 0.99), "boundary condition"),
    "no impedance": (without_impedance, "boundary condition"),
}


@pytest.mark.parametrize("name", OTHER_PROBLEMS)
def test_file_of_another_problem_is_refused(stored, name):
    make, reason = OTHER_PROBLEMS[name]
    with pytest.raises(ValueError, match=f"was made for .*{reason}"):
        load(stored[1], make())


def test_dirichlet_values_may_differ(stored):
    case = with_wall(small(), 2 + 1j)
    assert error(case, load(stored[1], case), POINT) < 1e-3


def test_newer_version_is_refused(stored, tmp_path):
    with np.load(stored[1], allow_pickle=False) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].tobytes())
    header["version"] += 1
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    np.savez(tmp_path / "newer.npz", **arrays)
    with pytest.raises(ValueError, match="newer"):
        load(tmp_path / "newer.npz", stored[0])


def test_other_files_and_missing_ones(stored, tmp_path):
    case, path = stored[0], tmp_path / "other.npz"
    with pytest.raises(FileNotFoundError, match="other.npz"):
        load(path, case)
    np.savez(path, x=np.ones(3))
    with pytest.raises(ValueError, match="no stored basis"):
        load(path, case)
    for target in (tmp_path, tmp_path / "missing" / "basis.npz"):
        with pytest.raises(OSError, match="Cannot save"):
            load(stored[1], case).save(target)


def test_truncated_file_is_refused(stored, tmp_path):
    content = stored[1].read_bytes()
    for size in np.linspace(0, len(content) - 1, 12).astype(int):
        (tmp_path / "cut.npz").write_bytes(content[:size])
        with pytest.raises(ValueError, match="truncated"):
            load(tmp_path / "cut.npz", stored[0])


@pytest.mark.slow
def test_damaged_file_is_refused_or_harmless(stored, tmp_path):
    (case, path), rng, refusals = stored, np.random.default_rng(0), []
    content, expected = path.read_bytes(), load(path, case).solve(POINT)
    # The two ends hold the headers and the table of contents.
    for position in np.r_[rng.integers(len(content), size=30), rng.integers(-2000, 2000, 50)]:
        damaged = bytearray(content)
        damaged[position] ^= 1 << rng.integers(8)
        (tmp_path / "damaged.npz").write_bytes(damaged)
        try:
            u = load(tmp_path / "damaged.npz", case).solve(POINT)
        except ValueError as refusal:
            refusals.append(str(refusal))
        else:
            np.testing.assert_array_equal(u.x.array, expected.x.array)
    assert len(refusals) > 30
    assert all("damaged," in refusal for refusal in refusals)


KILLED_WHILE_SAVING = """
import resource, signal, sys
from tests.storage.test_storage import small
solver = small(kappa=5).solver(0.25, patches="tiles")
# The system kills the process when the file reaches this size.
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[2]),) * 2)
solver.save(sys.argv[1])
"""


def test_run_killed_while_saving_leaves_the_earlier_file(stored, tmp_path):
    path, content = tmp_path / "basis.npz", stored[1].read_bytes()
    path.write_bytes(content)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", KILLED_WHILE_SAVING, path, str(len(content) // 2)]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert result.returncode == -signal.SIGXFSZ, result.stderr
    assert sorted(p.stat().st_size for p in tmp_path.iterdir()) == [len(content) // 2, len(content)]
    assert path.read_bytes() == content


def problem_of_format_1():
    corners = [[0, 0.4], [1, 0.65]]
    mesh = create_rectangle(MPI.COMM_WORLD, corners, [24, 6], CellType.quadrilateral)
    return with_wall(medium(mesh, 8, lambda x: 1 + (x[0] > 0.5)))


def test_file_of_format_1_still_loads(tmp_path):
    case = problem_of_format_1()
    solver = load(DATA / "format1.npz", case)
    assert (solver.report.patches, solver.report.patches_solved) == ("cells", 0)
    with np.load(DATA / "format1.npz") as file:
        assert solver.report.coarse_unknowns == len(file["functions/home"])
    solver.save(tmp_path / "migrated.npz")
    for each in (solver, load(tmp_path / "migrated.npz", case)):
        for L in (POINT, random_load(case, solver.coarse)):
            assert case.error(each.solve(L), direct(case, L)) < 1e-3
    case.A.x.array[5] *= 1 + 1e-6
    with pytest.raises(ValueError, match="another coefficient"):
        load(DATA / "format1.npz", case)
    assert case.error(solver.solve(POINT), direct(case, POINT)) < 1e-3


def test_unsymmetric_file_of_format_1_on_labelled_cells():
    case = with_wall(with_flow(medium(triangles(12), 5, ripples, degree=2)))
    solver = load(DATA / "format1_flow.npz", case)
    assert not solver.report.symmetric
    assert error(case, solver, POINT) < 1e-3


def problem_of_format_2():
    mesh = create_rectangle(MPI.COMM_WORLD, [[0, 0.4], [1, 0.65]], [36, 9], CellType.quadrilateral)
    return with_wall(with_flow(medium(mesh, 8, lambda x: 1 + 99 * (abs(x[0] - 0.52) < 0.02))))


def problem_of_format_2_with_pml():
    mesh = create_rectangle(MPI.COMM_WORLD, [[0, 0.4], [1, 0.65]], [48, 12], CellType.quadrilateral)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    a = slod.helmholtz_form(V, 8.0, pml=slod.PML(1 / 12))
    return cases.Case(V, a, 8.0, bcs=[slod.dirichlet_bc(V)])


@pytest.mark.filterwarnings("ignore:The localization error")
def test_file_of_format_2_with_other_sources_is_solved_again(monkeypatch):
    monkeypatch.setattr(version2, "_STEP", 1e3)
    monkeypatch.setattr(sources, "_STEP", 1e3)
    case = problem_of_format_2_with_pml()
    solver = load(DATA / "format2_pml.npz", case)
    assert solver.report.patches_solved > 0
    # The file fixes ℓ = 2, and the PML now lacks its further sources, as in a new solver.
    fresh = slod.Solver(case.a, solver.coarse, case.bcs, oversampling=2)
    assert case.error(solver.solve(POINT), fresh.solve(POINT)) < 1e-8
    assert error(case, solver, POINT) < solver.report.error_estimate < 1e-2


def test_file_of_format_2_with_a_pml_loads_whatever_the_present_sources(monkeypatch):
    monkeypatch.setattr(sources, "_STEP", 1e3)
    case = problem_of_format_2_with_pml()
    solver = load(DATA / "format2_pml.npz", case)
    assert solver.report.patches_solved == 0
    assert error(case, solver, POINT) < 1e-6


def test_file_of_format_3_with_a_pml_in_a_lossy_layered_medium_still_loads():
    mesh = create_rectangle(MPI.COMM_WORLD, [[0, 0.4], [1, 0.65]], [48, 12], CellType.quadrilateral)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    speed = cases.cellwise(mesh, lambda x: np.where(x[0] < 0.5, 1.5 - 0.1j, 1 + x[1]))
    omega = fem.Constant(mesh, 1 + 0j)
    a = slod.helmholtz_form(V, omega / speed, pml=slod.PML(1 / 12))
    omega.value = 10 + 0.5j
    case = cases.Case(V, a, 8.0, bcs=[slod.dirichlet_bc(V)])
    solver = load(DATA / "format3_pml.npz", case)
    assert (solver.report.patches, solver.report.patches_solved) == ("tiles", 0)
    with np.load(DATA / "format3_pml.npz") as file:
        assert len(file["functions/sigma"]) > 1
    assert error(case, solver, POINT) < 1e-6


def test_file_of_format_2_with_contrast_loads_whatever_the_present_sources(monkeypatch):
    monkeypatch.setattr(sources, "CONTRAST", 1e9)
    case = problem_of_format_2()
    solver = load(DATA / "format2.npz", case)
    assert (solver.report.patches, solver.report.patches_solved) == ("tiles", 0)
    for L in (POINT, random_load(case, solver.coarse)):
        assert 1e-12 < case.error(solver.solve(L), direct(case, L)) < 1e-3


def problem_of_format_2_solved_whole():
    return with_wall(with_flow(medium(cases.unit_box(8), 4, ripples)), 1j)


def test_file_of_format_2_that_was_solved_whole_still_loads(tmp_path):
    case = problem_of_format_2_solved_whole()
    solver = load(DATA / "format2_whole.npz", case)
    solver.save(tmp_path / "migrated.npz")
    for each in (solver, load(tmp_path / "migrated.npz", case)):
        assert (each.report.patches, each.coarse.num_cells) == ("whole", 64)
        assert error(case, each, POINT) < 1e-11
    case.kappa.value += 1e-3
    with pytest.raises(ValueError, match="was made for another.* κ"):
        load(DATA / "format2_whole.npz", case)


def problem_of_format_2_with_unequal_components():
    """A solid that is far stiffer along x. Its basis was stored before components were scaled."""
    mesh = create_rectangle(MPI.COMM_WORLD, [[0, 0.4], [1, 0.65]], [36, 9], CellType.quadrilateral)
    V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)

    def strain(w):
        return ufl.as_vector([w[0].dx(0), w[1].dx(1), w[0].dx(1) + w[1].dx(0)])

    stiffness = ufl.as_matrix([[12, 1, 0], [1, 2, 0], [0, 0, 1]])
    a = (ufl.inner(stiffness * strain(u), strain(v)) - 64 * ufl.inner(u, v)) * ufl.dx
    return cases.Case(V, a - 8j * ufl.inner(u, v) * ufl.ds, 8.0)


@pytest.mark.filterwarnings("ignore:The localization error")
def test_file_of_format_2_with_unequal_components_still_loads(tmp_path):
    case = problem_of_format_2_with_unequal_components()
    L = slod.PointSource((0.413, 0.577), (1, 0.5j))
    solver = load(DATA / "format2_vector.npz", case)
    solver.save(tmp_path / "migrated.npz")
    for each in (solver, load(tmp_path / "migrated.npz", case)):
        assert (each.report.patches, each.report.patches_solved) == ("tiles", 0)
        # This is the error that the basis had in the release that wrote it.
        assert error(case, each, L) == pytest.approx(1.692e-3, rel=1e-3)


@pytest.mark.parametrize(
    ("n", "H", "kappa", "patches"),
    [(8, 1 / 8, 4, "whole"), (60, 1 / 10, 28, "tiles")],
    ids=["whole", "cut"],
)
def test_other_levels_are_stored(tmp_path, n, H, kappa, patches):
    case = medium(cases.unit_box(n), kappa)
    solver = case.solver(H, patches=patches)
    assert solver.report.patches == patches
    assert solver.report.patches == "whole" or solver.report.coarse_unknowns >= 400
    solver.save(tmp_path / "basis.npz")
    assert distance(load(tmp_path / "basis.npz", case).solve(POINT), solver.solve(POINT)) < 1e-9
