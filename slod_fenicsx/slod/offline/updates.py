"""The passes after a local change of the form: they keep what it has not touched.

They stay at the effort of the earlier basis. One hard medium must not make all later ones dear,
so lower efforts are tried again now and then.
"""

from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from slod_fenicsx.slod.offline import steps
from slod_fenicsx.slod.offline.coarse_matrix import Parts
from slod_fenicsx.slod.offline.job import Job
from slod_fenicsx.slod.offline.passes import Passes
from slod_fenicsx.slod.offline.steps import Pass
from slod_fenicsx.support.errors import ConvergenceError
from slod_fenicsx.support.parallel import on_any_rank, reduce_all

#: A medium has become easier if the error at the same effort has fallen by this factor.
_EASIER = 10.0
#: A coarse mesh is kept while its waves are shorter by no more than this factor than it allows.
_SHORTER = 1.05


class Stay(NamedTuple):
    """How long a solver has been at its effort.

    Attributes:
        updates: The updates since it came there.
        error: Its estimated error when lower efforts last failed.
    """

    updates: int
    error: float


def redo_changes(job: Job, earlier: Pass, snapshot: list[np.ndarray]) -> Passes | None:
    """Redo a pass where the form has changed, unless that is everywhere or fails. Collective."""
    # These elements have the units that the unchanged blocks were made in.
    elements = earlier.operator.blocks.elements
    changed_fine_cells = job.problem.changed_cells(snapshot)
    marks = np.zeros(job.coarse.num_cells, dtype=np.uint8)
    marks[elements.labels[changed_fine_cells[elements.rows]]] = 1
    changed = reduce_all(job.problem.comm, marks, MPI.MAX) > 0
    if changed.all():
        return None
    job = replace(job, elements=elements)
    passes = Passes(job)
    try:
        blocks = steps.assemble(job, earlier.plan, earlier.operator.blocks, changed)
        passes.redo(earlier.plan, blocks, earlier, _parts_to_keep(earlier))
    except (MemoryError, ConvergenceError):
        # Passes from the start know what to do about these, and may take the direct route.
        return None
    return passes


def _parts_to_keep(earlier: Pass) -> Parts | None:
    """Return the parts of the coarse matrix so far, or None if there is no room for them."""
    basis = earlier.operator.basis
    blocks = earlier.operator.blocks
    counts = basis.supports.membership().T @ np.diff(basis.first)
    nbytes = np.dtype(complex).itemsize * np.sum(counts[list(blocks.own)] ** 2)
    room = earlier.operator.spare_room
    if basis.supports is not earlier.plan.patches or on_any_rank(blocks.comm, nbytes > room / 2):
        return None
    return earlier.parts or {}


def suits_waves(passes: Passes) -> bool:
    """Tell whether an update has met the target, on coarse cells that are still small enough."""
    goal = passes.goal
    is_resolved = goal.H_kappa <= _SHORTER * goal.base.family.H_kappa
    return bool(is_resolved and passes.history[-1].error <= goal.target)


def come_down(passes: Passes, stay: Stay) -> tuple[Passes, Stay | None]:
    """Return passes of a lower effort, if that is due and meets the target. Collective.

    It is due when the medium has become easier, and after 1, 2, 4, … updates. So a medium that
    stays hard pays for few such tries. The `Stay` is None if the effort is about to change.
    """
    last = passes.history[-1]
    if last.error > passes.goal.target:
        return passes, None
    updates = stay.updates + 1
    if updates.bit_count() > 1 and _EASIER * last.error > stay.error:
        return passes, Stay(updates, stay.error)
    lower = Passes(passes.job)
    lower.goal = passes.goal
    lower.patches_solved = passes.patches_solved
    if lower.succeed_below(last.effort):
        return lower, None
    return passes, Stay(updates, last.error)
