"""The offline phase: from a problem to an engine, by SLOD's passes or by the direct route."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.engines.direct import DirectEngine
from slod_fenicsx.engines.protocol import Engine
from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.fine.scope import obstacle_to_slod
from slod_fenicsx.offline import reasons
from slod_fenicsx.offline.costs import CostModel
from slod_fenicsx.offline.job import Job, make_job
from slod_fenicsx.offline.passes import Passes, Result
from slod_fenicsx.offline.policy import End
from slod_fenicsx.offline.reporting import report_on_direct, report_on_slod
from slod_fenicsx.offline.updates import Stay, come_down, redo_changes
from slod_fenicsx.offline.verdict import judge, object_to_basis, object_to_rounding
from slod_fenicsx.report import Report
from slod_fenicsx.settings import Direct, Settings
from slod_fenicsx.support import memory
from slod_fenicsx.support.cells import check_unmoved
from slod_fenicsx.support.errors import ConvergenceError
from slod_fenicsx.support.lifetime import free_dropped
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
        stay: How long updates have kept its level; None if it is new there.
    """

    engine: Engine
    coarse: CoarseMesh | None
    report: Report
    snapshot: list[np.ndarray]
    result: Result | None = None
    stay: Stay | None = None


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
    updated = _update(job, earlier) if earlier else None
    return updated or finish_passes(Passes(job))


def _update(job: Job, earlier: Offline) -> Offline | None:
    """Keep what is unchanged of an earlier basis, if there is one on the same coarse cells."""
    if earlier.result is None or earlier.coarse is None:
        return None
    if not np.allclose(earlier.coarse.H, job.coarse.H, rtol=1e-9, atol=0):
        return None
    job = replace(job, coarse=earlier.coarse)
    passes = redo_changes(job, earlier.result.basis, earlier.snapshot)
    if passes is None:
        return None
    passes, stay = come_down(passes, earlier.stay or Stay(0, earlier.result.estimate.error))
    return replace(finish_passes(passes), stay=stay)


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
    free_dropped(job.problem.comm)
    basis = replace(passes.best.basis, patches_solved=passes.patches_solved)
    result = Result(basis, passes.best.estimate)
    return use_basis(job, result, reasons.for_slod(passes, job.settings), passes.failure)


def use_basis(job: Job, result: Result, reason: str, failure: Exception | None = None) -> Offline:
    """Answer with a basis, iterated if need be; else directly; else object. Collective.

    `failure` is that of a better basis.
    """
    settings = job.settings
    memory.release_freed()
    verdict = judge(job, result)
    if verdict.obstacle and settings.direct != Direct.NEVER:
        with suppress(MemoryError):
            why = reasons.ITERATION_FAILED
            return solve_directly(job.problem, job.coarse, settings, job.progress, why, job)
    object_to_basis(job, result, verdict, failure)
    snapshot = job.problem.snapshot()
    report = report_on_slod(job, result, verdict, reason, snapshot)
    return Offline(verdict.engine, job.coarse, report, snapshot, result)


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
    H_kappa = None if job is None else float(job.graph.H.max() * job.wavenumber)
    progress.say(reason)
    engine = DirectEngine(problem, settings, progress)
    object_to_rounding(engine.error, settings)
    memory.release_freed()
    snapshot = problem.snapshot()
    report = report_on_direct(engine, coarse, progress, reason, H_kappa, snapshot)
    return Offline(engine, coarse, report, snapshot)
