"""Measure a peer. One factorisation serves all the figures of a problem."""

from collections.abc import Callable

from mpi4py import MPI  # noqa: F401  DOLFINx needs MPI started first.

import adjoint
import inputs
import numpy as np
import peers
import schur
from clock import Clock, peak_bytes
from dolfinx import fem
from problems import Problem


def run_schur(problem: Problem, clock: Clock) -> tuple[dict, dict]:
    """Return the figures and the data of a survey by the Schur complement."""
    case, form = problem.case, fem.form(problem.case.a)
    points = [inputs.columns(case, x) for x in problem.survey]
    data, seconds, _ = clock(lambda: schur.survey(form, case.bcs, *points))
    return {"job": seconds, "memory": peak_bytes()}, {"survey": data}


def run_direct(problem: Problem, clock: Clock, name: str, **options: float) -> tuple[dict, dict]:
    """Return the figures and the solutions. Loads and receivers are assembled off the clock."""
    case, form = problem.case, fem.form(problem.case.a)
    peer, seconds, _ = clock(lambda: peers.PEERS[name](form, case.bcs, **options))
    figures, solutions = {"offline": seconds, "memory": peak_bytes()}, {}
    figures["rough memory"], free = figures["memory"], inputs.free(case)
    if problem.source is not None:
        solutions["source"] = peer.solve((free * inputs.source(problem).array)[:, None]).T
    if problem.loads:
        loads = np.array([free * b.array for b in inputs.rough_loads(case, problem.loads)]).T
        x, figures["load"], _ = clock(lambda: peer.solve(loads[:, :1]), at_least=2)
        solutions["load"] = x.T
    if problem.loads > 1:
        x, seconds, _ = clock(lambda: peer.solve(loads))
        figures["loads"], solutions["loads"] = seconds / problem.loads, x.T[7::8].copy()
    variants = peer.variants()
    for suffix, solve in variants.items():
        times = _points(problem, clock, solve, solutions)
        if "survey" in times:
            times["job"] = figures["offline"] + len(problem.survey[0]) * times["survey"]
        figures |= {measure + suffix: seconds for measure, seconds in times.items()}
    if problem.gradients and name == "MUMPS":
        fastest = min(variants, key=lambda suffix: figures["survey" + suffix])
        _gradients(problem, variants[fastest], figures, solutions)
    return figures, solutions


def _points(problem: Problem, clock: Clock, solve: Callable, solutions: dict) -> dict:
    """Return the seconds per point source, and note the solutions."""
    case, times = problem.case, {}
    if problem.survey is not None:
        points = [inputs.columns(case, x) for x in problem.survey]
        solutions["survey"], seconds, _ = clock(lambda: peers.survey(solve, *points))
        times["survey"] = seconds / len(problem.survey[0])
    if problem.shots is not None:
        shots = inputs.columns(case, problem.shots)
        fields, seconds, _ = clock(lambda: [inputs.function(case, x) for x in solve(shots).T])
        times["fields"] = seconds / len(fields)
        solutions["fields"] = np.array([u.x.array for u in fields[::8]])
    return times


def _gradients(problem: Problem, solve: Callable, figures: dict, solutions: dict) -> None:
    """Add block after block, and read the clock and the sums at each number of sources."""
    case, observed, once = problem.case, inputs.observed(problem), Clock(1)
    sources, receivers = (inputs.columns(case, x) for x in (problem.inversion, problem.survey[1]))
    misfit, seconds, done = adjoint.Misfit(case, solve, receivers), figures["offline"], 0
    for count in problem.gradients:
        for block in peers.blocks(done, count):
            seconds += once(lambda b=block: misfit.add(sources[:, b], observed[b])).best
        figures[f"gradient {count}"], done = seconds, count
        figures[f"correlation {count}"] = misfit.correlating
        solutions[f"gradient {count}"] = misfit.gradient.copy()
        solutions[f"misfit {count}"] = misfit.value
