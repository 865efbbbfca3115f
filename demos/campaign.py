"""Random problems on tiles, each against the fine finite element solution.

They vary the equation, the elements, Hκ, the contrast, anisotropy, loss, mean flow, reactive walls,
thin PMLs and the load. Some hold a material with an extreme coefficient, and some ask for a
tolerance. Each is judged in the energy norm, and in L² on each material alone. Under MPI the ranks
share out the problems.
"""

import warnings
from dataclasses import dataclass, replace

from fixtures.cases import slod_solver
from fixtures.common import attempt_seeds, poor_on_purpose, say
from fixtures.random_problems import Problem, random_problem

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from scipy.sparse.linalg import splu

import slod_fenicsx as slod
from slod_fenicsx.settings import TARGET
from slod_fenicsx.slod.offline.estimate import SILENCE
from slod_fenicsx.support.errors import SingularError

#: The number of problems.
SIZES = {"small": 6, "quick": 100, "full": 1000}
#: Where the true error at ℓ = 2 is below this, a second pass is not needed.
GOOD_ENOUGH = 3e-4


@dataclass(frozen=True)
class Outcome:
    """What became of one problem. The errors are NaN if its tolerance was refused.

    `error` is in the energy norm, and `region_error` in L² on the worst material.
    `stopped` says that the solver kept its first pass, at ℓ = 2 and with no source cut.
    `first_error` is the true error of that pass, and NaN for a problem with a tolerance or an
    extreme material. If tiles warned or refused, `by_default` is what the default settings did.
    """

    seed: int
    groups: list[str]
    tol: float | None
    error: float = np.nan
    region_error: float = np.nan
    estimate: float = np.nan
    warned: bool = False
    iterates: bool = False
    oversampling: int | None = None
    stopped: bool = False
    first_error: float = np.nan
    by_default: "Outcome | None" = None

    @property
    def misses(self) -> bool:
        """Whether it is above its target. That of a material is never below the default one."""
        target = self.tol or TARGET
        return self.error > target or self.region_error > max(target, TARGET)

    @property
    def objected(self) -> bool:
        return self.warned or np.isnan(self.error)


def fine_solution(problem: Problem) -> fem.Function:
    u = fem.Function(problem.a.arguments()[0].ufl_function_space())
    load = problem.load
    point = isinstance(load, slod.PointSource)
    b = load.assemble(u.function_space) if point else fem.assemble_vector(fem.form(load))
    for bc in problem.bcs:
        bc.set(b.array)
    A = fem.assemble_matrix(fem.form(problem.a), problem.bcs).to_scipy()
    scales = abs(A).sum(axis=1).A1 ** -0.5
    scaled = sp.csc_array(sp.diags_array(scales) @ A @ sp.diags_array(scales))
    factors = splu(scaled, "MMD_AT_PLUS_A", 1e-3, options={"SymmetricMode": True})
    # Residuals in extended precision take out the rounding of the factors.
    A = A.astype(np.clongdouble)
    for _ in range(3):
        residual = (b.array - A @ u.x.array).astype(complex)
        u.x.array[:] += scales * factors.solve(scales * residual)
    return u


def errors_in_regions(u: fem.Function, reference: fem.Function, problem: Problem) -> list[float]:
    """Return the relative L² error in each material, down to the `SILENCE` of double precision."""
    V = u.function_space
    field, region = fem.Function(V), problem.regions[0].copy()
    form = fem.form(region * ufl.inner(field, field) * ufl.dx)

    def norms(values: np.ndarray) -> np.ndarray:
        field.x.array[:] = values
        squares = []
        for each in problem.regions:
            region.x.array[:] = each.x.array
            squares.append(abs(fem.assemble_scalar(form)))
        return np.sqrt(squares)

    sizes = norms(reference.x.array)
    return list(norms(u.x.array - reference.x.array) / np.maximum(sizes, SILENCE * sizes.max()))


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
    plan = solver._supply.route.built.result.basis.plan
    return plan.order == 2 and plan.cuts == 0


def attempt(seed: int) -> Outcome:
    problem = random_problem(seed)
    features = problem.features
    named = ("PML", "anisotropy", "mean flow", "reactive wall", "λ/μ", "metal", "tol")
    groups = ["all", problem.equation, *(name for name in named if name in features)]
    groups += ["3D"] * (features["dim"] == 3)
    groups += ["contrast above 100"] * (features.get("contrast", 1) > 100)
    groups += ["over 900 coarse cells"] * (features["coarse cells"] >= 900)
    groups += ["extreme material"] * ("ratio" in features)
    blank = Outcome(seed, groups, problem.tol)
    reference = fine_solution(problem)
    outcome = judge(blank, problem, reference, "tiles")
    if outcome.objected:
        return replace(outcome, by_default=judge(blank, problem, reference, "auto"))
    if problem.tol is None and "ratio" not in features:
        is_first = outcome.stopped and not outcome.iterates
        first_error = outcome.error if is_first else error_of_first_pass(problem, reference)
        return replace(outcome, first_error=first_error)
    return outcome


def judge(blank: Outcome, problem: Problem, reference: fem.Function, patches: str) -> Outcome:
    """Solve a problem, and fill in its outcome."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            solver = slod.Solver(
                problem.a, problem.coarse, problem.bcs, tol=problem.tol, patches=patches
            )
        except slod.ConvergenceError:
            return blank
        with solver:
            u = solver.solve(problem.load)
            report = solver.report
            stopped = report.patches == "tiles" and kept_first_pass(solver)
    assert patches in ("auto", report.patches)
    return replace(
        blank,
        error=slod.relative_error(u, reference, problem.kappa, A=problem.A),
        region_error=max(errors_in_regions(u, reference, problem)),
        estimate=report.error_estimate,
        warned=any(issubclass(warning.category, slod.AccuracyWarning) for warning in caught),
        iterates=report.iterates,
        oversampling=None if report.oversampling is None else report.oversampling.max(),
        stopped=stopped,
    )


def summarise(outcomes: list[Outcome]) -> None:
    silent = [o for o in outcomes if not o.objected]
    say("| Problems | Number | Median error | Largest | Worst material | ℓ above 2 | Iterated |")
    say("|---" * 7 + "|")
    for group in sorted({name for outcome in silent for name in outcome.groups}, key=str.lower):
        chosen = [outcome for outcome in silent if group in outcome.groups]
        errors = [outcome.error for outcome in chosen]
        worst = max(outcome.region_error for outcome in chosen)
        grown = sum(outcome.oversampling > 2 for outcome in chosen)
        iterated = sum(outcome.iterates for outcome in chosen)
        figures = f"{np.median(errors):.1e} | {max(errors):.1e} | {worst:.1e}"
        say(f"| {group} | {len(chosen)} | {figures} | {grown} | {iterated} |")
    by_default = [o.by_default for o in outcomes if o.by_default]
    lists = {
        "Missed in silence": [o for o in silent if o.misses],
        "Missed with a warning": [o for o in outcomes if o.warned and o.misses],
        "Warned without need": [o for o in outcomes if o.warned and not o.misses],
        "Refused": [o for o in outcomes if np.isnan(o.error)],
        "Of those, the default missed in silence": [
            o for o in by_default if o.misses and not o.objected
        ],
        "Of those, the default warned or refused": [o for o in by_default if o.objected],
    }
    for name, found in lists.items():
        say(f"{name}: {len(found)} {[o.seed for o in found] or ''}")
    ratios = [o.error / o.estimate for o in silent if o.error > 1e-9] or [np.nan]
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


if __name__ == "__main__":
    main()
