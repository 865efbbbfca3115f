"""The report of an offline phase, collected from all ranks. Both functions are collective."""

from typing import Any

from mpi4py import MPI

import numpy as np

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.engines.direct import DirectEngine
from slod_fenicsx.engines.iterated import IteratedEngine
from slod_fenicsx.offline.job import Job
from slod_fenicsx.offline.passes import Result
from slod_fenicsx.offline.verdict import Verdict
from slod_fenicsx.report import Report
from slod_fenicsx.settings import WHOLE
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
    counts = {
        "cells": cells,
        "halo_cells": cells_with_halo - cells,
        "patches_solved": result.basis.patches_solved,
        "bytes_sent": job.progress.bytes_sent,
    }
    of_ranks = comm.allgather(counts)
    per_rank = {name: [each[name] for each in of_ranks] for name in counts}
    sigma = reduce_all(comm, sigma)[basis.supports.patch_of]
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
        sigma=None if family.method == "lod" else sigma,
        local_error=verdict.estimate.local_error.copy(),
        error_estimate=verdict.estimate.error,
        iterates=isinstance(engine, IteratedEngine),
        stability=result.estimate.stability,
        reason=reason,
        patches_solved=sum(per_rank["patches_solved"]),
        per_rank=per_rank,
        **_of_all_ranks(comm, job.progress, nbytes),
    )


def report_on_direct(
    engine: DirectEngine,
    coarse: CoarseMesh | None,
    progress: Progress,
    reason: str,
    H_kappa: float | None,
    snapshot: list[np.ndarray],
) -> Report:
    """Describe the direct route, which has no basis."""
    return Report(
        patches=WHOLE,
        symmetric=engine.symmetric,
        fine_unknowns=engine.problem.unknowns,
        coarse_cells=None if coarse is None else coarse.num_cells,
        H_kappa=H_kappa,
        patches_solved=0,
        error_estimate=engine.error,
        reason=reason,
        **_of_all_ranks(engine.problem.comm, progress, total_bytes([engine, *snapshot])),
    )


def _of_all_ranks(comm: MPI.Comm, progress: Progress, nbytes: int) -> dict[str, Any]:
    """Return the fields that both routes gather from the ranks."""
    timings = comm.allgather(progress.timings)
    return {
        "timings": {step: max(each[step] for each in timings) for step in progress.timings},
        "memory": comm.allreduce(nbytes, op=MPI.MAX),
        "_rank": comm.rank,
        "_num_ranks": comm.size,
    }
