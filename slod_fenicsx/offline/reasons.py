"""The sentence in `report.reason`: why the route that ran did."""

from dataclasses import replace
from math import ceil, floor, inf, log10

from slod_fenicsx.offline import policy
from slod_fenicsx.offline.passes import Passes
from slod_fenicsx.settings import Direct, Settings
from slod_fenicsx.support.errors import ConvergenceError

ASKED_FOR_DIRECT = "patches='whole' asked for the direct route."
ASKED_FOR_SLOD = "The options asked for SLOD."
DIRECT_DOES_NOT_FIT = "SLOD ran because the direct route was not expected to fit in memory."
ITERATION_FAILED = "The direct route ran because tiles could not be iterated to the target."
STORED = "The route is that of the stored file."


def unsupported(obstacle: str) -> str:
    """Explain the direct route for a problem that SLOD does not support."""
    return f"SLOD does not support {obstacle}, so the direct route ran."


def for_slod(passes: Passes, settings: Settings) -> str:
    """Explain why SLOD ran."""
    if settings.direct == Direct.NEVER:
        return ASKED_FOR_SLOD
    if passes.goal.direct_cost is None:
        return DIRECT_DOES_NOT_FIT
    return "SLOD reached its target for a cost that is small, or close to the direct route's."


def for_leaving_slod(passes: Passes) -> str:
    """Explain why the direct route ran in place of a further pass. Collective."""
    if isinstance(passes.failure, MemoryError):
        return "The direct route ran because tiles would not fit in memory."
    if isinstance(passes.failure, ConvergenceError):
        return "The direct route ran because SLOD's coarse system could not be solved."
    so_far = ""
    if passes.history:
        last = passes.history[-1]
        outcome = "were singular" if last.error == inf else f"had an error of {last.error:.0e}"
        so_far = f"{last.level.family.name} {outcome} at ℓ = {last.level.order}, and better "
    goal = replace(passes.goal, direct_cost=None)
    level = policy.most_promising(passes.history, goal, passes.operations)
    if level is None:
        return f"The direct route ran because {so_far}tiles are out of reach."
    try:
        cost = passes.cost(level)
    except MemoryError:
        return f"The direct route ran because {so_far}tiles would not fit in memory."
    if passes.operations(level) == inf:
        return (
            f"The direct route ran because {so_far}tiles would not reduce the problem: they would "
            "have over a third of its unknowns, or one of them would cover the mesh."
        )
    direct = passes.model.direct
    total = cost.assembly.operations + cost.basis.operations
    if passes.history:
        total += passes.spent
    saving = direct.per_source - cost.per_source
    verdict = "would not pay for any number of sources"
    if saving > 0:
        sources = (total - direct.work.operations) / saving
        verdict = f"would pay from about {_two_digits(sources)} sources"
    return (
        f"The direct route ran because {so_far}tiles would cost about "
        f"{total / direct.work.operations:.1f} times as much; patches='tiles' {verdict}."
    )


def _two_digits(count: float) -> int:
    """Round a count up to two significant digits, and to at least two."""
    count = max(count, 2)
    unit = 10 ** max(floor(log10(count)) - 1, 0)
    return unit * ceil(count / unit)
