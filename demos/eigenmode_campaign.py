"""Random small problems, whose eigenmodes are compared with all eigenvalues of a dense solver.

They have scalar, elastic and electromagnetic waves in 2D and 3D; symmetric media, whose eigenvalues
are multiple, and random ones; loss down to 1e-10; open sides; a mean flow; and resonators whose
pole may lie in the band. Half ask for a band, and half for the values nearest to a target. Under
MPI the ranks share out the problems.
"""

import warnings
from dataclasses import dataclass

from fixtures.common import attempt_seeds, say
from fixtures.random_modes import random_modes

import numpy as np
import scipy.optimize

import slod_fenicsx as slod

#: The number of problems.
SIZES = {"small": 2, "quick": 30, "full": 400}
#: Quality factors count up to this.
HIGHEST_QUALITY = 1e10


@dataclass(frozen=True)
class Outcome:
    """The numbers of values, and the largest relative errors of one and of a quality factor."""

    seed: int
    groups: list[str]
    found: int
    exact: int
    error: float
    error_of_quality: float
    warned: bool


def attempt(seed: int) -> Outcome:
    problem = random_modes(seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found, _ = slod.eigenmodes(problem.a, problem.omega, bcs=problem.bcs, **problem.where)
    exact = problem.exact
    rows, columns = scipy.optimize.linear_sum_assignment(np.abs(found[:, None] - exact))
    errors = found[rows] - exact[columns]
    decays = np.abs(exact[columns].imag)
    decays[decays < np.abs(exact[columns]) / (2 * HIGHEST_QUALITY)] = np.inf
    error = np.abs(errors / exact[columns]).max(initial=0)
    of_quality = np.abs(errors.imag / decays).max(initial=0)
    return Outcome(seed, problem.groups, len(found), len(exact), error, of_quality, bool(caught))


def summarise(outcomes: list[Outcome]) -> None:
    say(
        "| Problems | Number | Eigenvalues | Missed or extra | Largest error | Largest error of Q |"
    )
    say("|---" * 6 + "|")
    for group in sorted({name for outcome in outcomes for name in outcome.groups}, key=str.lower):
        chosen = [outcome for outcome in outcomes if group in outcome.groups]
        count = sum(outcome.exact for outcome in chosen)
        wrong = sum(abs(outcome.found - outcome.exact) for outcome in chosen)
        error = max(outcome.error for outcome in chosen)
        of_quality = max(outcome.error_of_quality for outcome in chosen)
        say(f"| {group} | {len(chosen)} | {count:,} | {wrong} | {error:.0e} | {of_quality:.0e} |")
    wrong = [
        outcome.seed
        for outcome in outcomes
        if outcome.found != outcome.exact or outcome.error > 1e-8 or outcome.error_of_quality > 0.01
    ]
    say(f"Wrong: {len(wrong)} {wrong or ''}")
    warned = [outcome.seed for outcome in outcomes if outcome.warned]
    say(f"With a warning: {len(warned)} {warned or ''}")


def main(argv=None):
    outcomes = attempt_seeds(attempt, __doc__, SIZES, argv)
    summarise(outcomes)
    return outcomes


if __name__ == "__main__":
    main()
