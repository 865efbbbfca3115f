"""Whether a basis answers alone or with an iteration, and what is said if neither is enough."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

from slod_fenicsx.engines.checked import CheckedEngine, Trial
from slod_fenicsx.engines.slod import SlodEngine
from slod_fenicsx.settings import TARGET
from slod_fenicsx.slod.offline import sizes
from slod_fenicsx.slod.offline.estimate import Estimate
from slod_fenicsx.slod.offline.job import Job
from slod_fenicsx.slod.offline.passes import Result
from slod_fenicsx.support import memory
from slod_fenicsx.support.errors import ConvergenceError, warn_of_accuracy

#: The paper's resolution condition, Hκ ≤ π/√2.
_MAX_H_KAPPA = np.pi / np.sqrt(2)
#: Near a resonance, the rounding in a block may be this multiple of what the estimate counts.
_ROUNDING_MARGIN = 10.0
#: The multiple of the errors in a trial that stands for all other loads.
_TRIAL_SAFETY = 1.5
#: The cures for a basis that is refined as far as it goes, and for one of a fixed order.
_DIRECT = "Give the solver more memory, or take the direct route with patches='whole'."
_REFINE = "Pass tol=1e-3, or leave oversampling at its default, to let the solver improve itself."


@dataclass(frozen=True)
class Verdict:
    """How a basis answers.

    Attributes:
        engine: What solves.
        estimate: The error of its answers.
        obstacle: Why they are not iterated, if they should be; else the empty string.
    """

    engine: SlodEngine | CheckedEngine
    estimate: Estimate
    obstacle: str = ""


def judge(job: Job, result: Result) -> Verdict:
    """Add an iteration to a basis that needs one, if it fits and converges. Collective.

    At a fixed order the answers are those of the basis, and its trial only mends the estimate.
    """
    settings = job.settings
    target = settings.target
    estimate = result.estimate
    operator = result.basis.operator
    is_in_doubt = operator.blocks.are_extreme
    is_in_doubt |= _ROUNDING_MARGIN * estimate.block_rounding > target
    if settings.refines:
        is_in_doubt |= not estimate.quiet_error <= max(target, TARGET)
        is_in_doubt |= not estimate.error <= target
    if not is_in_doubt:
        return Verdict(SlodEngine(operator, estimate.error), estimate)
    return iterate(job, result, target)


def iterate(job: Job, result: Result, target: float) -> Verdict:
    """Try an iteration out, and keep it if it reaches a target. Collective.

    An engine that should be iterated and is not has an error that nobody knows.
    """
    estimate = result.estimate
    plain = SlodEngine(result.basis.operator, inf)
    try:
        with job.progress.step("iteration trial"):
            _require_room(job, result)
            checked = CheckedEngine(plain, target)
    except MemoryError:
        return Verdict(plain, estimate, "The fine matrix does not fit in memory")
    errors = _local_errors(estimate, checked.trial)
    if job.settings.refines and checked.trial.errors.max() <= target:
        return Verdict(checked, _with_errors(estimate, np.minimum(errors, target)))
    checked.matrix.close()
    obstacle = (
        "The iteration on the fine residual does not converge" if job.settings.refines else ""
    )
    return Verdict(plain, _with_errors(estimate, errors), obstacle)


def _require_room(job: Job, result: Result) -> None:
    limit = job.settings.memory_limit
    needs = {"iteration": sizes.iteration(job.problem)}
    if limit is not None:
        needs["basis"] = result.basis.operator.nbytes
    memory.require(job.problem.comm, limit, needs)


def _local_errors(estimate: Estimate, trial: Trial) -> np.ndarray:
    return np.fmax(estimate.local_error, _TRIAL_SAFETY * trial.plain_errors)


def _with_errors(estimate: Estimate, local_errors: np.ndarray) -> Estimate:
    return replace(estimate, error=float(local_errors.max()), local_error=local_errors)


def object_to_basis(job: Job, result: Result, verdict: Verdict, failure: Exception | None) -> None:
    """Raise or warn unless the answers meet the target. `failure` is that of a better basis."""
    settings = job.settings
    if not settings.refines:
        _warn_of_resolution(job, result)
    error = verdict.estimate.error
    misses = not error <= settings.target
    if not misses and not verdict.obstacle:
        return
    place = job.graph.place(int(np.nan_to_num(verdict.estimate.local_error).argmax()))
    causes = f"A better basis failed: {failure} " if failure else ""
    causes += f"{verdict.obstacle}. " if verdict.obstacle else ""
    if misses and settings.tol is not None:
        raise ConvergenceError(
            f"tol = {settings.tol:g} is out of reach: the best estimated error was {error:.1e}, "
            f"around {place}. {causes}Ask for a larger tol."
        ) from failure
    if not misses:
        warn_of_accuracy(
            "The field may be wrong where it is faint, or has little weight in the form, and that "
            f"could not be checked. {causes}{_DIRECT}"
        )
        return
    cure = _DIRECT if settings.refines else _REFINE
    warn_of_accuracy(
        f"The localization error is estimated at {error:.1e}, and is largest around {place}. "
        f"{causes}{cure}"
    )


def _warn_of_resolution(job: Job, result: Result) -> None:
    kappa = result.basis.operator.blocks.wavenumbers()
    H_kappa = (job.graph.widths * kappa).max()
    if H_kappa > _MAX_H_KAPPA:
        warn_of_accuracy(
            f"Hκ = {H_kappa:.3g} in {job.graph.place(int(kappa.argmax()))} is above "
            f"π/√2 = 2.22, where the method is no longer known to be stable. Leave oversampling "
            f"at its default, or choose H of at most {0.995 * _MAX_H_KAPPA / kappa.max():.3g}."
        )
