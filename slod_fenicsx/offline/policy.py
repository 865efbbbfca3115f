"""The choice of the next step of the offline phase, as a pure function of what has been tried.

There is one rule. Take the cheapest pass that is expected to reach the target, as long as all
passes together stay within a small multiple of the cost of the direct route. Otherwise solve
directly. Where the direct route is not open, there is no budget, and if no pass is expected to
reach the target, the one that comes closest is taken.

Costs are counts of operations, never times, so the same input always takes the same route.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from itertools import pairwise
from math import inf

from slod_fenicsx.basis.families import Family

#: All passes together may cost so many times the direct route. If they fail, that comes on top.
BUDGET = 1.1
#: They may always cost so many operations, a third of a second, which nobody waits for.
FREE_OPERATIONS = 1.4e10
#: An error above this says only that the basis is useless, and not by how much.
_USELESS = 0.3
#: Lean patches have at most about so many times the error of others.
_LEAN_LOSS = 4
#: So many singular passes, each with other blocks, mean that the problem itself is singular.
_MAX_SINGULAR = 3


@dataclass(frozen=True)
class Level:
    """How hard a pass tries.

    Attributes:
        family: The family of its patches.
        order: The highest order ℓ that they may have.
        cuts: How often each coarse cell is halved into sources, along each axis.
        single: Whether large patches, and then the coarse system, are tried in single precision.
        lean: Whether those patches do without the sources on their rim; see `basis/rim.py`.
    """

    family: Family
    order: int
    cuts: int = 0
    single: bool = False
    lean: bool = False

    def is_below(self, other: "Level") -> bool:
        """Tell whether it has a lower order or fewer cuts than another, and more of neither."""
        differs = (self.order, self.cuts) != (other.order, other.cuts)
        return differs and self.order <= other.order and self.cuts <= other.cuts


@dataclass(frozen=True)
class Attempt:
    """A pass that has run.

    Attributes:
        level: Its level.
        error: Its estimated error; infinite if it was singular.
        shows_rounding: Whether a coarse system in single precision has caused much of that. The
            pass then says nothing of its level.
        was_lean: Whether any of its patches were lean in fact.
    """

    level: Level
    error: float
    shows_rounding: bool = False
    was_lean: bool = False


@dataclass(frozen=True)
class Goal:
    """What the passes are to reach, and what they may do for it.

    Attributes:
        target: The estimated error that is small enough.
        first: The level of the first pass.
        base: The level whose patches and sources are refined.
        refines: Whether they may be. If not, `base` is only the last resort after `first`.
        max_order: The order at which one patch covers the whole mesh.
        max_cuts: The cuts after which there are as many sources as fine unknowns.
        H_kappa: Hκ in the slow parts of the medium, or zero while that is unknown.
        is_extreme: Whether the medium is known to have extreme contrasts.
        direct_cost: The operations of the direct route, or None if that is not open.
        allowance: The operations that the passes may take however cheap the direct route is.
    """

    target: float
    first: Level
    base: Level
    refines: bool
    max_order: int
    max_cuts: float = inf
    H_kappa: float = 0.0
    is_extreme: bool = False
    direct_cost: float | None = None
    allowance: float = FREE_OPERATIONS


class End(Enum):
    """The ways in which the passes end."""

    KEEP_THE_BEST = auto()
    SOLVE_DIRECTLY = auto()


def next_step(
    history: Sequence[Attempt], spent: float, goal: Goal, cost: Callable[[Level], float]
) -> Level | End:
    """Return the level of the next pass, or how the passes end.

    Args:
        history: The passes so far, in order.
        spent: The operations spent on them.
        goal: What they are to reach.
        cost: Predicts the further operations of a pass. It is infinite for one that is pointless.
    """
    if history and history[-1].error <= goal.target:
        return End.KEEP_THE_BEST
    level = most_promising(history, goal, cost)
    if goal.direct_cost is None:
        return level or End.KEEP_THE_BEST
    if level is None or expected_error(level, history, goal) > goal.target:
        return End.SOLVE_DIRECTLY
    budget = max(BUDGET * goal.direct_cost, goal.allowance)
    return level if spent + cost(level) <= budget else End.SOLVE_DIRECTLY


def most_promising(
    history: Sequence[Attempt], goal: Goal, cost: Callable[[Level], float]
) -> Level | None:
    """Return the cheapest level that is expected to reach the target, or else the closest one."""
    expected = {level: expected_error(level, history, goal) for level in candidates(history, goal)}
    enough = [level for level, error in expected.items() if error <= goal.target]
    if len(enough) > 1:
        return min(enough, key=cost)
    return min(expected, key=expected.__getitem__, default=None)


def candidates(history: Sequence[Attempt], goal: Goal) -> list[Level]:
    """Return the levels that may come next."""
    if sum(attempt.error == inf for attempt in history) >= _MAX_SINGULAR:
        return []
    own = _telling(history, goal.base.family, goal)
    if not own:
        return [_resolving(_next_try(history, goal), goal)]
    last = replace(own[-1].level, single=False, lean=False)
    if not goal.refines or last.order >= goal.max_order:
        return []
    refined = []
    if last.order < last.family.max_order:
        refined.append(replace(last, order=last.order + 1))
    # Sources that follow an extreme medium give nearly dependent functions, and cuts add to them.
    are_dependent = goal.is_extreme and last.family.splits_sources
    if last.cuts < min(last.family.max_cuts, goal.max_cuts) and not are_dependent:
        refined.append(replace(last, cuts=last.cuts + 1))
    return [level for level in refined if _gain(level, own) > 1]


def expected_error(level: Level, history: Sequence[Attempt], goal: Goal) -> float:
    """Return the error that a candidate is expected to have: zero, if nothing speaks against it."""
    own = _telling(history, level.family, goal)
    if not own:
        return 0.0
    if own[-1].error == inf:
        # Larger blocks have other eigenvalues. Smaller sources leave them as they are.
        return 0.0 if level.order > own[-1].level.order else inf
    return own[-1].error / _gain(level, own)


def _telling(history: Sequence[Attempt], family: Family, goal: Goal) -> list[Attempt]:
    """Return the passes that tell how accurate the levels of a family are."""
    own = [each for each in history if each.level.family == family]
    return [each for each in own if not each.shows_rounding and not _needs_the_rim(each, goal)]


def _needs_the_rim(attempt: Attempt, goal: Goal) -> bool:
    """Tell whether lean patches have missed a target that full ones may reach, or come nearest."""
    return attempt.was_lean and (attempt.error <= _LEAN_LOSS * goal.target or not goal.refines)


def _next_try(history: Sequence[Attempt], goal: Goal) -> Level:
    """Return the first level, or the last one without the shortcut that has spoilt it."""
    if not history:
        return goal.first
    last = history[-1]
    if last.level.family != goal.base.family:
        return goal.base
    if last.shows_rounding:
        return replace(last.level, single=False)
    return replace(last.level, lean=False)


def _resolving(level: Level, goal: Goal) -> Level:
    """Halve the sources of a level until they are small enough for the wavelength."""
    family = level.family
    while goal.refines and level.cuts < min(family.max_cuts, goal.max_cuts):
        if goal.H_kappa / 2**level.cuts <= family.max_H_kappa:
            break
        level = replace(level, cuts=level.cuts + 1)
    return level


def _gain(level: Level, own: Sequence[Attempt]) -> float:
    """Return by how much the refinement from the last pass to `level` should cut the error.

    That is what the same refinement, a layer or a cut, gained the last time that it was tried.
    """
    adds_layer = level.order > own[-1].level.order
    gain = level.family.layer_gain if adds_layer else level.family.cut_gain
    for before, after in pairwise(own):
        if (after.level.order > before.level.order) != adds_layer or before.error == inf:
            continue
        gain = before.error / after.error
        if before.error > _USELESS:
            # Among useless bases, a refinement that shows no gain may yet be needed.
            gain = max(gain, 2.0)
    return gain
