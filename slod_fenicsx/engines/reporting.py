"""What the report says of a basis, collected from all ranks."""

from typing import Any

import numpy as np

from slod_fenicsx.engines.checked import CheckedEngine
from slod_fenicsx.engines.verdict import Verdict
from slod_fenicsx.slod.offline.job import Job
from slod_fenicsx.slod.offline.passes import Result
from slod_fenicsx.support.parallel import reduce_all


def describe_basis(job: Job, result: Result, verdict: Verdict) -> dict[str, Any]:
    """Return the fields of the `Report` on a basis, and on its answers. Collective."""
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
    counts = {
        "cells": cells,
        "halo_cells": cells_with_halo - cells,
        "patches_solved": result.basis.patches_solved,
        "bytes_sent": job.progress.bytes_sent,
    }
    of_ranks = comm.allgather(counts)
    per_rank = {name: [each[name] for each in of_ranks] for name in counts}
    sigma = reduce_all(comm, sigma)[basis.supports.patch_of]
    return {
        "method": family.method,
        "patches": family.name,
        "local_solver": job.settings.local_solver_choice.name,
        "symmetric": blocks.symmetric,
        "coarse_unknowns": basis.size,
        "H_kappa": float((job.graph.widths * blocks.wavenumbers()).max()),
        "oversampling": basis.supports.oversampling.copy(),
        "sigma": None if family.method == "lod" else sigma,
        "local_error": verdict.estimate.local_error.copy(),
        "error_estimate": verdict.estimate.error,
        "iterates": isinstance(verdict.engine, CheckedEngine),
        "stability": result.estimate.stability,
        "patches_solved": sum(per_rank["patches_solved"]),
        "per_rank": per_rank,
    }
