"""Random problems on tiles, each against the fine finite element solution.

They vary the equation, the elements, Hκ, the contrast, anisotropy, loss, mean flow, reactive walls,
thin PMLs and the load. Some ask for a tolerance. Under MPI the ranks share out the problems.
"""

import warnings
from dataclasses import dataclass

from fixtures.cases import slod_solver
from fixtures.common import attempt_seeds, poor_on_purpose, say
from fixtures.random_problems import Problem, random_problem

import numpy as np
from dolfinx import fem
from scipy.sparse.linalg import splu

import slod_fenicsx as slod
from slod_fenicsx.support.errors import SingularError

#: The number of problems.
SIZES = {"small": 6, "quick": 100, "full": 1000}
#: Where the true error at ℓ = 2 is below this, a second pass is not needed.
GOOD_ENOUGH = 3e-4


@dataclass(frozen=True)
class Outcome:
    """What became of one problem. The error is NaN if its tolerance was refused.

    `stopped` says that the solver kept its first pass, at ℓ = 2 and with no source cut.
    `first_error` is the true error of that pass, and NaN for a problem with a tolerance.
    """

    seed: int
    groups: list[str]
    tol: float | None
    error: float = np.nan
    estimate: float = np.nan
    warned: bool = False
    oversampling: int = 0
    stopped: bool = False
    first_error: float = np.nan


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


def error_of(solver: slod.Solver, problem: Problem, reference: fem.Function) -> float:
    return slod.relative_error(solver.solve(problem.load), reference, problem.kappa, A=problem.A)


def error_of_first_pass(problem: Problem, reference: fem.Function) -> float:
    """Return the true error at a fixed ℓ = 2, which is infinite if that pass is singular."""
    with poor_on_purpose():
        try:
            solver = slod_solver(
                problem.a, problem.coarse, problem.bcs, oversampling=2, patches="tiles"
            )
        except (SingularError, slod.ConvergenceError):
            return np.inf
    with solver:
        return error_of(solver, problem, reference)


def kept_first_pass(solver: slod.Solver) -> bool:
    """Tell whether the basis has ℓ = 2 and no cut sources. The report does not count cuts."""
    plan = solver._last_offline().result.basis.plan
    return plan.order == 2 and plan.cuts == 0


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
            solver = slod_solver(problem.a, problem.coarse, problem.bcs, tol=problem.tol)
        except slod.ConvergenceError:
            return Outcome(seed, groups, problem.tol)
    report = solver.report
    assert report.patches == "tiles"
    reference = fine_solution(problem)
    with solver:
        error = error_of(solver, problem, reference)
        stopped = kept_first_pass(solver)
    first_error = np.nan
    if problem.tol is None:
        first_error = error if stopped else error_of_first_pass(problem, reference)
    warned = any(issubclass(warning.category, slod.AccuracyWarning) for warning in caught)
    return Outcome(
        seed,
        groups,
        problem.tol,
        error=error,
        estimate=report.error_estimate,
        warned=warned,
        oversampling=report.oversampling.max(),
        stopped=stopped,
        first_error=first_error,
    )


def summarise(outcomes: list[Outcome]) -> None:
    say("| Problems | Number | Median error | Largest | ℓ above 2 |")
    say("|---" * 5 + "|")
    for group in sorted({name for outcome in outcomes for name in outcome.groups}, key=str.lower):
        chosen = [outcome for outcome in outcomes if group in outcome.groups]
        errors = [outcome.error for outcome in chosen]
        grown = sum(outcome.oversampling > 2 for outcome in chosen)
        figures = f"{np.nanmedian(errors):.1e} | {np.nanmax(errors):.1e} | {grown}"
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
    easy = [o for o in outcomes if o.first_error < GOOD_ENOUGH]
    went_on = [o.seed for o in easy if not o.stopped]
    stopped = len(easy) - len(went_on)
    share = f" ({stopped / len(easy):.1%})" if easy else ""
    say(f"Stopped at ℓ = 2, where that is right to 3e-4: {stopped} of {len(easy)}{share}")
    say(f"Went on without need: {len(went_on)} {went_on or ''}")


def main(argv=None):
    outcomes = attempt_seeds(attempt, __doc__, SIZES, argv)
    summarise(outcomes)
    return outcomes
