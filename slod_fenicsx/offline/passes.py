"""The driver of the passes: it asks the policy for each step, and runs it."""

from dataclasses import dataclass, replace
from functools import partial
from math import inf, log2

import numpy as np

from slod_fenicsx.basis.families import Cells
from slod_fenicsx.basis.functions import DAMPING_SHIFT
from slod_fenicsx.fine.blocks import Blocks
from slod_fenicsx.offline import policy, steps
from slod_fenicsx.offline.costs import CostModel, PassCost, Traits
from slod_fenicsx.offline.estimate import Estimate, estimate_error
from slod_fenicsx.offline.forecast import forecast
from slod_fenicsx.offline.job import Job
from slod_fenicsx.offline.policy import Attempt, End, Goal, Level
from slod_fenicsx.offline.repetition import repeating_kinds
from slod_fenicsx.offline.rooms import Rooms
from slod_fenicsx.offline.steps import Pass, Plan
from slod_fenicsx.offline.traversal import Known
from slod_fenicsx.settings import TARGET
from slod_fenicsx.support import memory
from slod_fenicsx.support.errors import ConvergenceError, SingularError
from slod_fenicsx.support.parallel import on_any_rank
from slod_fenicsx.support.petsc import is_iterative

#: The order of the first pass, by default.
FIRST_ORDER = 2
#: For a smaller target than this, no pass tries single precision.
_SINGLE_TARGET = 1e-4
#: Sources must be small enough for the waves in this share of the coarse cells.
_RESOLVED = 0.9
#: A wave with fewer nodes on its length is not resolved by the fine mesh, and calls for no cuts.
_NODES_PER_WAVE = 4
#: A coarse system with more than this share of the fine unknowns saves nothing on a load.
_TOO_LARGE = 1 / 3
#: Above this `Estimate.stability`, functions that nearly cancel may be the cause of the error.
_UNSTABLE = 100.0


@dataclass(frozen=True)
class Result:
    """A pass with its estimated error."""

    basis: Pass
    estimate: Estimate


class Passes:
    """The passes of one offline phase. All methods are collective.

    Attributes:
        job: The problem, its coarse mesh and the options.
        model: The model of the costs.
        goal: What the passes are to reach.
        history: Those that have run.
        spent: The operations that they took, if there is a budget.
        best: The one with the least error.
        failure: Why the last one that failed did.
        patches_solved: The patch problems that this rank solved for all of them.
    """

    def __init__(self, job: Job, takes_loads: bool = True) -> None:
        """Set the goal that the settings ask for. Unless the basis `takes_loads`, it saves work."""
        settings = job.settings
        self.job = job
        self.model = CostModel(job.problem, job.graph)
        self.history: list[Attempt] = []
        self.spent = 0.0
        self.best: Result | None = None
        self.failure: Exception | None = None
        self.patches_solved = 0
        self._takes_loads = takes_loads
        self._traits = Traits.assumed(job.problem, job.coarse.num_cells)
        self._plans: dict[Level, Plan] = {}
        self._assembled: tuple[Level, Blocks] | None = None
        self._seen: set[Level] = set()
        self._last: Pass | None = None
        self._error_shares = np.ones(job.coarse.num_cells)
        base = Level(settings.family, settings.oversampling or FIRST_ORDER)
        covering_order = (np.ptp(job.graph.box, axis=0).max() + 3) // 2
        target = settings.target
        single = base.family.may_round and base.order <= FIRST_ORDER and target >= _SINGLE_TARGET
        # Lean patches would miss the target for vector waves. A sweep's nodes are never lean.
        may_be_lean = job.graph.dim == 3 and job.problem.components == 1 and takes_loads
        first = replace(base, single=single, lean=single and may_be_lean and target >= TARGET)
        nodes_per_cell = job.problem.unknowns / job.problem.components / job.coarse.num_cells
        self._nodes_across = nodes_per_cell ** (1 / job.graph.dim)
        max_cuts = max(round(log2(self._nodes_across)), 1)
        self.goal = Goal(target, first, base, settings.refines, covering_order, max_cuts)

    def redo(self, plan: Plan, blocks: Blocks, earlier: Pass | None) -> None:
        """Make the first pass on given blocks, with the kinds that an earlier pass has solved."""
        level = plan.level
        self._plans[level] = plan
        self._last = earlier
        self._learn_from(blocks)
        self._solve(level, blocks)

    def run(self, direct_cost: float | None) -> End:
        """Make passes until the policy ends them, or until one fails for good.

        `direct_cost` is that of the direct route, or None if that is not open.
        """
        self.goal = replace(self.goal, direct_cost=direct_cost)
        if not self.history:
            self._prepare_first_pass()
        try:
            while isinstance(step := self._next_step(), Level):
                self._advance(step)
        except (MemoryError, ConvergenceError) as error:
            # Without its traceback it no longer holds the memory of the pass.
            self.failure = memory.with_advice(error.with_traceback(None))
            step = End.KEEP_THE_BEST if direct_cost is None else End.SOLVE_DIRECTLY
        self._assembled = None
        self._last = None
        if step == End.KEEP_THE_BEST and self.best is not None and self._takes_loads:
            self.best = self._refine_if_rounded(self.best)
        return step

    def succeed_below(self, level: Level) -> bool:
        """Make those passes that are lower than a level, and tell whether one meets the target."""
        try:
            while isinstance(step := self._next_step(), Level) and step.is_below(level):
                self._advance(step)
        except (MemoryError, ConvergenceError):
            return False
        return self.best is not None and self.best.estimate.error <= self.goal.target

    def _next_step(self) -> Level | End:
        return policy.next_step(self.history, self.spent, self.goal, self.operations)

    def _prepare_first_pass(self) -> None:
        """Choose its family, and find out whether its patches repeat, which makes it cheaper."""
        settings = self.job.settings
        base = self.goal.base
        if not settings.may_choose_family:
            return
        if is_iterative(settings.ksp_options):
            # The coarse matrix of tiles is worse conditioned.
            self.goal = replace(self.goal, first=replace(base, family=Cells()))
        elif self.goal.direct_cost is not None:
            kinds = repeating_kinds(self.job, base.order)
            if kinds is not None:
                self._traits = replace(self._traits, kinds=kinds)

    def _advance(self, level: Level) -> None:
        """Assemble a level or, if the policy still wants it after that, solve it."""
        if self._assembled is not None and self._assembled[0] == level:
            blocks = self._assembled[1]
        else:
            self._assembled = None
            earlier = self._last.operator.blocks if self._last else None
            blocks = steps.assemble(self.job, self._plan(level), earlier)
            self._learn_from(blocks)
            if self.goal.direct_cost is not None:
                self.spent += self.cost(level).assembly.operations
            if level not in self._seen:
                # The blocks show the sources and the wavelengths, which may change the choice.
                self._seen.add(level)
                self._assembled = (level, blocks)
                return
        if self.goal.direct_cost is not None:
            self.spent += self.cost(level).basis.operations
        self._assembled = None
        self._solve(level, blocks)

    def _learn_from(self, blocks: Blocks) -> None:
        self._traits = Traits.of(blocks)
        of_cells = self.job.graph.H.max() * blocks.wavenumbers()
        of_cells[_NODES_PER_WAVE * of_cells > 2 * np.pi * self._nodes_across] = 0
        H_kappa = np.quantile(of_cells, _RESOLVED)
        self.goal = replace(self.goal, H_kappa=H_kappa, is_extreme=blocks.are_extreme)

    def _solve(self, level: Level, blocks: Blocks) -> None:
        job = self.job
        plan = self._plan(level)
        known = self._last.known if self._last else Known()
        announce = partial(self._announce, level)
        loaded = None if self._takes_loads else ()
        try:
            built = steps.solve(job, plan, blocks, known, plan.solver, announce, loaded)
            estimate = self._estimate(built)
        except SingularError as failure:
            self.failure = failure.with_traceback(None)
            self.history.append(Attempt(level, inf))
            return
        except ConvergenceError:
            if not level.single or job.settings.petsc_options:
                raise
            # The coarse system may have failed in single precision only.
            self.history.append(Attempt(level, inf, shows_rounding=True))
            return
        self.patches_solved += built.patches_solved
        self._record(level, self._damp_if_unstable(Result(built, estimate)))

    def _estimate(self, built: Pass) -> Estimate:
        with self.job.progress.step("error estimate"):
            strict = self.job.settings.tol is not None
            return estimate_error(built.operator, strict, built.probed)

    def _damp_if_unstable(self, result: Result) -> Result:
        """After a miss, factor the coarse matrix with `DAMPING_SHIFT`, and keep the better."""
        built = result.basis
        plan = built.plan
        may_damp = plan.family.may_damp and self._takes_loads
        is_unstable = result.estimate.stability > _UNSTABLE
        has_missed = result.estimate.error > self.goal.target
        would_lose_the_shift = built.operator.coarse_system.is_rounded
        if not (may_damp and is_unstable and has_missed) or would_lose_the_shift:
            return result
        if self.goal.direct_cost is not None:
            self.spent += self.cost(plan.level).factorisation
        functions = {key: replace(f, shift=DAMPING_SHIFT) for key, f in built.functions.items()}
        known = replace(built.known, functions=functions)
        try:
            damped = steps.solve(self.job, plan, built.operator.blocks, known, plan.solver)
            other = Result(damped, self._estimate(damped))
        except (MemoryError, ConvergenceError, SingularError):
            return result
        return min(result, other, key=lambda each: each.estimate.error)

    def _refine_if_rounded(self, result: Result) -> Result:
        """Make the best of coarse factors in single precision, where none in double could be had.

        One step of iterative refinement in each coarse solve takes time, but no memory.
        """
        if result.estimate.error <= self.goal.target or not result.estimate.shows_rounding:
            return result
        result.basis.operator.system.refines_once = True
        return Result(result.basis, self._estimate(result.basis))

    def _record(self, level: Level, result: Result) -> None:
        """Add a pass to the history, and keep it if it is the best."""
        built = result.basis
        estimate = result.estimate
        self._last = built
        self._error_shares = estimate.error_shares
        error = estimate.error
        if self.best is None or error < min(attempt.error for attempt in self.history):
            self.best = result
        comm = self.job.problem.comm
        was_lean = level.lean and on_any_rank(comm, built.operator.basis.is_rounded)
        self.history.append(Attempt(level, error, estimate.shows_rounding, was_lean))
        self.job.progress.say(f"estimated error {estimate.error:.1e} with ℓ up to {level.order}")

    def _announce(self, level: Level, rooms: Rooms) -> None:
        """Say what the rest of a pass is expected to take, if `verbose` is set."""
        if self.job.settings.verbose:
            comm = self.job.problem.comm
            operations = self.cost(level, rooms.keeps_correctors).basis.operations / comm.size
            self.job.progress.say(forecast(comm, operations, rooms))

    def _plan(self, level: Level) -> Plan:
        """Return the plan of a level. Its patches grow from those of the last pass."""
        if level not in self._plans:
            job = self.job
            oversampling = np.full(job.coarse.num_cells, level.order)
            last = self.history[-1].level if self.history else None
            if last is not None and last.family == level.family:
                oversampling = self._plans[last].oversampling
                if level.order > last.order:
                    oversampling = level.family.grow(job.graph, oversampling, self._error_shares)
            self._plans[level] = steps.make_plan(job, level, oversampling)
        return self._plans[level]

    def cost(self, level: Level, correctors: bool = True) -> PassCost:
        """Return the cost of a whole pass, by what is known of the medium so far."""
        return self.model.of_pass(level, self._plan(level).patches, self._traits, correctors)

    def operations(self, level: Level) -> float:
        """Return the operations that a pass still needs; infinitely many if it is pointless."""
        try:
            cost = self.cost(level)
        except MemoryError:
            return inf
        is_assembled = self._assembled is not None and self._assembled[0] == level
        operations = cost.basis.operations + (0 if is_assembled else cost.assembly.operations)
        # A single patch is a direct solver too, but a serial one with less pivoting.
        is_one_patch = len(self._plan(level).patches) == 1 and operations > self.goal.allowance
        saves_nothing = (
            is_one_patch or cost.coarse_unknowns > _TOO_LARGE * self.job.problem.unknowns
        )
        return inf if saves_nothing and self.goal.direct_cost is not None else operations
