"""The offline phase: passes at rising levels, until the estimated error is small enough."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.coarse.patches import raise_oversampling
from slod_fenicsx.fine.blocks import Blocks
from slod_fenicsx.fine.elements import Elements
from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.local.halo_mesh import check_copyable
from slod_fenicsx.offline import steps
from slod_fenicsx.offline.repetition import cells_are_cheaper
from slod_fenicsx.offline.steps import Job, Level, Pass
from slod_fenicsx.online.coarse_system import is_iterative
from slod_fenicsx.online.estimate import Estimate, estimate_error
from slod_fenicsx.report import Report, make_report
from slod_fenicsx.settings import Settings
from slod_fenicsx.support import memory
from slod_fenicsx.support.cells import check_unmoved
from slod_fenicsx.support.errors import AccuracyWarning, ConvergenceError, SingularError
from slod_fenicsx.support.lifetime import free_dropped
from slod_fenicsx.support.parallel import concatenate_all, reduce_all, traffic
from slod_fenicsx.support.progress import Progress

#: The paper's resolution condition, Hκ ≤ π/√2.
MAX_H_KAPPA = np.pi / np.sqrt(2)
#: By default the passes go on until the estimate is below the first. Above the second they warn.
TARGET, WARN_ABOVE = 3e-3, 1e-2
#: Whoever fixes the order has chosen the accuracy, and is warned only above this.
WARN_IF_FIXED = 3e-2
#: One more layer should gain this factor at least. If it does not, the sources are too coarse.
_GAIN = 20.0
#: Tiles that had to grow may carry waves shorter than κ suggests, as against a fast flow. Their
#: estimate may then be too small by this factor.
_DOUBT = 4.0
#: The paper's patches grow where residual times error is within this factor of the largest.
_MARKED = 4.0
#: At this order σ is rounding error. After so many cuts a source is smaller than any fine cell.
_MAX_ORDER, _MAX_CUTS = 5, 3
#: For the sake of quiet regions, ℓ grows up to the first, or until the error is the second.
_QUIET_ORDER, _QUIETEST = 4, 1e-7
#: A coarse system with more than this share of the fine unknowns does not pay.
_WHOLE = 1 / 3


@dataclass(frozen=True)
class Offline:
    """What the offline phase leaves behind, with the coefficients that it was made from."""

    done: Pass
    estimate: Estimate
    report: Report
    snapshot: list[np.ndarray]


def start(
    problem: Problem, coarse: CoarseMesh, settings: Settings, earlier: Offline | None = None
) -> Job:
    """Check what can be checked at once. Collective."""
    problem.check_finite()
    check_unmoved(coarse.mesh, coarse._fingerprint)
    if settings.route == "submesh":
        check_copyable(problem)
    free_dropped(problem.comm)
    elements = (
        earlier.done.operator.blocks.elements if earlier else Elements(problem, coarse.labels)
    )
    return Job(problem, coarse, elements, settings, Progress(problem.comm, settings.verbose))


def build(
    problem: Problem, coarse: CoarseMesh, settings: Settings, earlier: Offline | None = None
) -> Offline:
    """Run the offline phase, and keep of an earlier one what has not changed. Collective."""
    job, sent = start(problem, coarse, settings, earlier), traffic["bytes"]
    changed = _changed_cells(job, earlier) if earlier else None
    if earlier and changed is not None and not changed.all():
        return improve(job, earlier.done.level, sent, earlier.done, changed)
    order = settings.oversampling or 2
    # The coarse matrix of tiles is worse conditioned. That hurts only an iteration.
    iterative = is_iterative(settings.petsc_options or {})
    cells = settings.of_the_paper
    if not cells and settings.patches == "auto":
        cells = iterative or cells_are_cheaper(job, order)
    return improve(
        job, Level("cells" if cells else "tiles", np.full(coarse.num_cells, order)), sent
    )


def improve(
    job: Job, first: Level, sent: int, last: Pass | None = None, changed: np.ndarray | None = None
) -> Offline:
    """Make passes from a first level on, and return the best. Collective."""
    settings, target = job.settings, job.settings.tol or TARGET
    history: list[tuple[Level, float]] = []
    best: tuple[Pass, Estimate] | None = None
    failure: Exception | None = None
    level: Level | None = first
    count = 0
    while level is not None:
        estimate = Estimate(np.inf, np.inf, *np.full((2, job.coarse.num_cells), np.inf))
        try:
            patches, blocks = steps.assemble(job, level, last, changed)
            if (better := _before_solving(job, level, blocks)) is not None:
                level = better
                continue
            last, changed = steps.solve(job, level, patches, blocks, last), None
            with job.progress.step("error estimate"):
                estimate = estimate_error(last.operator, settings.tol is not None)
        except SingularError as error:
            # Other blocks and patches have other eigenvalues. A third hit is no chance.
            hits = sum(earlier == np.inf for _, earlier in history)
            if hits > 1 or not settings.adapts:
                raise
            failure = error
        except (MemoryError, ConvergenceError) as error:
            failure = _with_advice(error)
            break
        else:
            count += last.count
            if best is None or estimate.error < best[1].error:
                best = last, estimate
        history.append((level, estimate.error))
        wanted = target / (_DOUBT if level.kind == "tiles" and level.order > first.order else 1)
        if estimate.error <= min(wanted, _quiet_target(level, blocks)):
            break
        job.progress.say(f"estimated error {estimate.error:.1e} with ℓ up to {level.order}")
        level = _next_level(job, history, estimate, wanted)
    if best is None:
        assert failure is not None
        raise failure
    if settings.tol is not None and not best[1].error <= target:
        cause = f"The next step failed: {failure}" if failure else "Larger patches no longer help"
        raise ConvergenceError(
            f"tol = {target:g} is out of reach: the best estimated error was {best[1].error:.1e}, "
            f"around {_worst_place(job, best[1])}. {cause.rstrip('.')}. Ask for a larger tol, or "
            "call solve(L, rtol=...) to iterate to the fine solution."
        ) from failure
    del last
    free_dropped(job.problem.comm)
    return finish(job, replace(best[0], count=count), best[1], sent, failure)


def _changed_cells(job: Job, earlier: Offline) -> np.ndarray:
    elements, fine = job.elements, job.problem.changed_cells(earlier.snapshot)
    marks = np.zeros(job.coarse.num_cells, dtype=np.uint8)
    marks[elements.labels[fine[elements.rows]]] = 1
    return reduce_all(job.problem.comm, marks, MPI.MAX) > 0


def _quiet_target(level: Level, blocks: Blocks) -> float:
    """Return the error that keeps a quiet room right, too.

    Behind a wall that is far softer than the bulk of the medium, a field is smaller by the
    contrast, and the error that leaks there is not. Up to two further layers are spent on that.
    """
    sizes = [block.matrix.sizes for block in blocks.own.values() if len(block.dofs)]
    extremes = concatenate_all(
        blocks.comm, np.reshape([(s.min(), s.max()) for s in sizes], (-1, 2))
    )
    if level.kind != "tiles" or level.order >= _QUIET_ORDER or not len(extremes):
        return 1
    return max(float(extremes[:, 0].min() / np.median(extremes[:, 1])), _QUIETEST)


def _before_solving(job: Job, level: Level, blocks: Blocks) -> Level | None:
    """Return a better level, if the assembled blocks already show that this one will not do."""
    settings = job.settings
    if level.kind != "tiles" or settings.oversampling is not None:
        return None
    sources = blocks.comm.allreduce(sum(len(b.matrix.scale) for b in blocks.own.values()))
    too_many = sources > _WHOLE * job.problem.unknowns
    if too_many and settings.patches == "auto" and settings.route == "condensed":
        return Level("whole", level.oversampling)
    H_kappa = job.coarse.H.max() * np.quantile(blocks.wavenumbers(), 0.9) / 2**level.cuts
    if H_kappa > MAX_H_KAPPA and level.cuts < _MAX_CUTS:
        return replace(level, cuts=level.cuts + 1)
    return None


def _stalled(history: list[tuple[Level, float]]) -> bool:
    """Tell whether the last pass had larger patches than the one before, and gained too little."""
    if len(history) < 2:
        return False
    (before, then), (level, error) = history[-2:]
    grew = before.kind == level.kind and (before.oversampling != level.oversampling).any()
    # Where only some patches grow, less is to be expected.
    gain = _GAIN if level.kind == "tiles" else 1
    return bool(grew and then < np.inf and not error < then / gain)


def _next_level(
    job: Job, history: list[tuple[Level, float]], estimate: Estimate, target: float
) -> Level | None:
    """Return the level to try after the last one in a history of levels and their errors."""
    (level, error), settings, graph = history[-1], job.settings, job.coarse._graph
    if level.kind == "cells" and not settings.of_the_paper:
        return replace(level, kind="tiles")
    covered = 2 * level.oversampling.min() >= np.ptp(graph.box, axis=0).max() + 2
    if not settings.adapts or level.kind == "whole" or covered:
        return None
    if settings.method == "lod":
        stalled = len(history) > 2 and not error < history[-3][1] / 2
        return None if stalled else replace(level, oversampling=level.oversampling + 1)
    if level.order >= _MAX_ORDER or (error > target and _stalled(history)):
        # Errors near rounding are beyond any cure.
        return (
            None if level.cuts >= _MAX_CUTS or error < 1e-8 else replace(level, cuts=level.cuts + 1)
        )
    if level.kind == "tiles":
        return replace(level, oversampling=level.oversampling + 1)
    scores = estimate.blame * np.nan_to_num(estimate.local_error, posinf=1)
    marked = np.where(error < np.inf, scores >= scores.max() / _MARKED, True)
    return replace(level, oversampling=raise_oversampling(graph, level.oversampling, marked))


def _with_advice(error: Exception) -> Exception:
    """Add the cure to an allocation that failed although the estimate had allowed it."""
    if not isinstance(error, MemoryError) or memory.ADVICE in str(error):
        return error
    advised = MemoryError(f"The offline phase ran out of memory ({error}). {memory.ADVICE}")
    advised.__cause__ = error
    return advised


def finish(
    job: Job, done: Pass, estimate: Estimate, sent: int, failure: Exception | None = None
) -> Offline:
    """Report, and warn if the error may be large, with any failure to do better. Collective."""
    settings, graph, H = job.settings, job.coarse._graph, job.coarse.H.max()
    kappa = done.operator.blocks.wavenumbers()
    report = make_report(
        done.operator,
        estimate,
        settings,
        job.progress.timings,
        H_kappa=float(H * kappa.max()),
        patches_solved=done.count,
        bytes_sent=traffic["bytes"] - sent,
    )
    if not settings.adapts and report.H_kappa > MAX_H_KAPPA:
        _warn(
            f"Hκ = {report.H_kappa:.3g} in {graph.place(int(kappa.argmax()))} is above "
            f"π/√2 = 2.22, where the method is no longer known to be stable. Leave oversampling "
            f"at its default, or choose H of at most {0.995 * MAX_H_KAPPA / kappa.max():.3g}."
        )
    if not estimate.error <= max(
        WARN_ABOVE if settings.adapts else WARN_IF_FIXED, settings.tol or 0
    ):
        cure = "Pass tol=1e-3 to enlarge the patches as far as they need it, or call"
        if failure:
            cure = f"A better basis failed: {failure} Meanwhile, call"
        elif settings.adapts:
            cure = "Check that the problem has a unique solution, and call"
        _warn(
            f"The localization error is estimated at {estimate.error:.0%}, and is largest around "
            f"{_worst_place(job, estimate)}. {cure} solve(L, rtol=...) to iterate to the fine "
            "solution."
        )
    return Offline(done, estimate, report, job.problem.snapshot())


def _worst_place(job: Job, estimate: Estimate) -> str:
    return job.coarse._graph.place(int(np.nan_to_num(estimate.local_error).argmax()))


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, skip_file_prefixes=(str(Path(__file__).parents[1]),))
