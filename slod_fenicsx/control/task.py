"""A *task* uses the fine fields at some values: it sums them, or takes a derivative from them.

The loop lets each route in turn carry it out at the values where its fields are right enough. A
route with whole fields does that at once. The nodes of a band sum on the coarse level, and visit
the fine mesh when the task is finished. All methods are collective.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from slod_fenicsx.control.context import Context, Demand
from slod_fenicsx.control.engine import FieldEngine, Response
from slod_fenicsx.problem.survey import Needed
from slod_fenicsx.problem.surveys import Seen
from slod_fenicsx.problem.terms import Terms
from slod_fenicsx.slod.band.solutions import NodeSolutions
from slod_fenicsx.slod.band.visits import Visits
from slod_fenicsx.support.sides import Side


class Outcome(NamedTuple):
    """What has become of a task at one value. It is done there if the error was small enough.

    Attributes:
        error: The estimated relative error of the fields.
        response: What tells the route how to refine.
        shortfall: The error at which an iteration has stalled meanwhile, if one has.
    """

    error: float
    response: Response | None = None
    shortfall: float = 0.0


class NodeSums(Protocol):
    """What a task has gathered on the nodes of one part of the band."""

    def add(self, number: int, solutions: Sequence[NodeSolutions]) -> None:
        """Take the solutions for all that is `needed` at a value. Local, on one of the ranks."""

    def finish(self) -> None:
        """Add all that has been gathered to the result of the task."""


class Task(ABC):
    """Some work with fields, which holds its own result.

    Attributes:
        context: The problem.
        values: (f,) the values.
        demand: What each asks for.
        sides: Those whose fields it needs.
        suits_nodes: Whether `on_nodes` can do it.
        terms: Those of a form that the nodes interpolate for it, beside the problem's.
    """

    demand: Demand
    sides: tuple[Side, ...] = tuple(Side)
    suits_nodes = True
    terms: Terms | None = None

    def __init__(self, context: Context, values: np.ndarray) -> None:
        self.context = context
        self.values = values

    @abstractmethod
    def needed(self, number: int, data: Seen = None) -> list[Needed]:
        """Return the loads whose fields must be right at a value, for each part of the survey.

        For ports those follow from the `data` of the survey, by default from the last ones.
        """

    @abstractmethod
    def on_engine(self, engine: FieldEngine, number: int, data: Seen) -> None:
        """Do the work at a value, which the parameter has been set to."""

    @abstractmethod
    def on_nodes(self, visits: Visits) -> NodeSums:
        """Start to gather the work on some nodes, or raise a MemoryError."""
