"""The direct route of a loop: at each value the exterior of the region is condensed once.

The values belong to the ranks in turn, and each rank factors one of them at a time. A value at
which the exterior is nearly singular is left to the later routes. The exterior holds the exact
condition of any ports. All methods are collective.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import inf
from typing import Any

from mpi4py import MPI

import numpy as np

from slod_fenicsx.control.context import Context
from slod_fenicsx.control.engine import FieldEngine, Response
from slod_fenicsx.control.per_value import PerValue
from slod_fenicsx.control.surrogate import Surrogate
from slod_fenicsx.control.task import Task
from slod_fenicsx.costs.budget import Budget, Declined, Prices, Workload
from slod_fenicsx.costs.factors import mumps_prices, region_prices
from slod_fenicsx.engines.closed import ClosedMatrices, closing_pays
from slod_fenicsx.engines.direct import FOR_KEPT, MOST_KEPT, ordering_options
from slod_fenicsx.engines.exterior import Factoring
from slod_fenicsx.engines.region_engine import RegionEngine
from slod_fenicsx.problem.region_matrices import RegionMatrices, RegionUnknowns
from slod_fenicsx.problem.surveys import Closure, OnPorts, Seen, Surveys
from slod_fenicsx.settings import Settings
from slod_fenicsx.support import memory
from slod_fenicsx.support.errors import ConvergenceError
from slod_fenicsx.support.parallel import collective, gather, on_any_rank
from slod_fenicsx.support.progress import Progress

#: A value is given up once it has not been asked for in so many steps.
_MOST_IDLE = 10
#: Condensing the exterior takes so many times the work of factoring everything.
_CONDENSING = 1.5
_REASON = "The direct route ran on the region, with the exterior condensed once."


class Regional(PerValue):
    """Holds an engine for each value. Those whose interior is factored for this step answer."""

    is_exact = True
    engine: RegionEngine | None

    def __init__(self, context: Context, later: Sequence[Surrogate]) -> None:
        """Factor nothing yet."""
        super().__init__(context, later)
        self._engines: dict[float, RegionEngine] = {}
        # For each value, the version of the form that it was last factored for.
        self._versions: dict[float, int] = {}
        # The values that have an interior, from the one that has had it longest.
        self._factored: list[float] = []
        self._used_again: set[float] = set()
        self._left: set[float] = set()
        self._coming: list[float] = []
        self._has_wasted = False
        self._is_possible = True
        self._region: tuple[int, RegionUnknowns, Prices] | None = None
        self._matrices: RegionMatrices | None = None
        self._assembled_for = -1
        self._whole = context.matrices
        # The survey of the ports whose condition the exterior holds.
        self._closed_for: Surveys | None = None

    @classmethod
    def applies(cls, context: Context) -> bool:
        """Take a problem with a region."""
        return super().applies(context) and context.region.given is not None

    @property
    def _of_ports(self) -> Surveys | None:
        context = self.context
        return context.surveys if context.tol is not None and context.surveys.ports else None

    def _follow_region(self) -> tuple[RegionUnknowns, Prices]:
        """Start afresh if the form has changed outside the region, or the ports have."""
        context = self.context
        region = context.region
        of_ports = self._of_ports
        if (
            self._region is None
            or self._region[0] != region.version
            or of_ports is not self._closed_for
        ):
            self.release()
            self._left = set()
            unknowns = RegionUnknowns(context.problem, region.cells)
            sizes = unknowns.size, unknowns.rim_size
            prices = region_prices(context.counts, context.factors, *sizes)
            self._region = region.version, unknowns, prices
            self._is_possible = 0 < unknowns.size < context.problem.unknowns
            self._closed_for = of_ports
            if of_ports is not None:
                self._whole = ClosedMatrices(context)
                on_ports = unknowns.is_inside[of_ports.constant.shots.indices].any()
                self._is_possible &= closing_pays(context) and not on_any_rank(
                    context.problem.comm, on_ports
                )
        return self._region[1:]

    def prices(self) -> Prices:
        """Return those of a later step."""
        return self._follow_region()[1]

    def at(self, value: float) -> RegionEngine | None:
        """Return the engine, if its interior is factored for the form as it is."""
        is_current = self._versions.get(value) == self.context.version
        is_current &= value in self._factored and self._closed_for is self._of_ports
        return self._engines[value] if is_current else None

    def respond(self, values: Sequence[float]) -> list[Response]:
        """Drive any ports by their modes alone."""
        surveys = self._closed_for
        if surveys is None:
            return super().respond(values)
        (value,) = values
        engine = self._engines[value]
        (part,) = surveys.parts(value, Closure.CLOSED)
        of_modes = part.survey
        data = engine.data(of_modes.shots, surveys.constant.receivers)
        transposed = (
            None if engine.symmetric else engine.data(surveys.constant.shots, of_modes.receivers)
        )
        # A derivative will need these, when the factors of the exterior may be gone.
        engine.condensed(of_modes.shots, of_modes.receivers)
        return [OnPorts(data, transposed, engine.error * float(np.linalg.norm(data)))]

    def for_fields(self, task: Task, number: int) -> tuple[FieldEngine, Seen]:
        """Tell if any ports are closed."""
        engine = self._engines[task.values[number]]
        return engine, None if self._closed_for is None else Closure.CLOSED

    def begin(self, values: np.ndarray) -> np.ndarray:
        """Start with the values that are factored, since others may take their interiors."""
        order = super().begin(values)
        order = order[np.argsort([self.at(v) is None for v in values[order]], kind="stable")]
        self._coming = list(dict.fromkeys(values[order].tolist()))
        return order

    def cost(self, work: Workload, value: float) -> float:
        """Share the condensation out among the steps that are expected."""
        context = self.context
        ranks = context.problem.comm.size
        unknowns, prices = self._follow_region()
        if not self._is_possible or value in self._left:
            return inf
        if self._closed_for is not None:
            # Only the modes that come in are solved for.
            work = replace(
                work, sources=min(work.sources, work.surveys * self._closed_for.fields_needed)
            )
        stands = self.at(value) is not None
        cost = prices.of(replace(work, values=max(work.values - stands, 0)))
        if value not in self._engines:
            whole = mumps_prices(context.counts, context.factors)
            of_rims = work.values * np.dtype(complex).itemsize * unknowns.rim_size**2
            if ranks * (whole.nbytes + prices.nbytes) + of_rims / FOR_KEPT > context.room:
                return inf
            first = cost + _CONDENSING * whole.of(work)
            cost = first if self._has_wasted else context.region.per_step(first, cost)
        return cost * ranks / min(ranks, max(work.values, len(self._coming), 1))

    def pays(self, work: Workload, value: float, budget: Budget) -> bool:
        """Never take what has no cost, even if no other route is open."""
        return self.cost(work, value) < inf and super().pays(work, value, budget)

    def build(
        self, settings: Settings, progress: Progress, work: Workload, budget: Budget
    ) -> RegionEngine:
        """Factor at the present value, and on the other ranks at some that are to come."""
        value = self.context.parameter.value
        self._drop_idle()
        engines = self._batch(value)
        for engine in engines:
            self._find_interior(engine, engines)
        self._drop_exteriors(but=engines)
        try:
            errors = self._factor(engines, progress)
        except MemoryError:
            self.release()
            self._is_possible = False
            raise Declined("") from None
        except BaseException:
            self.release()
            raise
        for engine, error in zip(engines, errors, strict=True):
            self._note(engine, error)
        if value in self._left:
            raise Declined("")
        return self._engines[value]

    def _batch(self, value: float) -> list[RegionEngine]:
        """Return the engine of a value, and one that is due on each other rank."""
        unknowns, _ = self._follow_region()
        ranks = self.context.problem.comm.size
        if value not in self._engines and self._held() > self._for_kept(share=2 * FOR_KEPT):
            raise Declined("")
        coming = self._coming[self._coming.index(value) :] if value in self._coming else [value]
        due = [each for each in coming if self.at(each) is None and each not in self._left]
        by_owner: dict[int, RegionEngine] = {}
        for each in due[:ranks]:
            if each not in self._engines:
                owner = len(self._engines) % ranks
                if owner in by_owner:
                    continue
                self._engines[each] = RegionEngine(
                    self.context, self._whole, unknowns, each, owner, self._factoring
                )
            by_owner.setdefault(self._engines[each].owner, self._engines[each])
        return list(by_owner.values())

    def _held(self) -> float:
        """Return the most bytes that any rank holds."""
        own = sum(engine.nbytes for engine in self._engines.values())
        own += self._matrices.nbytes if self._matrices else 0
        return self.context.problem.comm.allreduce(own, op=MPI.MAX)

    def _for_kept(self, share: float = FOR_KEPT) -> float:
        """Return the bytes that a rank may hold."""
        context = self.context
        limit = context.settings.memory_limit
        room = memory.room_per_rank(context.problem.comm, limit)
        return share * (room if limit is not None else room + self._held())

    def _factoring(self) -> Factoring:
        context = self.context
        limit = context.settings.memory_limit
        room = memory.room_per_rank(context.problem.comm, limit)
        options = ordering_options(context.problem) | dict(context.settings.mumps_options)
        return Factoring(options, room if limit is None else max(room - self._held(), 1))

    def _drop_idle(self) -> None:
        oldest = self.context.version - _MOST_IDLE
        for value in [value for value, version in self._versions.items() if version < oldest]:
            self._has_wasted = value not in self._used_again
            self._forget(value)

    def _forget(self, value: float) -> None:
        self._engines.pop(value).close()
        self._versions.pop(value, None)
        self._used_again.discard(value)
        self._factored = [each for each in self._factored if each != value]

    def _drop_exteriors(self, but: list[RegionEngine]) -> None:
        """Keep their factors only where they have been needed again, and as far as they fit."""
        others = [each for each in self._engines.values() if each.has_exterior and each not in but]
        for number, engine in reversed(list(enumerate(others))):
            if not engine.needs_exterior or number >= MOST_KEPT or self._held() > self._for_kept():
                engine.drop_exterior()

    def _find_interior(self, engine: RegionEngine, batch: list[RegionEngine]) -> None:
        """Where there is no room for another, take the interior that was last factored."""
        if engine.value in self._factored:
            return
        alike = [self._engines[value] for value in self._factored]
        alike = [each for each in alike if each.owner == engine.owner and each not in batch]
        if alike and (len(alike) >= MOST_KEPT or self._held() > self._for_kept()):
            engine.interior, alike[-1].interior = alike[-1].interior, None
            self._factored.remove(alike[-1].value)
        self._factored.append(engine.value)

    def _factor(self, engines: list[RegionEngine], progress: Progress) -> list[float]:
        """Return the estimated error of each; infinite where it has failed."""
        context = self.context
        comm = context.problem.comm
        matrices = self._assembled(progress)
        mine = None
        for engine in engines:
            is_new = engine.value not in self._versions
            whole = engine.gather_matrix() if is_new else None
            engine.has_exterior |= is_new
            self.direct_solves += is_new
            with context.at(engine.value), progress.step("fine assembly"):
                entries = gather(comm, matrices.entries(), engine.owner)
            if entries is not None:
                mine = engine, whole, np.concatenate(entries)
        factoring = self._factoring()
        error = inf
        with collective(comm), progress.step("fine factorisation"):
            if mine is not None:
                error = _error_after(*mine, matrices.places, factoring)
        errors = comm.allgather(error)
        return [errors[engine.owner] for engine in engines]

    def _assembled(self, progress: Progress) -> RegionMatrices:
        context = self.context
        with progress.step("fine assembly"):
            if self._matrices is None:
                unknowns, _ = self._follow_region()
                self._matrices = RegionMatrices(context.problem, unknowns, context.matrices.terms)
                self._assembled_for = -1
            if self._assembled_for != context.version:
                self._matrices.follow()
                self._assembled_for = context.version
        return self._matrices

    def _note(self, engine: RegionEngine, error: float) -> None:
        value = engine.value
        if error == inf:
            self._forget(value)
            self._left.add(value)
            return
        if self._versions.get(value, self.context.version) != self.context.version:
            self._used_again.add(value)
        self._versions[value] = self.context.version
        engine.error = error

    def describe(self) -> dict[str, Any]:
        """Add the symmetry, and the reason."""
        engine = self.engine
        assert engine is not None
        return super().describe() | {"symmetric": engine.symmetric, "reason": _REASON}

    def stand_back(self) -> None:
        """Keep all that is condensed, if it has answered some values of this step."""
        if self.context.version not in self._versions.values():
            self.release()

    def release(self) -> None:
        """Close all engines."""
        for value in list(self._engines):
            self._forget(value)
        self._matrices = None
        super().release()


def _error_after(
    engine: RegionEngine, whole: Any, entries: np.ndarray, places: np.ndarray, factoring: Factoring
) -> float:
    """Factor on the owner. Local."""
    if not np.isfinite(entries.sum()):
        return inf
    try:
        if whole is not None:
            engine.condense(whole, factoring)
        return engine.factor(places, entries, factoring)
    except ConvergenceError:
        return inf
