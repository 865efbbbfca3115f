"""The sentence in `report.reason`: why the route that ran did."""

from math import ceil, floor, inf, log10

from slod_fenicsx.costs.budget import Prices
from slod_fenicsx.settings import Direct, Settings
from slod_fenicsx.slod.offline import policy
from slod_fenicsx.slod.offline.passes import Passes
from slod_fenicsx.support.errors import ConvergenceError

IS_CHEAP = "SLOD reached its target for a cost that is small, or close to the direct route's."
TOOK_OVER = "SLOD took over, since the loads so far would have cost less on it."
NODES_PAY = "SLOD ran because it pays on the values that are expected."
TOO_DEAR = "The direct route ran because tiles would cost more at the accuracy that the data need."
ITERATION_FAILED = "The direct route ran because tiles could not be iterated to the target."
STORED = "The route is that of the stored file."


def for_slod(settings: Settings, limit: float, by_cost: str) -> str:
    """Explain why SLOD ran, given the limit of its budget, and what to say if that decided."""
    if settings.direct == Direct.NEVER:
        return "The options asked for SLOD."
    if limit == inf:
        return "SLOD ran because the direct route was not expected to fit in memory."
    return by_cost


def for_leaving_slod(passes: Passes, direct: Prices | None) -> str:
    """Explain why the direct route runs in place of a further pass, if it may. Collective."""
    if direct is None:
        return ""
    if isinstance(passes.failure, MemoryError):
        return "The direct route ran because tiles would not fit in memory."
    if isinstance(passes.failure, ConvergenceError):
        return "The direct route ran because SLOD's coarse system could not be solved."
    so_far = ""
    if passes.history:
        last = passes.history[-1]
        outcome = "were singular" if last.error == inf else f"had an error of {last.error:.0e}"
        so_far = f"{last.effort.family.name} {outcome} at ℓ = {last.effort.order}, and better "
    effort = policy.most_promising(passes.history, passes.goal, passes.operations)
    if effort is None:
        return f"The direct route ran because {so_far}tiles are out of reach."
    try:
        cost = passes.cost(effort)
    except MemoryError:
        return f"The direct route ran because {so_far}tiles would not fit in memory."
    if passes.operations(effort) == inf:
        return (
            f"The direct route ran because {so_far}tiles would not reduce the problem: they would "
            "have over a third of its unknowns, or one of them would cover the mesh."
        )
    total = cost.prices.value + (passes.spent if passes.history else 0)
    saving = direct.source - cost.prices.source
    verdict = "would not pay for any number of sources"
    if saving > 0:
        sources = (total - direct.value) / saving
        verdict = f"would pay from about {_two_digits(sources)} sources"
    return (
        f"The direct route ran because {so_far}tiles would cost about "
        f"{total / direct.value:.1f} times as much; patches='tiles' {verdict}."
    )


def _two_digits(count: float) -> int:
    """Round a count up to two significant digits, and to at least two."""
    count = max(count, 2)
    unit = 10 ** max(floor(log10(count)) - 1, 0)
    return unit * ceil(count / unit)
