"""The choice of what to do about a part of the band that misses the tolerance: a pure function.

Take the refinement that attacks the larger error, if its nodes are affordable.
"""

from dataclasses import dataclass
from enum import Enum, auto

#: A part of the band starts with so many nodes, and gets no more than so many.
FIRST_NODES, MOST_NODES = 5, 17
#: The band is halved at most so often, and a sweep has at most so many nodes in all.
_MOST_SPLITS, _ALL_NODES = 10, 400
#: A series has ended in rounding errors if its last terms are this small beside its first,
_ROUNDING = 1e-13
#: or if they are this small, and each is over this share of the one before.
_NOISE, _STALLED = 1e-6, 0.6
#: More nodes are hopeless if they are expected to leave this multiple of the tolerance.
_HOPELESS = 30.0
#: A basis is too far from its anchor if its error at the nodes is so many times that at the anchor.
_DRIFT = 10.0
#: It is selected again if changes of the form have made its error so many times larger.
_AGED = 1.5


class Refinement(Enum):
    """What can be done to a part of the band."""

    MORE_NODES = auto()
    SPLIT = auto()
    BETTER_BASIS = auto()
    NEW_ANCHOR = auto()


@dataclass(frozen=True)
class Shortfall:
    """A part of the band that misses the tolerance.

    Attributes:
        interpolation: The largest error of the interpolation there, over the tolerance.
        basis: The same for the basis.
        nodes: The number of its nodes.
        tail: The size of the last terms of its series, relative to the first.
        decay: By what factor its terms fall, each to the next.
        drift: The error of its basis at the nodes, over that at its anchor.
        rounding: The relative error that rounding may leave in its functions.
        has_pole_near: Whether the form itself needs many nodes there.
        splits: How often the band was halved to get it.
        has_best_basis: Whether a better basis has been asked for in vain.
        all_nodes: The nodes that the whole sweep has built for this form.
        aging: The error of its basis, over that for the form that it was anchored for.
    """

    interpolation: float
    basis: float
    nodes: int
    tail: float
    decay: float
    drift: float
    rounding: float = 0.0
    has_pole_near: bool = False
    splits: int = 0
    has_best_basis: bool = False
    all_nodes: int = 0
    aging: float = 0.0


def next_refinement(shortfall: Shortfall, affordable_nodes: float) -> Refinement | None:
    """Return the next refinement, or None if none helps, or its nodes are not affordable."""
    refinement = _most_promising(shortfall)
    if refinement is None:
        return None
    room = min(affordable_nodes, _ALL_NODES - shortfall.all_nodes)
    return refinement if new_nodes(refinement, shortfall.nodes) <= room else None


def new_nodes(refinement: Refinement, nodes: int) -> int:
    """Return about the cost of a refinement, in nodes. The pass for an anchor counts as one."""
    if refinement == Refinement.MORE_NODES:
        return nodes - 1
    if refinement == Refinement.SPLIT:
        return 2 * (2 * FIRST_NODES)
    if refinement == Refinement.NEW_ANCHOR:
        return nodes + 1
    # Larger patches take about three times as long.
    return 3 * (nodes + 1)


def _has_ended(shortfall: Shortfall) -> bool:
    has_stalled = shortfall.tail < max(_NOISE, shortfall.rounding) and shortfall.decay > _STALLED
    return shortfall.tail < _ROUNDING or (has_stalled and shortfall.nodes > FIRST_NODES)


def _most_promising(shortfall: Shortfall) -> Refinement | None:
    may_split = shortfall.splits < _MOST_SPLITS
    if shortfall.aging > _AGED and shortfall.basis > 1 / 2:
        return Refinement.NEW_ANCHOR
    if shortfall.drift > _DRIFT and shortfall.basis > 1 / 2 and may_split:
        return Refinement.SPLIT
    # While the interpolation is poor, so are the solutions from which the other error is found.
    if shortfall.interpolation > 1 / 2 and not _has_ended(shortfall):
        # Five nodes say little of how fast the series will fall.
        with_all_nodes = shortfall.interpolation * shortfall.decay ** (MOST_NODES - shortfall.nodes)
        may_suffice = shortfall.nodes == FIRST_NODES or with_all_nodes < _HOPELESS
        may_suffice &= not shortfall.has_pole_near
        if shortfall.nodes < MOST_NODES and (may_suffice or not may_split):
            return Refinement.MORE_NODES
        if may_split:
            return Refinement.SPLIT
    if shortfall.basis > 1 / 2 and not shortfall.has_best_basis:
        return Refinement.BETTER_BASIS
    return None
