"""The offline phase: from a problem to an engine, by SLOD's passes or by the direct route."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.engines.direct import DirectEngine
from slod_fenicsx.engines.protocol import Engine
from slod_fenicsx.engines.slod import SlodEngine
from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.fine.scope import obstacle_to_slod
from slod_fenicsx.offline import reasons, steps, verdict
from slod_fenicsx.offline.costs import CostModel
from slod_fenicsx.offline.job import Job, make_job
from slod_fenicsx.offline.passes import Passes, Result
from slod_fenicsx.offline.policy import End
from slod_fenicsx.offline.reporting import report_on_direct, report_on_slod
from slod_fenicsx.report import Report
from slod_fenicsx.settings import Direct, Settings
from slod_fenicsx.support import memory
from slod_fenicsx.support.cells import check_unmoved
from slod_fenicsx.support.errors import ConvergenceError
from slod_fenicsx.support.lifetime import free_dropped
from slod_fenicsx.support.parallel import reduce_all
from slod_fenicsx.support.progress import Progress


@dataclass(frozen=True)
class Offline:
    """What the offline phase leaves behind.

    Attributes:
        engine: What solves.
        coarse: The coarse mesh; None if the direct route ran, and none was given or needed.
        report: The report.
        snapshot: The coefficients that all this was made from.
        result: On the SLOD route, the pass that the engine stands on.
    """

    engine: Engine
    coarse: CoarseMesh | None
    report: Report
    snapshot: list[np.ndarray]
    result: Result | None = None


def checked_problem(
    a: ufl.Form | fem.Form, coarse: CoarseMesh | None, bcs: Sequence[fem.DirichletBC] | None
) -> Problem:
    """Check and compile a user's form, and check that a coarse mesh goes with it. Collective."""
    if not isinstance(coarse, CoarseMesh | None):
        raise TypeError(
            f"coarse must be a CoarseMesh or None, not {type(coarse).__name__}. Make one with "
            "CoarseMesh.boxes(mesh, H)."
        )
    problem = Problem(a, bcs, None if coarse is None else coarse.mesh)
    if coarse is not None and problem.mesh is not coarse.mesh:
        raise ValueError("a belongs to another mesh than coarse. Build both on the same mesh.")
    return problem


def begin(problem: Problem, coarse: CoarseMesh | None, settings: Settings) -> Progress:
    """Check what can be checked at once, and start the clock. Collective."""
    problem.check_finite()
    problem.check_unmoved()
    problem.refresh_form()
    if coarse is not None:
        check_unmoved(coarse.mesh, coarse._fingerprint)
    free_dropped(problem.comm)
    return Progress(problem.comm, settings.verbose)


def build(
    problem: Problem, coarse: CoarseMesh | None, settings: Settings, earlier: Offline | None = None
) -> Offline:
    """Run the offline phase, and keep of an earlier one what has not changed. Collective."""
    progress = begin(problem, coarse, settings)
    obstacle = obstacle_to_slod(problem)
    if settings.direct == Direct.ALWAYS:
        return solve_directly(problem, coarse, settings, progress, reasons.ASKED_FOR_DIRECT)
    if obstacle and settings.direct != Direct.NEVER:
        return solve_directly(problem, coarse, settings, progress, reasons.unsupported(obstacle))
    job = make_job(problem, coarse, settings, progress)
    passes = _update(job, earlier) if earlier else None
    return finish_passes(passes or Passes(job))


def _update(job: Job, earlier: Offline) -> Passes | None:
    """Redo the earlier pass where the form has changed, unless that is everywhere or fails."""
    if earlier.result is None or earlier.coarse is None:
        return None
    if not np.allclose(earlier.coarse.H, job.coarse.H, rtol=1e-9, atol=0):
        return None
    basis = earlier.result.basis
    # These elements have the units that the unchanged blocks were made in.
    elements = basis.operator.blocks.elements
    changed_fine_cells = job.problem.changed_cells(earlier.snapshot)
    marks = np.zeros(job.coarse.num_cells, dtype=np.uint8)
    marks[elements.labels[changed_fine_cells[elements.rows]]] = 1
    changed = reduce_all(job.problem.comm, marks, MPI.MAX) > 0
    if changed.all():
        return None
    job = replace(job, coarse=earlier.coarse, elements=elements)
    passes = Passes(job)
    try:
        blocks = steps.assemble(job, basis.plan, basis.operator.blocks, changed)
        passes.redo(basis.plan, blocks, basis)
    except (MemoryError, ConvergenceError):
        # Passes from the start know what to do about these, and may take the direct route.
        return None
    return passes


def finish_passes(passes: Passes) -> Offline:
    """Run the passes to their end, and then the direct route if they leave it the problem."""
    job = passes.job
    settings = job.settings
    may_go_direct = settings.direct != Direct.NEVER
    end = passes.run(cost_of_direct_route(passes.model, job) if may_go_direct else None)
    if isinstance(passes.failure, ConvergenceError) and settings.petsc_options:
        # The options are at fault, and the user should hear of it.
        end = End.KEEP_THE_BEST
    elif passes.best is None and may_go_direct:
        # The model of its memory may be wrong, and MUMPS knows better.
        end = End.SOLVE_DIRECTLY
    if end == End.SOLVE_DIRECTLY:
        return _leave_slod(passes)
    return _keep_the_best(passes)


def cost_of_direct_route(model: CostModel, job: Job) -> float | None:
    """Return its operations, or None if it is not expected to fit in memory. Collective."""
    comm = job.problem.comm
    room = memory.room_per_rank(comm, job.settings.memory_limit)
    return model.direct.work.operations if model.direct.nbytes <= room * comm.size else None


def _leave_slod(passes: Passes) -> Offline:
    job = passes.job
    reason = reasons.for_leaving_slod(passes)
    passes.best = None
    free_dropped(job.problem.comm)
    try:
        return solve_directly(job.problem, job.coarse, job.settings, job.progress, reason, job)
    except MemoryError as error:
        if isinstance(passes.failure, MemoryError):
            raise MemoryError(f"{passes.failure} The direct route does not fit either.") from error
    # Against the model, the direct route does not fit. So the passes have no budget.
    again = Passes(job)
    again.run(None)
    return _keep_the_best(again)


def _keep_the_best(passes: Passes) -> Offline:
    job = passes.job
    if passes.best is None:
        assert passes.failure is not None
        raise passes.failure
    verdict.check_tolerance(job, passes.best.estimate, passes.failure)
    free_dropped(job.problem.comm)
    basis = replace(passes.best.basis, patches_solved=passes.patches_solved)
    result = Result(basis, passes.best.estimate)
    return use_basis(job, result, reasons.for_slod(passes, job.settings), passes.failure)


def use_basis(job: Job, result: Result, reason: str, failure: Exception | None = None) -> Offline:
    """Report on a basis, and warn if its error may be large, with any failure to do better."""
    memory.release_freed()
    snapshot = job.problem.snapshot()
    report = report_on_slod(job, result, reason, snapshot)
    verdict.warn_of_basis(job, result, failure)
    return Offline(SlodEngine(result.basis.operator), job.coarse, report, snapshot, result)


def solve_directly(
    problem: Problem,
    coarse: CoarseMesh | None,
    settings: Settings,
    progress: Progress,
    reason: str,
    job: Job | None = None,
) -> Offline:
    """Factor the fine matrix. `job` is that of any passes that came before. Collective."""
    if job is None and coarse is not None and not obstacle_to_slod(problem):
        job = make_job(problem, coarse, settings, progress)
    H_kappa = np.nan if job is None else job.graph.H.max() * job.wavenumber
    progress.say(reason)
    engine = DirectEngine(problem, settings, progress)
    verdict.judge_rounding(engine.error, settings)
    memory.release_freed()
    snapshot = problem.snapshot()
    report = report_on_direct(engine, coarse, settings, progress, reason, H_kappa, snapshot)
    return Offline(engine, coarse, report, snapshot)
