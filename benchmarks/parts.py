"""The processes that each part of the benchmarks consists of."""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import comparisons
from comparisons import THRESHOLD
from records import Records, solutions_file

HERE = Path(__file__).resolve().parent
AGAINST_PEERS = (
    *("pixels", "marmousi", "marmousi_q3", "uniform", "inclusions", "pml", "unstructured"),
    *("elastic", "maxwell", "periodic_3d", "rough_3d", "elastic_3d", "maxwell_3d"),
)
PARTS = (
    *AGAINST_PEERS,
    *("elements", "lod", "growth", "repeats", "ranks", "iterations", "high_order"),
    *("routes", "sweeps", "cubes", "large_cubes"),
)
#: The cases of the part "routes": all that MUMPS can factor.
ROUTE_CASES = (*AGAINST_PEERS, "growth")
#: These parts have the Schur complement as a further peer. Those depend on the velocity model.
SURVEYS = ("marmousi", "marmousi_q3")
SEISMIC = (*SURVEYS, "elements", "ranks", "repeats", "routes", "sweeps")
#: The problem, the solver and the ranks of each run of the part "sweeps". Each peer needs the data
#: of the first run on its problem.
SWEEP_RUNS = (
    *(("pixels", solver, 1) for solver in ("slod", "MUMPS", "projection", "one_solver")),
    ("pixels", "slod", 2),
    *(("pixels_one_source", solver, 1) for solver in ("slod", "projection")),
    *(("marmousi_q3", solver, 1) for solver in ("slod", "MUMPS", "one_solver")),
    ("marmousi_q3", "slod", 2),
    ("pixels", "slod_more_values", 1),
    ("pixels_small", "slod", 1),
    *(("maxwell_3d", solver, 1) for solver in ("slod", "MUMPS")),
)
#: Below this threshold, single precision decides the error of the compressed peer.
LEAST_THRESHOLD = 1e-7
#: For the cubes of each size, a `memory_limit` with room for the blocks' factors, but not for the
#: correctors.
LIMITS = {64: 1.4e9, 96: 3.7e9, 128: 7.4e9, 160: 14e9}
#: The same for elastic and electromagnetic waves, on so many cells along each side.
VECTOR_CELLS, VECTOR_LIMIT = 40, 6e9
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def run_script(script: str, *arguments: object, ranks: int = 1) -> dict:
    command = [sys.executable, str(HERE / script), *map(str, arguments)]
    if ranks > 1:
        command = ["mpiexec", "-n", str(ranks), *command]
    began = time.perf_counter()
    # MPICH otherwise spins while it waits, which stalls more ranks than there are cores.
    spin = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"} if ranks > (os.cpu_count() or 1) else {}
    done = subprocess.run(
        command, env=os.environ | ONE_THREAD | spin, stdout=subprocess.PIPE, check=True
    )
    print(*arguments[:2], f"on {ranks}: {time.perf_counter() - began:.0f} s", file=sys.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def fastest_peer(measure: Callable[..., dict], threshold: float = THRESHOLD) -> dict:
    """Run the compressed peer, and halve its threshold until all its errors are small enough."""
    while True:
        figures = measure("--threshold", threshold)
        errors = [value for name, value in figures.items() if name.endswith("error")]
        if max(errors, default=0) <= comparisons.ERROR or threshold < LEAST_THRESHOLD:
            return figures
        threshold /= 2


class Runner:
    """Runs parts with the options of the command line, and records their figures."""

    def __init__(self, args: argparse.Namespace, work: Path, records: Records) -> None:
        self._args, self._work, self._records = args, work, records

    def setting(self, part: str) -> dict:
        model = "Marmousi" if self._args.velocity else "layered model"
        return {"scale": self._args.scale} | ({"model": model} if part in SEISMIC else {})

    def has_solutions(self, problem: str) -> bool:
        return solutions_file(self._work, problem, self._args.scale, self._args.velocity).exists()

    def run(self, part: str) -> None:
        if self._args.only and part in ("elements", "high_order"):
            return
        if part in AGAINST_PEERS:
            figures = self._against_peers(part)
        elif part in ("iterations", "high_order"):
            figures = [(part, run_script("others.py", part, self._args.scale))]
        elif part == "elements":
            figures = [(part, self._measure("marmousi_q4", "elements"))]
        else:
            figures = getattr(self, f"_{part}")()
        for name, measured in figures:
            self._records.add(part, name, self.setting(part), measured)

    def _common_flags(self, scale: float = 1) -> list:
        flags = ["--scale", self._args.scale * scale]
        if self._args.quick:
            flags.append("--quick")
        if self._args.velocity:
            flags += ["--velocity", self._args.velocity]
        return flags

    def _measure(self, *arguments: object, scale: float = 1, ranks: int = 1) -> dict:
        flags = ["--work", self._work, *self._common_flags(scale)]
        if self._args.fixed_H:
            flags.append("--fixed-H")
        return run_script("measure.py", *arguments, *flags, ranks=ranks)

    def _offline(
        self, problem: str, *flags: str, scale: float = 1, ranks: int = 1, **options: object
    ) -> dict:
        arguments = problem, "slod", "--offline-only", "--options", json.dumps(options)
        return self._measure(*arguments, *flags, scale=scale, ranks=ranks)

    def _reused(self, problem: str) -> dict:
        """Return the serial figures of a problem, from its own part if that ran with the same H."""
        stored = self._records.find(problem, "slod", self.setting(problem))
        if stored and stored.get("default H") == (not self._args.fixed_H):
            return stored
        return self._offline(problem)

    def _against_peers(self, part: str):
        solvers = ["MUMPS", *["Schur"] * (part in SURVEYS)]
        solvers += [*["PARDISO"] * (part in self._args.pardiso), "slod"]
        for solver in [self._args.only] if self._args.only else solvers:
            yield solver, self._measure(part, solver)
        if part in comparisons.IN_3D and not self._args.only:
            yield "compressed", fastest_peer(partial(self._measure, part, "compressed"))

    def _lod(self):
        """Compare the methods on one coarse mesh, which is the paper's."""
        if not self.has_solutions("uniform"):
            self._measure("uniform", "MUMPS")
        yield "SLOD", self._offline("uniform", "--fixed-H", patches="tiles")
        figures = self._offline("uniform", "--fixed-H", patches="cells", oversampling=2)
        yield 'SLOD, `patches="cells"`', figures
        for order in range(4, 8):
            figures = self._offline("uniform", "--fixed-H", method="lod", oversampling=order)
            if figures["source error"] <= 1e-3:
                break
        yield "LOD", figures

    def _growth(self):
        for size, scale in (("small", 0.1**0.5), ("large", 1)):
            yield size, self._offline("growth", scale=scale)

    def _repeats(self):
        """Alternate the offline phases, so that a slow spell of a shared host hits all alike."""
        solvers = {"MUMPS": ("MUMPS", 1), "slod": ("slod", 1), "two ranks": ("slod", 2)}
        for problem in ("marmousi", "pixels"):
            times = {name: [] for name in solvers}
            for _ in range(1 if self._args.quick else 3):
                for name, (solver, n) in solvers.items():
                    figures = self._measure(problem, solver, "--offline-only", ranks=n)
                    times[name].append(figures["offline"])
            yield problem, times

    def _routes(self):
        """Measure the default, the route that it did not take, and the two direct solvers."""

        def build(problem: str, solver: str) -> dict:
            return run_script("routes.py", problem, solver, *self._common_flags())

        for problem in self._args.cases:
            figures = {
                "plain": build(problem, "plain"),
                "default": build(problem, "default"),
                "MUMPS": self._measure(problem, "MUMPS", "--offline-only"),
            }
            if figures["default"]["patches"] == "whole":
                figures["whole"] = figures["default"]
                figures["SLOD"] = build(problem, "tiles")
            else:
                figures["whole"] = build(problem, "whole")
                figures["SLOD"] = figures["default"]
            yield problem, figures

    def _sweeps(self):
        for problem, solver, ranks in SWEEP_RUNS:
            if not self._args.only or solver.startswith("slod"):
                flags = ["--work", self._work, *self._common_flags()]
                figures = run_script("sweeps.py", problem, solver, *flags, ranks=ranks)
                yield f"{problem} {solver} {ranks}", figures

    def _cube(self, cells: int, solver: str, *flags: object, ranks: int = 1) -> dict:
        scaled = 4 * max(round(cells * self._args.scale / 4), 2)
        flags = (*flags, "--work", self._work, *["--quick"] * self._args.quick)
        return run_script("cubes.py", scaled, solver, *flags, ranks=ranks)

    def _peer_on_cube(self, cells: int, solver: str, *flags: object) -> dict:
        # The error grows with the cube, so a larger one starts lower.
        threshold = THRESHOLD * min(64 / cells, 1) ** 2
        return fastest_peer(partial(self._cube, cells, solver, *flags), threshold)

    def _cubes(self):
        for cells in (64, 96):
            limit = "--memory-limit", LIMITS[cells]
            yield f"{cells} compressed", self._peer_on_cube(cells, "compressed")
            yield f"{cells} slod", self._cube(cells, "slod", *limit, "--extra", "storage")
            yield f"{cells} no limit", self._cube(cells, "slod", "--extra", "storage")
        halved = "--memory-limit", LIMITS[96] / 2
        yield "96 two ranks", self._cube(96, "slod", *halved, ranks=2)
        yield "64 loop", self._peer_on_cube(64, "loop")
        yield "64 sweep", self._cube(64, "sweep")

    def _large_cubes(self):
        yield "128 compressed", self._peer_on_cube(128, "compressed")
        yield "128 slod", self._cube(128, "slod", "--memory-limit", LIMITS[128])
        yield (
            "160 slod",
            self._cube(160, "slod", "--memory-limit", LIMITS[160], "--extra", "residual"),
        )
        for equation in ("solid", "dielectric"):
            flags = "--equation", equation
            yield f"{equation} compressed", self._peer_on_cube(VECTOR_CELLS, "compressed", *flags)
            flags += ("--memory-limit", VECTOR_LIMIT, "--oversampling", 2)
            yield f"{equation} slod", self._cube(VECTOR_CELLS, "slod", *flags)

    def _ranks(self):
        cores = os.cpu_count() or 1
        yield "marmousi 1", self._reused("marmousi") | {"timed": True}
        # More ranks than cores give only counts.
        for n in self._args.ranks:
            yield f"marmousi {n}", self._offline("marmousi", ranks=n) | {"timed": n <= cores}
