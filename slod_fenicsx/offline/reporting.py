"""The report of an offline phase, collected from all ranks. Both functions are collective."""

from typing import Any

from mpi4py import MPI

import numpy as np

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.engines.direct import DirectEngine
from slod_fenicsx.engines.iterated import IteratedEngine
from slod_fenicsx.offline.job import Job
from slod_fenicsx.offline.passes import FIRST_ORDER, Result
from slod_fenicsx.offline.verdict import Verdict
from slod_fenicsx.report import Report
from slod_fenicsx.settings import WHOLE, Settings
from slod_fenicsx.support.arrays import total_bytes
from slod_fenicsx.support.parallel import reduce_all
from slod_fenicsx.support.progress import Progress


def report_on_slod(
    job: Job, result: Result, verdict: Verdict, reason: str, snapshot: list[np.ndarray]
) -> Report:
    """Describe a basis, and the answers that it gives."""
    engine = verdict.engine
    operator = result.basis.operator
    blocks = operator.blocks
    basis = operator.basis
    comm = blocks.comm
    family = result.basis.plan.family
    cells = int(np.count_nonzero(blocks.owner[blocks.block_of] == comm.rank))
    cells_with_halo = int(np.count_nonzero(np.diff(operator.skeleton.start)[blocks.block_of]))
    sigma = np.zeros(len(basis.supports))
    for patch, functions in basis.functions:
        sigma[patch.number] = functions.sigma
    nbytes = total_bytes([operator, *snapshot])
    if isinstance(engine, IteratedEngine):
        nbytes += engine.iteration.nbytes
    counts = (cells, cells_with_halo - cells, result.basis.patches_solved)
    return Report(
        method=family.method,
        patches=family.name,
        local_solver=job.settings.route.name,
        symmetric=blocks.symmetric,
        fine_unknowns=job.problem.unknowns,
        coarse_cells=job.coarse.num_cells,
        coarse_unknowns=basis.size,
        H_kappa=float(job.graph.H.max() * blocks.wavenumbers().max()),
        oversampling=basis.supports.oversampling.copy(),
        sigma=reduce_all(comm, sigma)[basis.supports.patch_of],
        local_error=verdict.estimate.local_error.copy(),
        error_estimate=verdict.estimate.error,
        iterates=isinstance(engine, IteratedEngine),
        stability=result.estimate.stability,
        reason=reason,
        **_of_all_ranks(comm, job.progress, counts, nbytes),
    )


def report_on_direct(
    engine: DirectEngine,
    coarse: CoarseMesh | None,
    settings: Settings,
    progress: Progress,
    reason: str,
    H_kappa: float,
    snapshot: list[np.ndarray],
) -> Report:
    """Describe the direct route as one patch, without localization error."""
    comm = engine.problem.comm
    count = 1 if coarse is None else coarse.num_cells
    nbytes = total_bytes([engine, *snapshot])
    counts = (count if comm.rank == 0 else 0, 0, 0)
    return Report(
        method=settings.method,
        patches=WHOLE,
        local_solver=settings.route.name,
        symmetric=engine.symmetric,
        fine_unknowns=engine.problem.unknowns,
        coarse_cells=count,
        coarse_unknowns=engine.problem.unknowns,
        H_kappa=float(H_kappa),
        oversampling=np.full(count, settings.oversampling or FIRST_ORDER),
        sigma=np.zeros(count),
        local_error=np.full(count, engine.error),
        error_estimate=engine.error,
        stability=1.0,
        reason=reason,
        **_of_all_ranks(comm, progress, counts, nbytes),
    )


def _of_all_ranks(
    comm: MPI.Comm, progress: Progress, counts: tuple[int, int, int], nbytes: int
) -> dict[str, Any]:
    """Return the fields that gather something, given this rank's cells, halo and patches."""
    names = ("cells", "halo_cells", "patches_solved", "bytes_sent")
    rows = comm.allgather((*counts, progress.bytes_sent))
    per_rank = {name: [row[i] for row in rows] for i, name in enumerate(names)}
    timings = comm.allgather(progress.timings)
    return {
        "patches_solved": sum(per_rank["patches_solved"]),
        "per_rank": per_rank,
        "timings": {step: max(each[step] for each in timings) for step in progress.timings},
        "memory": comm.allreduce(nbytes, op=MPI.MAX),
        "_rank": comm.rank,
    }
