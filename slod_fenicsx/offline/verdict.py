"""What the user is told when the offline phase ends with a larger error than was wanted."""

import numpy as np

from slod_fenicsx.offline.estimate import Estimate
from slod_fenicsx.offline.job import Job
from slod_fenicsx.offline.passes import Result
from slod_fenicsx.settings import Settings
from slod_fenicsx.support.errors import ConvergenceError, warn_of_accuracy

#: The paper's resolution condition, Hκ ≤ π/√2.
_MAX_H_KAPPA = np.pi / np.sqrt(2)
#: A larger estimated error than this gets a warning.
_WARN_ABOVE = 1e-2
#: Whoever fixes the order has chosen the accuracy, and is warned only above this.
_WARN_IF_FIXED = 3e-2


def check_tolerance(job: Job, estimate: Estimate, failure: Exception | None) -> None:
    """Raise a ConvergenceError if the best basis misses `tol`."""
    tol = job.settings.tol
    if tol is None or estimate.error <= tol:
        return
    cause = f"The next step failed: {failure}" if failure else "Larger patches no longer help"
    raise ConvergenceError(
        f"tol = {tol:g} is out of reach: the best estimated error was {estimate.error:.1e}, "
        f"around {_worst_place(job, estimate)}. {cause.rstrip('.')}. Ask for a larger tol, or "
        "call solve(L, rtol=...) to iterate to the fine solution."
    ) from failure


def warn_of_basis(job: Job, result: Result, failure: Exception | None) -> None:
    """Warn if a fixed basis does not resolve the waves, or if the estimated error is large."""
    settings = job.settings
    estimate = result.estimate
    kappa = result.basis.operator.blocks.wavenumbers()
    H_kappa = job.graph.H.max() * kappa.max()
    if not settings.refines and H_kappa > _MAX_H_KAPPA:
        warn_of_accuracy(
            f"Hκ = {H_kappa:.3g} in {job.graph.place(int(kappa.argmax()))} is above "
            f"π/√2 = 2.22, where the method is no longer known to be stable. Leave oversampling "
            f"at its default, or choose H of at most {0.995 * _MAX_H_KAPPA / kappa.max():.3g}."
        )
    limit = _WARN_ABOVE if settings.refines else _WARN_IF_FIXED
    if estimate.error <= max(limit, settings.tol or 0):
        return
    if failure:
        cure = f"A better basis failed: {failure} Meanwhile, call"
    elif settings.refines:
        cure = "Check that the problem has a unique solution, and call"
    else:
        cure = "Pass tol=1e-3 to enlarge the patches as far as they need it, or call"
    warn_of_accuracy(
        f"The localization error is estimated at {estimate.error:.0%}, and is largest around "
        f"{_worst_place(job, estimate)}. {cure} solve(L, rtol=...) to iterate to the fine solution."
    )


def judge_rounding(error: float, settings: Settings) -> None:
    """Raise or warn if rounding alone gives the direct route too large an error."""
    if settings.tol is not None and error > settings.tol:
        raise ConvergenceError(
            f"tol = {settings.tol:g} is out of reach: the best estimated error was {error:.1e}, "
            "which is the rounding error of the direct solver. Ask for a larger tol."
        )
    if settings.tol is None and error > _WARN_ABOVE:
        warn_of_accuracy(
            f"The problem is nearly singular: rounding alone may give an error of {error:.0%}. "
            "Check the coefficients and the boundary conditions, or add some loss."
        )


def _worst_place(job: Job, estimate: Estimate) -> str:
    return job.graph.place(int(np.nan_to_num(estimate.local_error).argmax()))
