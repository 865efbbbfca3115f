"""Fit the weights of the cost model in `slod_fenicsx/costs/work.py`, and say how well it does.

Each symmetric large random problem is factored directly, and gets one pass on tiles. Each time is
one equation: the counted work, times the weights, is the time in operations of a large matrix
product. The weights minimise the relative misfit. Keep the machine otherwise idle.
"""

import argparse
import json
import time
from dataclasses import asdict, fields
from functools import partial
from pathlib import Path

from mpi4py import MPI  # noqa: F401  DOLFINx needs MPI started first.

import numpy as np
from large_problems import large_problem
from scipy.optimize import nnls

import slod_fenicsx as slod
from slod_fenicsx.control.context import Context
from slod_fenicsx.costs.factors import mumps_work
from slod_fenicsx.costs.work import WEIGHTS, Work
from slod_fenicsx.engines.direct import Compressed, DirectEngine
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.problem.parameter import Parameter
from slod_fenicsx.settings import Settings
from slod_fenicsx.slod.basis.families import Tiles
from slod_fenicsx.slod.fine.scope import obstacle_to_slod
from slod_fenicsx.slod.offline import steps
from slod_fenicsx.slod.offline.costs import CostModel, Traits
from slod_fenicsx.slod.offline.estimate import estimate_error
from slod_fenicsx.slod.offline.passes import Passes
from slod_fenicsx.slod.offline.policy import Effort
from slod_fenicsx.slod.offline.traversal import Known
from slod_fenicsx.support.errors import SingularError
from slod_fenicsx.support.parallel import one_blas_thread
from slod_fenicsx.support.progress import Progress

#: A pass that is expected to take more than so many times the direct route is not run.
LONGEST = 6.0
NAMES = [field.name for field in fields(Work)]


def timed(work):
    """Return the result of a function, and the seconds that it took."""
    start = time.process_time()
    result = work()
    return result, time.process_time() - start


def operations_per_second() -> float:
    """Return the best rate of a real matrix product."""
    matrix = np.ones((1000, 1000))
    return 2e9 / min(timed(lambda: matrix @ matrix)[1] for _ in range(5))


def measure(a, bcs, H, order: int) -> dict[str, tuple[Work, float]]:
    """Return the work and the seconds of the direct route, and of the two halves of a pass."""
    problem = Problem(a, bcs)
    if obstacle_to_slod(problem):
        return {}
    settings = Settings()
    progress = Progress(problem.comm, verbose=False)
    coarse = None if H is None else slod.CoarseMesh.boxes(problem.mesh, H)
    context = Context(Parameter(problem), coarse, settings)
    job = context.job
    model = CostModel(problem, job.graph)
    effort = Passes(job).goal.first if order == 2 else Effort(Tiles(), order)
    plan = steps.make_plan(job, effort, np.full(job.coarse.num_cells, order))
    steps.assemble(job, plan)  # Compiles the form of the sources.
    blocks, assembly_seconds = timed(lambda: steps.assemble(job, plan))
    if not blocks.symmetric:
        return {}
    cost = model.of_pass(effort, plan.patches, Traits.of(blocks))
    compressed = Compressed.applies(context)
    direct = mumps_work(context.counts, context.factors, compressed)
    factor = partial(DirectEngine, context.matrices, settings, progress, compressed)
    times = {
        "direct": (direct, timed(factor)[1]),
        "assembly": (cost.assembly, assembly_seconds),
    }

    def solve() -> None:
        built = steps.solve(job, plan, blocks, Known())
        estimate_error(built.operator, strict=False, probed=built.probed)

    if cost.basis.operations < LONGEST * direct.operations:
        times["basis"] = (cost.basis, timed(solve)[1])
    return times


def fit(records: list[dict]) -> None:
    """Print the best weights, and the predicted over the measured time with each set of them."""
    counts = np.array([[record["work"][name] for name in NAMES] for record in records])
    relative = counts / np.array([record["operations"] for record in records])[:, None]
    scale = np.maximum(relative.max(axis=0), 1e-300)
    best = nnls(relative / scale, np.ones(len(records)))[0] / scale
    print("\n".join(f"{name}={weight:.2g}," for name, weight in zip(NAMES, best, strict=True)))
    parts = np.array([record["part"] for record in records])
    for title, weights in ("present", list(asdict(WEIGHTS).values())), ("best", best):
        for part in np.unique(parts):
            quantiles = np.quantile((relative @ weights)[parts == part], [0, 0.1, 0.5, 0.9, 1])
            print(f"{title} weights, {part}: least, 10%, median, 90%, most", quantiles.round(2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first seed; default: 1000")
    parser.add_argument("--count", type=int, default=60, help="default: 60")
    parser.add_argument("--output", type=Path, default=Path("output"), help="default: output")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    records = []
    with one_blas_thread():
        rate = operations_per_second()
        print(f"Matrix products run at {rate / 1e9:.0f} GFlop/s.")
        for seed in range(args.first, args.first + args.count):
            problem = large_problem(seed)
            try:
                times = measure(problem.a, problem.bcs, problem.H, 3 if seed % 5 == 0 else 2)
            except (SingularError, MemoryError) as error:
                print(f"Seed {seed} is left out: {error}")
                continue
            for part, (work, seconds) in times.items():
                record = {"seed": seed, "part": part, "operations": seconds * rate}
                records.append(record | {"work": asdict(work)})
            (args.output / "calibration.json").write_text(json.dumps(records, default=float))
    fit(records)


if __name__ == "__main__":
    main()
