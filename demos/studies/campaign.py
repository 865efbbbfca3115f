"""Random problems at default settings, each against the fine finite element solution.

They vary the equation, the elements, Hκ, the contrast, anisotropy, loss, mean flow, reactive walls,
thin PMLs and the load. Some ask for a tolerance. Under MPI the ranks share out the problems.
"""

import warnings
from dataclasses import dataclass

from fixtures.common import COMM, Parser, say
from fixtures.random_problems import Problem, random_problem

import numpy as np
from dolfinx import fem
from scipy.sparse.linalg import splu

import slod_fenicsx as slod

#: The number of problems.
SIZES = {"small": 6, "quick": 100, "full": 1000}


@dataclass(frozen=True)
class Outcome:
    """What became of one problem. The error is NaN if its tolerance was refused."""

    seed: int
    groups: list[str]
    tol: float | None
    error: float = np.nan
    estimate: float = np.nan
    warned: bool = False
    oversampling: int = 0
    whole: bool = False


def fine_solution(problem: Problem) -> fem.Function:
    u = fem.Function(problem.a.arguments()[0].ufl_function_space())
    load = problem.load
    point = isinstance(load, slod.PointSource)
    b = load.assemble(u.function_space) if point else fem.assemble_vector(fem.form(load))
    for bc in problem.bcs:
        bc.set(b.array)
    A = fem.assemble_matrix(fem.form(problem.a), problem.bcs).to_scipy().tocsc()
    u.x.array[:] = splu(A, "MMD_AT_PLUS_A", 1e-3, options={"SymmetricMode": True}).solve(b.array)
    return u


def attempt(seed: int) -> Outcome:
    problem = random_problem(seed)
    features = problem.features
    named = ("PML", "anisotropy", "mean flow", "reactive wall", "λ/μ", "metal", "tol")
    groups = ["all", problem.equation, *(name for name in named if name in features)]
    groups += ["3D"] * (features["dim"] == 3)
    groups += ["contrast above 100"] * (features.get("contrast", 1) > 100)
    groups += ["over 900 coarse cells"] * (features["coarse cells"] >= 900)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            solver = slod.Solver(problem.a, problem.coarse, problem.bcs, tol=problem.tol)
        except slod.ConvergenceError:
            return Outcome(seed, groups, problem.tol)
    with solver:
        u, report = solver.solve(problem.load), solver.report
    error = slod.relative_error(u, fine_solution(problem), problem.kappa, A=problem.A)
    warned = any(issubclass(warning.category, slod.AccuracyWarning) for warning in caught)
    how = report.oversampling.max(), report.patches == "whole"
    return Outcome(seed, groups, problem.tol, error, report.error_estimate, warned, *how)


def summarise(outcomes: list[Outcome]) -> None:
    say(
        "| Problems | Number | Median error | Largest | ℓ above 2 | Solved whole |\n"
        + "|---" * 6
        + "|"
    )
    for group in sorted({name for outcome in outcomes for name in outcome.groups}, key=str.lower):
        chosen = [outcome for outcome in outcomes if group in outcome.groups]
        errors = [outcome.error for outcome in chosen]
        grown = sum(outcome.oversampling > 2 for outcome in chosen)
        whole = sum(outcome.whole for outcome in chosen)
        figures = f"{np.nanmedian(errors):.1e} | {np.nanmax(errors):.1e} | {grown} | {whole}"
        say(f"| {group} | {len(chosen)} | {figures} |")
    lists = {
        "Above 1e-2 in silence": [o for o in outcomes if o.error > 1e-2 and not o.warned],
        "Above 1e-2 with a warning": [o for o in outcomes if o.error > 1e-2 and o.warned],
        "Warned below 1e-2": [o for o in outcomes if o.error <= 1e-2 and o.warned],
        "Above their tol": [o for o in outcomes if o.tol and o.error > o.tol],
        "Refused": [o for o in outcomes if np.isnan(o.error)],
    }
    for name, found in lists.items():
        say(f"{name}: {len(found)} {[o.seed for o in found] or ''}")
    ratios = [o.error / o.estimate for o in outcomes if o.error > 1e-9] or [np.nan]
    say(f"Error / estimate: median {np.median(ratios):.2f}, largest {max(ratios):.2f}")


def main(argv=None):
    parser = Parser(__doc__)
    parser.add_argument("--first", type=int, default=0, metavar="SEED", help="default: 0")
    args = parser.parse(argv)
    seeds, mine = range(args.first, args.first + SIZES[args.size]), []
    for seed in seeds[COMM.rank :: COMM.size]:
        mine.append(attempt(seed))
        if len(mine) % 25 == 0:
            say(f"About {len(mine) * COMM.size} of {len(seeds)} problems")
    outcomes = sorted((o for part in COMM.allgather(mine) for o in part), key=lambda o: o.seed)
    summarise(outcomes)
    return outcomes
