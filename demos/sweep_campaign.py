"""Random sweeps on tiles, each against direct solves at random values and at its peaks.

Beside all that the campaign of single solves varies, they have cavities with Q up to a million,
resonant inclusions, dispersive media, narrow lines, faint receivers, loads that hold the frequency,
and Dirichlet values. The peaks are the highest of the sweep's own spectrum, and the real parts of
eigenvalues that are found from the fine problem alone.
Under MPI the ranks share out the problems.
"""

import contextlib
import warnings
from dataclasses import dataclass

from fixtures.common import attempt_seeds, say
from fixtures.fine_sweep import FineSweep
from fixtures.random_sweeps import RandomSweep, random_sweep

import numpy as np

import slod_fenicsx as slod

#: The number of problems.
SIZES = {"small": 2, "quick": 20, "full": 200}
#: The spectrum is drawn at so many values.
SPECTRUM = 41
#: So many random values are checked, so many of its peaks, and so many eigenvalues.
RANDOM, PEAKS, EIGENVALUES = 4, 2, 3
#: A single source or receiver may have this multiple of the tolerance.
SINGLE = 10


@dataclass(frozen=True)
class Outcome:
    """What became of one sweep.

    `silent` is its largest error, over what `tol` allows, at values of which it did not warn.
    """

    seed: int
    groups: list[str]
    nodes: int
    silent: float
    warned: int
    checked: int


def norms(data: np.ndarray) -> np.ndarray:
    """Return the norm of all data at a value, that for each source, and that for each receiver."""
    moduli = np.linalg.norm(data.reshape(*data.shape[:2], -1), axis=2)
    return np.hstack([np.linalg.norm(moduli, axis=axis) for axis in (None, 1, 0)])


def values_to_check(
    problem: RandomSweep, fine: FineSweep, grid: np.ndarray, spectrum: np.ndarray, seed: int
) -> np.ndarray:
    low, high = problem.band
    rng = np.random.default_rng(seed)
    is_peak = (spectrum[1:-1] > spectrum[:-2]) & (spectrum[1:-1] > spectrum[2:])
    peaks = 1 + np.flatnonzero(is_peak)
    peaks = grid[peaks[np.argsort(-spectrum[peaks])[:PEAKS]]]
    starts = [*peaks, *rng.uniform(low, high, EIGENVALUES)]
    eigenvalues = []
    for start in starts:
        # Off the real axis a narrow line overflows, which SuperLU calls singular.
        with contextlib.suppress(RuntimeError), np.errstate(all="ignore"):
            eigenvalues.append(fine.resonance_near(start, steps=3).real)
    values = np.concatenate([rng.uniform(low, high, RANDOM), peaks, eigenvalues, problem.line])
    return values[(values >= low) & (values <= high)]


def attempt(seed: int) -> Outcome:
    problem = random_sweep(seed)
    features = problem.features
    named = (
        "PML",
        "mean flow",
        "metal",
        "tol",
        "Dirichlet values",
        "narrow line",
        "faint receivers",
    )
    groups = ["all", problem.equation, *(name for name in named if name in features)]
    groups += ["3D"] * (features["dim"] == 3)
    groups += [features["resonator"]] if "resonator" in features else []
    groups += ["loads with the frequency"] * ("waves" in features.values())
    survey = problem.sources, problem.receivers
    fine = FineSweep(problem.a, problem.omega, problem.bcs)
    with warnings.catch_warnings(record=True, action="always") as caught:
        sweep = slod.Sweep(
            problem.a,
            problem.omega,
            problem.band,
            *survey,
            problem.coarse,
            problem.bcs,
            problem.tol,
            patches="tiles",
        )
        grid = np.linspace(*problem.band, SPECTRUM)
        on_grid = np.array([norms(data) for data in sweep(grid)])
        near_zero = np.maximum(np.nanmedian(on_grid, axis=0) / 100, 1e-300)
        ratios = []
        values = values_to_check(problem, fine, grid, on_grid[:, 0], seed)
        for value in values:
            caught.clear()
            data = sweep([value])[0]
            if not any(issubclass(each.category, slod.AccuracyWarning) for each in caught):
                exact = fine.survey(value, *survey, problem.g)
                errors = norms(data - exact) / np.maximum(norms(exact), near_zero) / problem.tol
                ratios.append(max(errors[0], errors[1:].max() / SINGLE))
    report = sweep.report
    assert report.patches == "tiles"
    assert report.direct_solves == 0
    silent = max(ratios, default=0.0)
    return Outcome(seed, groups, report.nodes, silent, len(values) - len(ratios), len(values))


def summarise(outcomes: list[Outcome]) -> None:
    say(
        "| Sweeps | Number | Median nodes | Most nodes | Largest error / allowed | With a warning |"
    )
    say("|---" * 6 + "|")
    for group in sorted({name for outcome in outcomes for name in outcome.groups}, key=str.lower):
        chosen = [outcome for outcome in outcomes if group in outcome.groups]
        nodes = [outcome.nodes for outcome in chosen]
        largest = max(outcome.silent for outcome in chosen)
        warned = sum(outcome.warned > 0 for outcome in chosen)
        figures = f"{np.median(nodes):.0f} | {max(nodes)} | {largest:.2g} | {warned}"
        say(f"| {group} | {len(chosen)} | {figures} |")
    say(f"Values checked: {sum(outcome.checked for outcome in outcomes)}")
    silent = [outcome.seed for outcome in outcomes if not outcome.silent <= 1]
    say(f"Above tol in silence: {len(silent)} {silent or ''}")
    warned = [outcome.seed for outcome in outcomes if outcome.warned]
    say(f"With a warning: {len(warned)} {warned or ''}")


def main(argv=None):
    outcomes = attempt_seeds(attempt, __doc__, SIZES, argv)
    summarise(outcomes)
    return outcomes


if __name__ == "__main__":
    main()
