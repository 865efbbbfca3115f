"""Compare sweeps and scattering matrices under default settings with refactoring by MUMPS.

`make bench-sweeps` calls this. Keep the machine otherwise idle. The peer assembles each term once,
and a PML at each value. It factors as LDLᵀ with the analysis kept, and solves for the fewer loads,
as sparse right-hand sides. It is timed on a few of the values, and the mean of all but the first
stands for the others. Forms are compiled beforehand. Where our ratio is above 1.2, each side gets
the better of two times.

The error of a sweep is against the peer at those values. That of S is against `patches="whole"`,
since the peer's condition on the ports is only local. The exit status is 1 if one is above `tol`.
"""

import argparse
import gc
import statistics
import sys
import time
import warnings
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401  PETSc needs MPI started first.
from petsc4py import PETSc

import comparisons
import dolfinx
import numpy as np
import peers
import scipy.sparse as sp
import tables
from dolfinx import fem
from sweep_problems import SweepProblem, sweep_problem

import slod_fenicsx as slod
from slod_fenicsx.physics.points import PointValues

#: The peer is timed on so many values, and on more until it has taken so many seconds.
FEWEST_TIMED, SECONDS_TIMED = 3, 1.0
#: A ratio above this is measured again, since one slow spell of the machine could explain it.
DOUBTFUL_RATIO = 1.2
#: The unknowns of the problem that compiles the forms.
TINY = 2000


@dataclass
class Result:
    """The figures of one problem."""

    seed: int
    problem: dict[str, Any]
    peer_seconds: float
    seconds: float
    error: float
    route: str

    @property
    def ratio(self) -> float:
        return self.seconds / self.peer_seconds

    def __str__(self) -> str:
        features = (
            f"{k} {v:.2g}" if isinstance(v, float) else f"{k} {v}" for k, v in self.problem.items()
        )
        times = f"{self.seconds:.2f} s / {self.peer_seconds:.2f} s = {self.ratio:.2f}"
        return f"{self.seed} | {', '.join(features)} | {times} | {self.error:.0e} | {self.route}"


class Refactoring:
    """The peer."""

    def __init__(self, problem: SweepProblem) -> None:
        self._problem = problem
        whole = fem.form(problem.a)
        self._csr = fem.create_matrix(whole, dolfinx.la.BlockMode.expanded)
        self._is_free = np.ones(problem.unknowns, dtype=bool)
        for bc in problem.bcs:
            self._is_free[bc.dof_indices()[0]] = False
        self._terms = []
        for weight, form in problem.terms:
            entries = self._assemble(fem.form(form))
            used = np.flatnonzero(entries) if 2 * np.count_nonzero(entries) < len(entries) else ...
            self._terms.append((weight, used, entries[used].copy()))
        self._layer = problem.layer and fem.form(problem.layer)
        indptr, columns = (
            each.astype(PETSc.IntType) for each in (self._csr.indptr, self._csr.indices)
        )
        rows = np.arange(problem.unknowns).repeat(np.diff(indptr))
        self._identity = np.flatnonzero((rows == columns) & ~self._is_free[rows])
        self._entries = np.zeros(len(columns), dtype=complex)
        self._matrix = PETSc.Mat().createAIJWithArrays(
            (problem.unknowns,) * 2, (indptr, columns, self._entries), comm=PETSc.COMM_SELF
        )
        self._whole = whole
        self._mumps = None
        self._loads = [self._columns(each) for each in (problem.sources, problem.receivers)]

    def _assemble(self, form: fem.Form) -> np.ndarray:
        self._csr.data[:] = 0
        fem.assemble_matrix(self._csr, form, self._problem.bcs, diag=0.0)
        return self._csr.data

    def _columns(self, given: Any) -> sp.csc_array:
        if isinstance(given, np.ndarray):
            columns = PointValues(self._problem.V)(given, "point")
        else:
            columns = np.column_stack([fem.assemble_vector(fem.form(L)).array for L in given])
        return sp.csc_array(sp.diags_array(self._is_free + 0j) @ sp.csc_array(columns))

    def data(self, value: float) -> np.ndarray:
        self._problem.omega.value = value
        self._entries[:] = self._assemble(self._layer) if self._layer else 0
        for weight, used, entries in self._terms:
            self._entries[used] += weight(value) * entries
        self._entries[self._identity] = 1
        self._matrix.stateIncrease()
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        if self._mumps is None:
            self._mumps = peers.Mumps(self._whole, [], self._matrix)
        self._mumps.ksp.pc.setUp()
        sources, receivers = self._loads
        if receivers.shape[1] < sources.shape[1]:
            return peers.survey(self._mumps.solve_sparse, receivers, sources).T
        return peers.survey(self._mumps.solve_sparse, sources, receivers)

    def close(self) -> None:
        self._mumps.ksp.destroy()
        self._matrix.destroy()


def by_peer(problem: SweepProblem) -> tuple[float, dict[int, np.ndarray]]:
    """Return the seconds for all values, and the data at those that were timed, by number."""
    gc.collect()
    clock = [time.perf_counter()]
    peer = Refactoring(problem)
    data = {}
    for number in np.random.default_rng(0).permutation(len(problem.values)):
        data[number] = peer.data(problem.values[number])
        clock.append(time.perf_counter())
        if len(data) >= FEWEST_TIMED and clock[-1] - clock[1] > SECONDS_TIMED:
            break
    peer.close()
    first, *others = np.diff(clock)
    return first + np.mean(others) * (len(problem.values) - 1), data


def by_us(
    problem: SweepProblem, values: np.ndarray, **options: Any
) -> tuple[float, np.ndarray, str]:
    """Return the seconds, the data with a row for each load, and what ran."""
    gc.collect()
    began = time.perf_counter()
    if problem.ports:
        form = problem.a, problem.ports, problem.bcs
        S = slod.scattering_matrix(*form, omega=problem.omega, values=values, **options)
        return time.perf_counter() - began, S, ""
    survey = problem.sources, problem.receivers
    sweep = slod.Sweep(
        problem.a, problem.omega, values[[0, -1]], *survey, bcs=problem.bcs, **options
    )
    data = sweep(values)
    seconds = time.perf_counter() - began
    if data.ndim == 5:
        data = data.swapaxes(2, 3).reshape(len(data), data.shape[1] * data.shape[3], -1)
    return seconds, data, f"{sweep.report.nodes} nodes, {sweep.report.direct_solves} factored"


def compare(seed: int, problem: SweepProblem) -> Result:
    values = problem.values
    peer_seconds, exact = by_peer(problem)
    with warnings.catch_warnings(record=True, action="always") as caught:
        seconds, data, route = by_us(problem, values)
        if seconds > DOUBTFUL_RATIO * peer_seconds:
            peer_seconds = min(peer_seconds, by_peer(problem)[0])
            seconds = min(seconds, by_us(problem, values)[0])
        if problem.ports:
            numbers = sorted(list(exact)[:2])
            _, S, _ = by_us(problem, values[numbers], patches="whole", tol=1e-5)
            error = np.abs(data[numbers] - S).max()
        else:
            error = max(np.linalg.norm(data[n] - d) / np.linalg.norm(d) for n, d in exact.items())
    route += " (warned)" * bool(caught)
    description = problem.description | {"unknowns": problem.unknowns}
    return Result(seed, description, peer_seconds, seconds, error, route)


def warm_up(seed: int) -> None:
    """Compile all forms that either side may need."""
    tiny = sweep_problem(seed, TINY)
    tiny.values = tiny.values[[0, -1]]
    by_peer(tiny)
    with warnings.catch_warnings(action="ignore"):
        by_us(tiny, tiny.values)
        slod.Solver(tiny.a, bcs=tiny.bcs, patches="tiles", oversampling=1).close()


def summary(results: list[Result]) -> str:
    groups: dict[str, list[Result]] = {"all": results}
    for title in ("{dim}D", "{end}"):
        for result in sorted(results, key=lambda each: title.format(**each.problem).lower()):
            groups.setdefault(title.format(**result.problem), []).append(result)
    rows = []
    for title, group in groups.items():
        longer = [result.ratio for result in group if result.peer_seconds > 1]
        median = statistics.median(result.ratio for result in group)
        worst = f"{max(longer):.2f}" if longer else ""
        error = max(result.error for result in group)
        rows.append([title, str(len(group)), f"{median:.2f}", worst, f"{error:.0e}"])
    header = ["Problems", "Count", "Median ratio", "Worst, if the peer takes over 1 s"]
    return tables.table("Default sweeps against refactoring", [*header, "Largest error"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(100), help="default: 0 to 99")
    parser.add_argument("--largest", type=float, default=np.inf, help="the most unknowns")
    args = parser.parse_args()
    results = []
    warm = set()
    for seed in args.seeds:
        problem = sweep_problem(seed, args.largest)
        if problem.a.signature() not in warm:
            warm_up(seed)
            warm.add(problem.a.signature())
        results.append(compare(seed, problem))
        print(results[-1], flush=True)
    print(summary(results))
    if not all(result.error <= comparisons.ERROR for result in results):
        sys.exit(1)


if __name__ == "__main__":
    main()
