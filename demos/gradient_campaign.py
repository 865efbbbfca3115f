"""The fields and the derivatives of random sweeps, each against direct solves.

The sweeps are those of `sweep_campaign.py`. Each form gets a term that is linear in a cellwise m:
a change of the mass, or of the stiffness. Each sweep runs on tiles, and under the default settings.
It is asked for a whole spectrum, and checked at its highest peak and at some random values. Under
MPI the ranks share out the problems.
"""

import warnings
from dataclasses import dataclass

from fixtures.common import attempt_seeds, say
from fixtures.fine_sweep import FineSweep
from fixtures.random_sweeps import RandomSweep, random_sweep

import numpy as np
import ufl
from dolfinx import fem

import slod_fenicsx as slod

#: The number of problems.
SIZES = {"small": 2, "quick": 10, "full": 50}
#: The spectrum is drawn at so many values, and so many random ones are checked.
SPECTRUM, RANDOM = 21, 4
#: What is checked, with the multiple of `tol` that it may be off by.
ALLOWED = {"fields": 2, "J": 3, "J.H": 3}
ROUTES = ("tiles", "auto")


@dataclass(frozen=True)
class Outcome:
    """What became of one sweep.

    `ratios` has each error over what `tol` allows, by route and kind; NaN after a warning.
    """

    seed: int
    groups: list[str]
    ratios: dict[tuple[str, str], float]


def term_of(problem: RandomSweep, m: object, u: object, v: object, seed: int) -> ufl.Form:
    """Return the term with m, for any functions u and v."""
    V = problem.a.arguments()[0].ufl_function_space()
    dx = ufl.dx(degree=2 * V.ufl_element().embedded_superdegree)
    if seed % 2:
        return ufl.inner(problem.omega * problem.omega * m * u, v) * dx
    derivative = ufl.curl if problem.equation == "electromagnetic" else ufl.grad
    return ufl.inner(m * derivative(u), derivative(v)) * dx


def exact_results(problem, values, change, residual, seed):
    """Return the fields of the first load, J times a change, and Jᴴ times a residual."""
    fine = FineSweep(problem.a, problem.omega, problem.bcs)
    v, u = problem.a.arguments()
    of_change = FineSweep(term_of(problem, change, u, v, seed), problem.omega)
    field, adjoint = fem.Function(fine.V), fem.Function(fine.V)
    q = ufl.conj(ufl.TestFunction(change.function_space))
    correlation = fem.form(term_of(problem, q, field, adjoint, seed))
    n, m = residual.shape[1:3]
    fields = []
    products = []
    gradient = np.zeros(len(change.x.array), dtype=complex)
    for value, at_value in zip(values, residual, strict=True):
        U = fine.fields(value, problem.sources, problem.g)
        Y = fine.adjoint_fields(value, problem.receivers)
        fields.append(U[:, 0])
        by_points = -(U.T @ (of_change.matrix(value).T @ Y)).reshape(n, -1, m, Y.shape[1] // m)
        products.append(by_points.swapaxes(1, 2))
        weights = at_value.reshape(products[-1].shape).swapaxes(1, 2).reshape(U.shape[1], -1)
        with fine.at(value):
            for of_shot, partner in zip(U.T, weights.conj() @ Y.T, strict=True):
                field.x.array[:] = of_shot
                adjoint.x.array[:] = partner.conj()
                gradient -= fem.assemble_vector(correlation).array
    return np.array(fields), np.ravel(products), gradient.conj()


def attempt(seed: int) -> Outcome:
    problem = random_sweep(seed)
    rng = np.random.default_rng(seed)
    v, u = problem.a.arguments()
    m = fem.Function(fem.functionspace(problem.coarse.mesh, ("DG", 0)))
    change = m.copy()
    change.x.array[:] = rng.normal(size=len(m.x.array))
    a = problem.a + term_of(problem, m, u, v, seed)
    arguments = problem.band, problem.sources, problem.receivers, problem.coarse, problem.bcs
    ratios = {}
    for route in ROUTES:
        with warnings.catch_warnings(record=True, action="always") as caught:
            sweep = slod.Sweep(a, problem.omega, *arguments, problem.tol, patches=route)
            grid = np.linspace(*problem.band, SPECTRUM)
            data = sweep(grid)
            if route == ROUTES[0]:
                peak = grid[np.nanargmax(np.linalg.norm(data.reshape(SPECTRUM, -1), axis=1))]
                values = np.array([*rng.uniform(*problem.band, RANDOM), peak, *problem.line])
                values = values.clip(*problem.band)
                residual = rng.normal(size=(len(values), *data.shape[1:], 2)).view(complex)[..., 0]
                exact = exact_results(problem, values, change, residual, seed)
            is_of_points = data.ndim > 3 and isinstance(problem.sources, np.ndarray)
            asked = np.append(values, grid)
            # Weights of zero would let the sweep skip the rest of the spectrum.
            weights = np.append(residual, np.full(data.size, 1e-30))
            J = sweep.jacobian(m, asked)
            for kind, expected in zip(ALLOWED, exact, strict=True):
                caught.clear()
                if kind == "fields":
                    fields = sweep.fields(asked, (0, 0) if is_of_points else 0)
                    found = np.array([each.x.array for each in fields])
                else:
                    found = J @ change.x.array if kind == "J" else J.H @ weights
                errors = np.linalg.norm(found[: len(expected)] - expected, axis=-1)
                sizes = np.maximum(np.linalg.norm(expected, axis=-1), 1e-300)
                is_silent = not any(issubclass(w.category, slod.AccuracyWarning) for w in caught)
                ratio = np.max(errors / sizes) / (ALLOWED[kind] * problem.tol)
                ratios[route, kind] = ratio if is_silent else np.nan
        assert route == "auto" or (sweep.report.nodes > 0 and sweep.report.direct_solves == 0)
    named = ("PML", "tol", "Dirichlet values", "narrow line", "faint receivers", "resonator")
    groups = ["all", problem.equation, *(name for name in named if name in problem.features)]
    return Outcome(seed, groups + ["3D"] * (problem.features["dim"] == 3), ratios)


def summarise(outcomes: list[Outcome]) -> None:
    keys = list(outcomes[0].ratios)
    say("The largest error, over what tol allows:")
    say("| Sweeps | Number | " + " | ".join(f"{kind}, {route}" for route, kind in keys) + " |")
    say("|---" * (2 + len(keys)) + "|")
    for group in sorted({name for outcome in outcomes for name in outcome.groups}, key=str.lower):
        chosen = [outcome for outcome in outcomes if group in outcome.groups]
        largest = [np.nanmax([0, *(outcome.ratios[key] for outcome in chosen)]) for key in keys]
        say(f"| {group} | {len(chosen)} | " + " | ".join(f"{x:.2g}" for x in largest) + " |")
    silent = [each.seed for each in outcomes if any(x > 1 for x in each.ratios.values())]
    say(f"Above tol in silence: {len(silent)} {silent or ''}")
    warned = [each.seed for each in outcomes if np.isnan(list(each.ratios.values())).any()]
    say(f"With a warning: {len(warned)} {warned or ''}")


def main(argv=None):
    outcomes = attempt_seeds(attempt, __doc__, SIZES, argv)
    summarise(outcomes)
    return outcomes


if __name__ == "__main__":
    main()
