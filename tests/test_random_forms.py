"""Every call on random forms, against plain DOLFINx. Each must be right.

Only a draw that asks for SLOD on a problem that it does not support is refused, and must be.
The tests run a slice. `make test-forms` runs 1,000 draws, by starting this file as a script.
"""

import argparse
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import pytest
from checks import distance, misfit
from dolfinx import fem
from launch import under_mpiexec
from random_forms import DRAWS_PER_FORM, Draw, pick, ranks_of

import slod_fenicsx as slod
from slod_fenicsx.physics.points import PointValues

COMM = MPI.COMM_WORLD
#: The error of SLOD that is wrong, if there is no warning. The direct route must be exact.
WRONG, EXACT = 1e-2, 1e-8
#: The step of the central differences, and their own error.
STEP, OF_DIFFERENCES = 1e-4, 1e-5
#: The campaign counts this outcome. In the slice that the tests run, it is a failure.
FELL_SHORT = "fell short, and said so"


class Reference:
    """The problem as it is now, assembled by DOLFINx and factored by MUMPS."""

    def __init__(self, draw):
        self.V = draw.V
        self.forms = [fem.form(form) for form in draw.forms]
        self.bcs = draw.fresh_conditions()
        matrix = None
        for form in self.forms:
            part = dolfinx.fem.petsc.assemble_matrix(form, self.bcs, diag=float(matrix is None))
            part.assemble()
            if matrix is None:
                matrix = part
            else:
                matrix.axpy(1, part)
                part.destroy()
        self.ksp = PETSc.KSP().create(COMM)
        self.ksp.setOperators(matrix)
        self.ksp.setType("preonly")
        self.ksp.setErrorIfNotConverged(True)
        self.ksp.pc.setType("lu")
        self.ksp.pc.setFactorSolverType("mumps")
        self.ksp.pc.setFactorSetUpSolverType()
        self.ksp.pc.getFactorMatrix().setMumpsIcntl(14, 200)
        self.x, self.b = matrix.createVecs()
        matrix.destroy()
        self.owned = self.x.getLocalSize()
        self.lifting = fem.Function(self.V).x
        fem.apply_lifting(self.lifting.array, self.forms, [self.bcs] * len(self.forms))
        self.lifting.scatter_reverse(dolfinx.la.InsertMode.add)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for item in self.ksp, self.x, self.b:
            item.destroy()

    def values(self, load):
        """Return the owned values of the solution for the owned entries of a load."""
        b = self.lifting.array.copy()
        b[: self.owned] += load
        for bc in self.bcs:
            bc.set(b)
        self.b.array[:] = b[: self.owned]
        self.ksp.solve(self.b, self.x)
        return self.x.array_r.copy()

    def solve(self, L):
        b = fem.assemble_vector(fem.form(L))
        b.scatter_reverse(dolfinx.la.InsertMode.add)
        u = fem.Function(self.V)
        u.x.array[: self.owned] = self.values(b.array[: self.owned])
        u.x.scatter_forward()
        return u

    def survey(self, sources, receivers):
        shots = PointValues(self.V)(sources, "source").T.toarray()
        functionals = PointValues(self.V)(receivers, "receiver")
        data = COMM.allreduce(np.array([self.values(shot) @ functionals for shot in shots]))
        d = len(shots) // len(sources)
        return data.reshape(len(sources), d, len(receivers), d).swapaxes(1, 2).ravel()


def entries(m):
    if isinstance(m, fem.Constant):
        return m.value.reshape(-1)
    return m.x.array[: m.x.index_map.size_local * m.x.block_size]


def assign(m, values):
    entries(m)[:] = values
    if isinstance(m, fem.Function):
        m.x.scatter_forward()


def is_among(m, parameters):
    return any(m is other for other in parameters)


def bound(solver):
    return EXACT if solver.report.patches == "whole" else WRONG


def check_solve(draw, solver, L):
    u = solver.solve(L)
    with Reference(draw) as reference:
        assert distance(u, reference.solve(L)) < bound(solver)


def check_survey(draw, solver, points):
    with Reference(draw) as reference:
        assert misfit(solver.survey(*points).ravel(), reference.survey(*points)) < bound(solver)


def check_jacobian(draw, solver, points):
    """Return whether the derivative was refused, as it must be where there is none."""
    m = pick(draw.rng, draw.parameters)
    draw.description.append(f"m is number {[id(p) for p in draw.parameters].index(id(m))}")
    if is_among(m, draw.not_holomorphic + draw.in_conditions):
        with pytest.raises(ValueError, match="not complex-differentiable|Dirichlet value"):
            solver.jacobian(m, *points)
        return True
    J = solver.jacobian(m, *points)
    before = entries(m).copy()
    is_local = isinstance(m, fem.Function)
    noise = np.random.default_rng(COMM.rank * is_local).normal(size=(len(before), 2)) @ [1, 1j]
    change = 1 + 0.3 * noise
    forward = J @ change
    weights = draw.rng.normal(size=(len(forward), 2)) @ [1, 1j]
    product = np.vdot(J.H @ weights, change)
    product = COMM.allreduce(product) if is_local else product
    scale = np.linalg.norm(weights) * np.linalg.norm(forward)
    assert abs(product - np.vdot(weights, forward)) <= 1e-6 * scale
    data = []
    for sign in (1, -1):
        assign(m, before + sign * STEP * change)
        with Reference(draw) as reference:
            data.append(reference.survey(*points))
    assign(m, before)
    differences = (data[0] - data[1]) / (2 * STEP)
    # A term on few or no entities has a derivative far below the data, and below their error.
    size = max(np.linalg.norm(differences), 1e-3 * np.linalg.norm(data[0]))
    assert np.linalg.norm(forward - differences) < max(bound(solver), OF_DIFFERENCES) * size
    return False


def change_a_parameter(draw):
    """Change a Constant, or a Function in a part of the domain."""
    m = pick(draw.rng, draw.parameters)
    factor = 1.2
    if isinstance(m, fem.Function):
        x = m.function_space.tabulate_dof_coordinates()[:, 0].repeat(m.x.block_size)
        factor = np.where(x[: len(entries(m))] < draw.rng.uniform(1, 6), 1.5, 1)
    assign(m, factor * entries(m))


def check_draw(seed, folder):
    """Check all calls on one draw, and return what became of it."""
    draw = Draw(seed)
    try:
        with warnings.catch_warnings(action="error", category=slod.AccuracyWarning):
            return check_calls(draw, Path(folder) / f"{seed}.npz")
    except (slod.AccuracyWarning, slod.ConvergenceError, MemoryError):
        # Only SLOD that has been asked for may fall short, and it has said so.
        assert draw.options.get("patches") in ("tiles", "cells"), draw.description
        return [FELL_SHORT]
    except (Exception, pytest.fail.Exception) as error:
        error.add_note(f"Seed {seed} on {COMM.size} ranks: {draw.description}")
        raise


def check_calls(draw, path):
    asked = draw.options.get("patches")
    if asked in ("tiles", "cells") and draw.obstacles:
        with pytest.raises(ValueError, match="not supported by SLOD") as refusal:
            draw.solver()
        assert any(obstacle in str(refusal.value) for obstacle in draw.obstacles)
        return ["refused by name"]
    solver = draw.solver()
    assert asked in (None, solver.report.patches)
    L = draw.load()
    points = draw.points(draw.rng.integers(2, 5)), draw.points(draw.rng.integers(2, 5))
    outcome = [solver.report.patches]
    check_solve(draw, solver, L)
    check_survey(draw, solver, points)
    if check_jacobian(draw, solver, points):
        outcome.append("Jacobian refused")
    solver.save(path)
    with slod.Solver.load(path, draw.a, draw.bcs) as loaded:
        assert loaded.report.patches == solver.report.patches
        check_solve(draw, loaded, L)
    change_a_parameter(draw)
    check_solve(draw, solver, L)
    solver.close()
    try:
        stale = slod.Solver.load(path, draw.a, draw.bcs)
    except ValueError as refusal:
        if "was made for" not in str(refusal):
            raise
    else:
        # The change missed the entities of its term.
        with stale:
            check_solve(draw, stale, L)
    return outcome


def run_under_mpiexec(ranks, seeds, limit):
    return under_mpiexec(ranks, __file__, "--seeds", *seeds, limit=limit)


def outcomes_in(output):
    lines = [line for line in output.splitlines() if line.startswith("outcome: ")]
    return [line.removeprefix("outcome: ").split("; ") for line in lines]


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_slice_of_the_draws(ranks):
    seeds = [seed for seed in range(3 * DRAWS_PER_FORM) if ranks_of(seed) == ranks]
    result = run_under_mpiexec(ranks, seeds, 400)
    assert result.returncode == 0, result.stdout + result.stderr
    outcomes = outcomes_in(result.stdout)
    assert len(outcomes) == len(seeds)
    assert any("tiles" in outcome for outcome in outcomes)
    assert [FELL_SHORT] not in outcomes


def run_seeds(seeds):
    """Check some draws on the ranks of this job, which ends at the first failure."""
    with tempfile.TemporaryDirectory() as folder:
        shared = COMM.bcast(folder)
        for seed in seeds:
            try:
                outcome = check_draw(seed, shared)
            except (Exception, pytest.fail.Exception):
                traceback.print_exc()
                COMM.Abort(1)
            COMM.barrier()
            if COMM.rank == 0:
                print("outcome:", "; ".join(outcome), flush=True)


def run_campaign(first, count, rank_counts):
    """Run each draw on its number of ranks, go on after a failure, and sum up."""
    counts = Counter()
    for ranks in rank_counts:
        seeds = [seed for seed in range(first, first + count) if ranks_of(seed) == ranks]
        while seeds:
            result = run_under_mpiexec(ranks, seeds[:25], 900)
            outcomes = outcomes_in(result.stdout)
            counts.update(name for outcome in outcomes for name in outcome)
            seeds = seeds[len(outcomes) :]
            if result.returncode:
                counts["FAILED"] += 1
                print(f"Seed {seeds.pop(0)} failed:\n{result.stderr[-3000:]}")
            print(f"On {ranks} ranks, {len(seeds)} draws are left: {dict(counts)}", flush=True)
    sys.exit(counts["FAILED"] > 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=1000, help="the number of draws")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 3], help="only those draws")
    parser.add_argument("--seeds", type=int, nargs="+", help="run these, on the ranks of this job")
    args = parser.parse_args()
    if args.seeds:
        run_seeds(args.seeds)
    else:
        run_campaign(args.first, args.count, args.ranks)
