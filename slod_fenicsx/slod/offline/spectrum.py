"""All singular values of one of the paper's patches, for plots and studies."""

import numpy as np

from slod_fenicsx.coarse.patches import cell_patches
from slod_fenicsx.slod.basis.build import PatchProblems
from slod_fenicsx.slod.basis.slod import decompose
from slod_fenicsx.slod.fine.blocks import assemble_blocks
from slod_fenicsx.slod.fine.condensed import condense
from slod_fenicsx.slod.fine.skeleton import make_skeleton
from slod_fenicsx.slod.fine.sources import SourceRule
from slod_fenicsx.slod.local.patch import glue
from slod_fenicsx.slod.local.responses import Question
from slod_fenicsx.slod.offline.job import Job
from slod_fenicsx.support.parallel import collective
from slod_fenicsx.support.sides import Side


def singular_values(job: Job, cell: int, order: int) -> np.ndarray:
    """Return the indicators σ of all sources on the patch N^order(cell), descending. Collective."""
    graph = job.graph
    patches = cell_patches(graph, np.full(len(graph.box), order), join=False)
    members = patches.blocks(cell)
    # The cells around the patch tell which of its unknowns lie on Γ.
    wanted = graph.touching @ (graph.touching @ np.isin(patches.block_of, members))
    blocks = assemble_blocks(
        job.problem, graph, job.elements, patches.block_of, SourceRule(), job.progress, wanted
    )
    skeleton = make_skeleton(blocks, members)
    (patch,) = glue(skeleton, patches, [cell])
    condensed = condense(blocks, {}, job.progress)
    problems = PatchProblems.gather(
        blocks, condensed, skeleton, job.settings.local_solver_choice, job.progress, np.inf, [patch]
    )
    with collective(blocks.comm), problems.naming_singular(patch):
        no_loads = np.zeros(0, dtype=int)
        flux_weights = 1 / patch.weights(skeleton)[patch.gluing.num_coordinates :]
        responses = problems.local_solver.respond(
            Question(patch, Side.FORM, no_loads, flux_weights)
        )
        criterion = responses.fluxes if responses.criterion is None else responses.criterion
        return decompose(problems.local_solver, criterion).sigma[::-1].copy()
