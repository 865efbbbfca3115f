"""The benchmark harness, at a tiny size: its peers must be right and its tables complete."""

import importlib
import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI  # noqa: F401  DOLFINx needs MPI started first.

import numpy as np
import pytest
import scipy.sparse.linalg
import ufl
from dolfinx import fem

import slod_fenicsx as slod

FOLDER = Path(__file__).resolve().parents[2] / "benchmarks"
TINY = 1 / 32


@pytest.fixture(scope="module")
def bench():
    names = "clock", "deviation", "inputs", "large_problems", "ours", "peers", "problems", "theirs"
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(FOLDER)
        yield SimpleNamespace(**{name: importlib.import_module(name) for name in names})


def test_no_module_hides_another():
    """The two folders share one search path, so the order of the tests would decide."""
    folders = (FOLDER.with_name(name) for name in ("benchmarks", "tests"))
    names = [path.name for folder in folders for path in folder.glob("*.py")]
    names.remove("fixtures.py")  # Each folder has one, and both lead to the same package.
    assert len(names) == len(set(names))


def survey_by_superlu(bench, case, sources, receivers):
    matrix = fem.assemble_matrix(fem.form(case.a), bcs=case.bcs).to_scipy().tocsc()
    loads, functionals = (bench.inputs.columns(case, x) for x in (sources, receivers))
    return scipy.sparse.linalg.splu(matrix).solve(loads.toarray()).T @ functionals


@pytest.mark.parametrize("name", ["marmousi_q3", "elastic", "maxwell"])
def test_every_peer_finds_the_survey(bench, name):
    problem, once = bench.problems.PROBLEMS[name](TINY, None), bench.clock.Clock(1)
    exact = survey_by_superlu(bench, problem.case, *problem.survey)
    runs = [bench.theirs.run_schur(problem, once), bench.theirs.run_direct(problem, once, "MUMPS")]
    if bench.peers.find_mkl():
        runs.append(bench.theirs.run_direct(problem, once, "PARDISO"))
    for _, solutions in runs:
        assert bench.deviation.distance(solutions["survey"], exact) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("name", ["marmousi", "marmousi_q3"])
def test_the_gradient_of_the_peer_matches_central_differences(bench, name):
    problem = bench.problems.PROBLEMS[name](TINY, None)
    _, found = bench.theirs.run_direct(problem, bench.clock.Clock(1), "MUMPS")
    kappa, observed = problem.case.kappa.x.array, bench.inputs.observed(problem)
    start = kappa.copy()
    step = 1e-5 * start.real * np.random.default_rng(0).standard_normal(len(start))

    def misfit(sign, count):
        kappa[:] = start + sign * step
        data = survey_by_superlu(bench, problem.case, problem.inversion[:count], problem.survey[1])
        return np.linalg.norm(data - observed[:count]) ** 2 / 2

    for count in problem.gradients:
        above, below = misfit(1, count), misfit(-1, count)
        assert found[f"misfit {count}"] == pytest.approx((above + below) / 2, rel=1e-7)
        assert found[f"gradient {count}"] @ step == pytest.approx((above - below) / 2, rel=1e-5)


def test_errors_are_in_the_v_norm(bench):
    case = bench.problems.pixels(TINY, None).case
    u, reference = (b.array for b in bench.inputs.rough_loads(case, 2))
    functions = (bench.inputs.function(case, x) for x in (u, reference))
    expected = slod.relative_error(*functions, case.kappa, A=case.A)
    found = bench.deviation.field_error(bench.deviation.gram(case), u, reference)
    assert found == pytest.approx(expected)


def run(folder, *arguments, status=0):
    options = ["--scale", str(TINY), "--quick", "--output", folder, "--work", folder]
    command = [sys.executable, FOLDER / "run.py", *arguments, *options]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == status, done.stderr
    return done


def stored(folder):
    return json.loads((folder / "benchmarks.json").read_text())


def comparison(output):
    """Return the rows of the first table."""
    return [line.split("|")[1:-1] for line in output.split("\n\n")[1].splitlines()[2:]]


@pytest.mark.slow
def test_a_survey_reports_ratios_and_errors(tmp_path):
    # With the default H, one tile would cover so small a mesh.
    rows = comparison(run(tmp_path, "marmousi", "--fixed-H").stdout)
    assert len(rows) == 10
    for row in rows:
        assert float(row[4]) > 0
        assert 0 < float(row[6]) < 1e-3
    assert (tmp_path / "break_even.png").stat().st_size > 0
    assert stored(tmp_path)["marmousi"]["slod"]["patches"] == "tiles"


@pytest.mark.slow
def test_slod_runs_again_alone_and_is_marked(tmp_path):
    assert "stored MUMPS run" in run(tmp_path, "pixels", "--only", "slod", status=2).stderr
    first = run(tmp_path, "pixels").stdout
    assert "†" not in first
    assert run(tmp_path, "--print").stdout == first
    peer = stored(tmp_path)["pixels"]["MUMPS"]
    ours = stored(tmp_path)["pixels"]["slod"]
    assert ours["patches"] == "tiles"
    assert ours["default H"]
    assert ours["H kappa"] > 0

    rows = comparison(run(tmp_path, "pixels", "--only", "slod", "--fixed-H").stdout)
    assert len(rows) == 6
    assert all("†" in row[4] and float(row[6]) < 1e-3 for row in rows)
    figures = stored(tmp_path)["pixels"]
    assert figures["MUMPS"] == peer
    assert figures["slod"]["patches"] == "tiles"
    assert figures["slod"]["H"] == pytest.approx(1 / 8)


def test_the_direct_route_does_not_pass_for_slod(bench):
    """SLOD does not support a discontinuous space, so the default is the direct route."""
    mesh = bench.problems.cases.unit_box(8)
    V = fem.functionspace(mesh, ("DG", 1))
    mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    problem = bench.problems.Problem(bench.problems.cases.Case(V, mass, kappa=1.0), H=0.25)
    with pytest.raises(RuntimeError, match="The direct route ran in place of SLOD."):
        bench.ours.run(problem, bench.clock.Clock(1), online=False, H=None)


@pytest.mark.slow
def test_both_routes_are_measured(tmp_path):
    assert "there is no case" in run(tmp_path, "routes", "--cases", "lod", status=2).stderr
    done = run(tmp_path, "routes", "--cases", "maxwell")
    (row,) = comparison(done.stdout)
    assert all(" = " in ratio for ratio in row[2:])
    figures = stored(tmp_path)["routes"]["maxwell"]
    assert figures["SLOD"]["patches"] == "tiles"
    assert figures["whole"]["patches"] == "whole"
    assert figures["default"] in (figures["SLOD"], figures["whole"])


@pytest.mark.slow
@pytest.mark.parametrize("seed", [5, 99], ids=["piezoelectric", "nearly incompressible"])
def test_the_default_does_not_try_large_tiles_in_2d(bench, seed):
    """Single precision fails on them, and so they take several times as long as MUMPS."""
    problem = bench.large_problems.large_problem(seed, 1.0)
    linear_problem = slod.LinearProblem(problem.a, problem.L, problem.bcs, H=problem.H)
    linear_problem.solve()
    report = linear_problem.report
    linear_problem.close()
    assert report.patches == "whole"
    assert "tiles would cost" in report.reason
    assert "tiles had an error" not in report.reason


def test_large_problems_are_repeatable_and_share_their_forms(bench):
    problems = [bench.large_problems.large_problem(seed, TINY) for seed in range(100)]
    assert bench.large_problems.large_problem(7, TINY).description == problems[7].description
    drawn = {(problem.description["equation"], problem.description["dim"]) for problem in problems}
    assert len(drawn) == 8
    forms = {problem.a.signature() for problem in problems}
    assert len(forms) <= len(bench.large_problems.FAMILIES)


@pytest.mark.slow
def test_the_peers_of_a_sweep_find_its_data(tmp_path):
    def measure(solver):
        options = ["--scale", "0.125", "--quick", "--work", tmp_path]
        command = [sys.executable, FOLDER / "sweeps.py", "pixels", solver, *options]
        done = subprocess.run(command, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout.splitlines()[-1])

    assert measure("slod")["nodes"] >= 5
    assert 0 < measure("MUMPS")["error"] < 1e-3
    assert 1 < int(measure("projection")["note"].split()[0]) < 10


@pytest.mark.slow
def test_the_cubes_are_measured_against_the_compressed_peer(tmp_path):
    def measure(*arguments):
        command = [
            sys.executable,
            FOLDER / "cubes.py",
            "16",
            *arguments,
            "--quick",
            "--work",
            tmp_path,
        ]
        done = subprocess.run(command, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout.splitlines()[-1])

    assert 0 < measure("compressed")["error"] < 1e-3
    ours = measure("slod", "--extra", "storage")
    assert ours["patches"] == "tiles"
    assert ours["error"] < 1e-3
    assert ours["error of the loaded"] < 1e-5


@pytest.mark.slow
def test_the_safety_campaign_reports_every_problem(tmp_path):
    options = ["--first", "2", "--count", "2", "--scale", "0.1", "--shortest", "0"]
    command = [sys.executable, FOLDER / "safety.py", *options, "--output", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert "on 2 of 2 problems" in done.stdout, done.stderr
    assert "| all | 2 |" in done.stdout
    # At this size the ratios mean nothing, so either verdict will do.
    assert done.returncode == ("These failed" in done.stdout)
    results = [json.loads(line) for line in (tmp_path / "safety.jsonl").read_text().splitlines()]
    assert [result["seed"] for result in results] == [2, 3]
    for result in results:
        assert result["route"] in ("tiles", "cells", "whole")
        assert result["error"] < 1e-2
        assert result["reason"]


@pytest.mark.slow
def test_the_jobs_are_timed_on_each_route():
    command = [sys.executable, FOLDER / "jobs.py", "--cells", "32", "--sources", "4"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    rows = [line for line in done.stdout.splitlines() if "survey" in line]
    assert [row.count(" s |") for row in rows] == [3, 3]
    assert done.stdout.count("over a new direct solver") == 2


@pytest.mark.slow
def test_sweeps_agree_with_their_peer_on_each_kind_of_problem():
    options = "--seeds", "4", "9", "10", "39", "--largest", "2000"
    command = [sys.executable, FOLDER / "sweep_safety.py", *options]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    for group in "all | 4", "tuned wall | 1", "ports | 1", "PML | 1", "measured wall | 1":
        assert f"| {group} |" in done.stdout


@pytest.mark.slow
def test_eigenmodes_agree_with_slepc():
    options = "--few", "--many", "48", "--count", "4", "--slices", "1"
    command = [sys.executable, FOLDER / "modes.py", *options]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    differences = [float(row.split("|")[-2]) for row in done.stdout.splitlines()[2:]]
    assert len(differences) == 2
    assert max(differences) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("job", ["gradient", "snapshots"])
def test_gradients_and_snapshots_agree_with_their_peer(job):
    command = [sys.executable, FOLDER / "gradients.py", "--one", job, "pixels", "0.0625", "4", "12"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    figures = json.loads(done.stdout)
    assert figures["error"] < 2e-3
    assert min(figures["ours"], figures["peer"]) > 0


def rows_of(script, *options):
    command = [sys.executable, FOLDER / script, *options]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return [line.split("|")[1:-1] for line in done.stdout.splitlines() if line.startswith("|")][2:]


@pytest.mark.slow
def test_the_steps_of_loops_agree_with_the_direct_route():
    rows = rows_of("loops.py", "small", "converter", "--coarser", "4")
    assert len(rows) == 2
    assert "of condensed exterior" in rows[0][-1]
    assert all(float(error) < 3e-3 for row in rows for error in row[-2].split(";"))


@pytest.mark.slow
def test_a_seismic_band_and_its_peer_agree_with_cubic_elements():
    rows = rows_of("seismic.py", "--pixels", "60", "36")
    assert len(rows) == 3
    assert all(float(error) < 5e-3 for row in rows for error in row[2].split(";"))
    assert float(rows[0][5]) < 2e-2
