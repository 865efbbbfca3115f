"""The choice of the next pass, as a pure function of what has been tried.

There is one rule. Take the cheapest pass that is expected to reach the target, as long as the
budget allows it. Otherwise give way to another route. Where none is open, the budget has no limit,
and if no pass is expected to reach the target, the one that comes closest is taken.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from itertools import pairwise
from math import inf

from slod_fenicsx.costs.budget import Budget
from slod_fenicsx.slod.basis.families import Family
from slod_fenicsx.slod.precision import Precision

#: An error above this says only that the basis is useless, and not by how much.
_USELESS = 0.3
#: Lean patches have at most about so many times the error of others.
_LEAN_LOSS = 4
#: So many singular passes, each with other blocks, mean that the problem itself is singular.
_MAX_SINGULAR = 3


@dataclass(frozen=True)
class Effort:
    """How hard a pass tries.

    Attributes:
        family: The family of its patches.
        order: The highest order ℓ that they may have.
        cuts: How often each coarse cell is halved into sources, along each axis.
        precision: That of its large patches.
    """

    family: Family
    order: int
    cuts: int = 0
    precision: Precision = Precision.DOUBLE

    def is_below(self, other: "Effort") -> bool:
        """Tell whether it has a lower order or fewer cuts than another, and more of neither."""
        differs = (self.order, self.cuts) != (other.order, other.cuts)
        return differs and self.order <= other.order and self.cuts <= other.cuts


@dataclass(frozen=True)
class Attempt:
    """A pass that has run.

    Attributes:
        effort: Its effort.
        error: Its estimated error; infinite if it was singular.
        shows_rounding: Whether a coarse system in single precision has caused much of that. The
            pass then says nothing of its effort.
        was_lean: Whether any of its patches were lean in fact.
    """

    effort: Effort
    error: float
    shows_rounding: bool = False
    was_lean: bool = False


@dataclass(frozen=True)
class Goal:
    """What the passes are to reach, and what they may do for it.

    Attributes:
        target: The estimated error that is small enough.
        first: The effort of the first pass.
        base: The effort whose patches and sources are refined.
        refines: Whether they may be. If not, `base` is only the last resort after `first`.
        max_order: The order at which one patch covers the whole mesh.
        max_cuts: The cuts after which there are as many sources as fine unknowns.
        H_kappa: Hκ in the slow parts of the medium, or zero while that is unknown.
        is_extreme: Whether the medium is known to have extreme contrasts.
    """

    target: float
    first: Effort
    base: Effort
    refines: bool
    max_order: int
    max_cuts: float = inf
    H_kappa: float = 0.0
    is_extreme: bool = False


class End(Enum):
    """The ways in which the passes end."""

    KEEP_THE_BEST = auto()
    GIVE_WAY = auto()


def next_step(
    history: Sequence[Attempt], budget: Budget, goal: Goal, cost: Callable[[Effort], float]
) -> Effort | End:
    """Return the effort of the next pass, or how the passes end.

    Args:
        history: The passes so far, in order.
        budget: What they have spent, and may spend.
        goal: What they are to reach.
        cost: Predicts the further operations of a pass. It is infinite for one that is pointless.
    """
    if history and history[-1].error <= goal.target:
        return End.KEEP_THE_BEST
    effort = most_promising(history, goal, cost)
    if not budget.is_limited:
        return effort or End.KEEP_THE_BEST
    if effort is None or expected_error(effort, history, goal) > goal.target:
        return End.GIVE_WAY
    return effort if budget.allows(cost(effort)) else End.GIVE_WAY


def most_promising(
    history: Sequence[Attempt], goal: Goal, cost: Callable[[Effort], float]
) -> Effort | None:
    """Return the cheapest effort that is expected to reach the target, or else the closest one."""
    expected = {
        effort: expected_error(effort, history, goal) for effort in candidates(history, goal)
    }
    enough = [effort for effort, error in expected.items() if error <= goal.target]
    if len(enough) > 1:
        return min(enough, key=cost)
    return min(expected, key=expected.__getitem__, default=None)


def candidates(history: Sequence[Attempt], goal: Goal) -> list[Effort]:
    """Return the efforts that may come next."""
    if sum(attempt.error == inf for attempt in history) >= _MAX_SINGULAR:
        return []
    own = _telling(history, goal.base.family, goal)
    if not own:
        return [_resolving(_next_try(history, goal), goal)]
    last = replace(own[-1].effort, precision=Precision.DOUBLE)
    if not goal.refines or last.order >= goal.max_order:
        return []
    refined = []
    if last.order < last.family.max_order:
        refined.append(replace(last, order=last.order + 1))
    # Sources that follow an extreme medium give nearly dependent functions, and cuts add to them.
    are_dependent = goal.is_extreme and last.family.splits_sources
    if last.cuts < min(last.family.max_cuts, goal.max_cuts) and not are_dependent:
        refined.append(replace(last, cuts=last.cuts + 1))
    return [effort for effort in refined if _gain(effort, own) > 1]


def expected_error(effort: Effort, history: Sequence[Attempt], goal: Goal) -> float:
    """Return the error that a candidate is expected to have: zero, if nothing speaks against it."""
    own = _telling(history, effort.family, goal)
    if not own:
        return 0.0
    if own[-1].error == inf:
        # Larger blocks have other eigenvalues. Smaller sources leave them as they are.
        return 0.0 if effort.order > own[-1].effort.order else inf
    return own[-1].error / _gain(effort, own)


def _telling(history: Sequence[Attempt], family: Family, goal: Goal) -> list[Attempt]:
    """Return the passes that tell how accurate the efforts of a family are."""
    own = [each for each in history if each.effort.family == family]
    return [each for each in own if not each.shows_rounding and not _needs_the_rim(each, goal)]


def _needs_the_rim(attempt: Attempt, goal: Goal) -> bool:
    """Tell whether lean patches have missed a target that full ones may reach, or come nearest."""
    return attempt.was_lean and (attempt.error <= _LEAN_LOSS * goal.target or not goal.refines)


def _next_try(history: Sequence[Attempt], goal: Goal) -> Effort:
    """Return the first effort, or the last one without the shortcut that has spoilt it."""
    if not history:
        return goal.first
    last = history[-1]
    if last.effort.family != goal.base.family:
        return goal.base
    return replace(last.effort, precision=last.effort.precision.after(last.shows_rounding))


def _resolving(effort: Effort, goal: Goal) -> Effort:
    """Halve the sources of an effort until they are small enough for the wavelength."""
    family = effort.family
    while goal.refines and effort.cuts < min(family.max_cuts, goal.max_cuts):
        if goal.H_kappa / 2**effort.cuts <= family.max_H_kappa:
            break
        effort = replace(effort, cuts=effort.cuts + 1)
    return effort


def _gain(effort: Effort, own: Sequence[Attempt]) -> float:
    """Return by how much the refinement from the last pass to `effort` should cut the error.

    That is what the same refinement, a layer or a cut, gained the last time that it was tried.
    """
    adds_layer = effort.order > own[-1].effort.order
    gain = effort.family.layer_gain if adds_layer else effort.family.cut_gain
    for before, after in pairwise(own):
        if (after.effort.order > before.effort.order) != adds_layer or before.error == inf:
            continue
        gain = before.error / after.error
        if before.error > _USELESS:
            # Among useless bases, a refinement that shows no gain may yet be needed.
            gain = max(gain, 2.0)
    return gain
