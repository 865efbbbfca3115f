"""The driver of the passes: it asks the policy for each step, and runs it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import inf, log2

import numpy as np

from slod_fenicsx.costs.budget import Budget, Prices, Workload
from slod_fenicsx.costs.work import Work
from slod_fenicsx.slod.basis.families import Cells
from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.offline import policy, steps
from slod_fenicsx.slod.offline.coarse_matrix import Parts
from slod_fenicsx.slod.offline.coarse_pattern import in_elimination_order
from slod_fenicsx.slod.offline.costs import USUAL_STEPS, CostModel, PassCost, Traits, iterated
from slod_fenicsx.slod.offline.estimate import Estimate, estimate_error
from slod_fenicsx.slod.offline.forecast import forecast
from slod_fenicsx.slod.offline.job import Job
from slod_fenicsx.slod.offline.policy import Attempt, Effort, End, Goal
from slod_fenicsx.slod.offline.repetition import repeating_kinds
from slod_fenicsx.slod.offline.rooms import Rooms
from slod_fenicsx.slod.offline.steps import Pass, Plan
from slod_fenicsx.slod.offline.traversal import Known
from slod_fenicsx.slod.precision import COARSE_ACCURACY, Precision
from slod_fenicsx.support import memory
from slod_fenicsx.support.errors import ConvergenceError, SingularError
from slod_fenicsx.support.parallel import on_any_rank
from slod_fenicsx.support.petsc import is_iterative

#: The order of the first pass, by default.
FIRST_ORDER = 2
#: Sources must be small enough for the waves in this share of the coarse cells.
_RESOLVED = 0.9
#: A wave with fewer nodes on its length is not resolved by the fine mesh, and calls for no cuts.
_NODES_PER_WAVE = 4
#: A coarse system with more than this share of the fine unknowns saves nothing on a load.
_TOO_LARGE = 1 / 3


@dataclass(frozen=True)
class Result:
    """A pass with its estimated error."""

    basis: Pass
    estimate: Estimate


def first_precision(job: Job, effort: Effort, target: float, takes_loads: bool) -> Precision:
    """Return the precision of a first pass."""
    is_offered = (
        effort.family.may_round and job.settings.local_solver_choice.offers_single_precision
    )
    # Lean patches would miss the target for vector waves. A sweep's nodes always have their rim.
    # In 2D a fixed order keeps the paper's selection.
    dim = job.graph.dim
    is_open = job.settings.refines if dim == 2 else dim == 3 and takes_loads
    may_be_lean = job.problem.components == 1 and is_open
    return Precision.for_target(target, is_offered and effort.order <= FIRST_ORDER, may_be_lean)


class Passes:
    """The passes of one offline phase. All methods are collective.

    Attributes:
        job: The problem, its coarse mesh and the options.
        model: The model of the costs.
        goal: What the passes are to reach.
        history: Those that have run.
        budget: What the last `run` might spend.
        work: The loads that it had to count on.
        allowance: The operations that nobody minds, even for a pass that saves nothing.
        spent: The operations that all passes have taken under a limited budget.
        best: The one with the least error.
        failure: Why the last one that failed did.
        patches_solved: The patch problems that this rank solved for all of them.
    """

    def __init__(self, job: Job, takes_loads: bool = True, target: float | None = None) -> None:
        """Set the goal that the settings ask for. Unless the basis `takes_loads`, it saves work."""
        settings = job.settings
        self.job = job
        self.model = CostModel(job.problem, job.graph)
        self.history: list[Attempt] = []
        self.budget = Budget()
        self.work = Workload()
        self.allowance = 0.0
        self.spent = 0.0
        self.best: Result | None = None
        self.failure: Exception | None = None
        self.patches_solved = 0
        self._takes_loads = takes_loads
        self._traits = Traits.assumed(job.problem, job.coarse.num_cells)
        self._plans: dict[Effort, Plan] = {}
        self._assembled: tuple[Effort, Blocks] | None = None
        self._seen: set[Effort] = set()
        self._last: Pass | None = None
        self._error_shares = np.ones(job.coarse.num_cells)
        base = Effort(settings.family, settings.oversampling or FIRST_ORDER)
        covering_order = (np.ptp(job.graph.box, axis=0).max() + 3) // 2
        target = target or settings.target
        first = replace(base, precision=first_precision(job, base, target, takes_loads))
        nodes_per_cell = job.problem.unknowns / job.problem.components / job.coarse.num_cells
        self._nodes_across = nodes_per_cell ** (1 / job.graph.dim)
        max_cuts = max(round(log2(self._nodes_across)), 1)
        self.goal = Goal(target, first, base, settings.refines, covering_order, max_cuts)

    def redo(
        self, plan: Plan, blocks: Blocks, earlier: Pass | None, parts: Parts | None = None
    ) -> None:
        """Make the first pass on given blocks, with the kinds that an earlier pass has solved."""
        effort = plan.effort
        self._plans[effort] = plan
        self._last = earlier
        self._learn_from(blocks)
        self._solve(effort, blocks, parts)

    def run(self, budget: Budget) -> End:
        """Make passes until the policy ends them, or one fails for good. A later call goes on."""
        self.budget = budget
        if not self.history:
            self._prepare_first_pass()
        try:
            while isinstance(step := self._next_step(), Effort):
                self._advance(step)
        except (MemoryError, ConvergenceError) as error:
            # Without its traceback it no longer holds the memory of the pass.
            self.failure = memory.with_advice(error.with_traceback(None))
            step = End.GIVE_WAY if budget.is_limited else End.KEEP_THE_BEST
        self._assembled = None
        self._last = None
        if step == End.KEEP_THE_BEST and self.best is not None and self._takes_loads:
            self.best = self._refine_if_rounded(self.best)
        return step

    def succeed_below(self, effort: Effort) -> bool:
        """Make the passes of less than some effort, and tell whether one meets the target."""
        try:
            while isinstance(step := self._next_step(), Effort) and step.is_below(effort):
                self._advance(step)
        except (MemoryError, ConvergenceError):
            return False
        return self.best is not None and self.best.estimate.error <= self.goal.target

    def _next_step(self) -> Effort | End:
        return policy.next_step(self.history, self.budget, self.goal, self.operations)

    def _prepare_first_pass(self) -> None:
        """Choose its family, and find out whether its patches repeat, which makes it cheaper."""
        settings = self.job.settings
        base = self.goal.base
        if not settings.may_choose_family:
            return
        if is_iterative(settings.ksp_options):
            # The coarse matrix of tiles is worse conditioned.
            self.goal = replace(self.goal, first=replace(base, family=Cells()))
        elif self.budget.is_limited and not self._seen:
            kinds = repeating_kinds(self.job, base.order)
            if kinds is not None:
                self._traits = replace(self._traits, kinds=kinds)

    def _advance(self, effort: Effort) -> None:
        """Assemble an effort or, if the policy still wants it after that, solve it."""
        if self._assembled is not None and self._assembled[0] == effort:
            blocks = self._assembled[1]
        else:
            self._assembled = None
            earlier = self._last.operator.blocks if self._last else None
            blocks = steps.assemble(self.job, self._plan(effort), earlier)
            self._learn_from(blocks)
            self._charge(effort, lambda cost: cost.assembly)
            if effort not in self._seen:
                # The blocks show the sources and the wavelengths, which may change the choice.
                self._seen.add(effort)
                self._assembled = (effort, blocks)
                return
        self._charge(effort, lambda cost: cost.basis)
        self._assembled = None
        self._solve(effort, blocks)

    def _charge(self, effort: Effort, part: Callable[[PassCost], Work]) -> None:
        if self.budget.is_limited:
            operations = part(self.cost(effort)).operations
            self.budget.spent += operations
            self.spent += operations

    def _learn_from(self, blocks: Blocks) -> None:
        self._traits = Traits.of(blocks)
        of_cells = self.job.graph.widths * blocks.wavenumbers()
        of_cells[_NODES_PER_WAVE * of_cells > 2 * np.pi * self._nodes_across] = 0
        H_kappa = np.quantile(of_cells, _RESOLVED)
        self.goal = replace(self.goal, H_kappa=H_kappa, is_extreme=blocks.are_extreme)
        first = self.goal.first
        # A contrast or a flow calls for spare functions, which least squares do not give.
        is_plain = blocks.symmetric and not blocks.are_extreme and self._traits.sources.max() == 1
        if first.precision == Precision.LEAN and not is_plain and self.job.graph.dim == 2:
            self.goal = replace(self.goal, first=replace(first, precision=Precision.SINGLE))

    def _solve(self, effort: Effort, blocks: Blocks, parts: Parts | None = None) -> None:
        job = self.job
        plan = self._plan(effort)
        known = self._last.known if self._last else Known()
        announce = partial(self._announce, effort)
        loaded = None if self._takes_loads else ()
        try:
            built = steps.solve(job, plan, blocks, known, announce, loaded, parts)
            estimate = self._estimate(built)
        except SingularError as failure:
            self.failure = failure.with_traceback(None)
            self.history.append(Attempt(effort, inf))
            return
        except ConvergenceError:
            if not effort.precision.single or job.settings.petsc_options:
                raise
            # The coarse system may have failed in single precision only.
            self.history.append(Attempt(effort, inf, shows_rounding=True))
            return
        self.patches_solved += built.patches_solved
        self._record(effort, Result(built, estimate))

    def _estimate(self, built: Pass) -> Estimate:
        with self.job.progress.step("error estimate"):
            strict = self.job.settings.tol is not None
            return estimate_error(built.operator, strict, built.probed)

    def _refine_if_rounded(self, result: Result) -> Result:
        """Make the best of coarse factors in single precision, where none in double could be had.

        Iterative refinement of each coarse solve takes time, but no memory.
        """
        if result.estimate.error <= self.goal.target or not result.estimate.shows_rounding:
            return result
        result.basis.operator.system.accuracy = COARSE_ACCURACY
        return Result(result.basis, self._estimate(result.basis))

    def _record(self, effort: Effort, result: Result) -> None:
        """Add a pass to the history, and keep it if it is the best."""
        built = result.basis
        estimate = result.estimate
        self._last = built
        self._error_shares = estimate.error_shares
        error = estimate.error
        if self.best is None or error < min(attempt.error for attempt in self.history):
            self.best = result
        is_rounded = on_any_rank(self.job.problem.comm, built.operator.basis.is_rounded)
        was_lean = effort.precision == Precision.LEAN and (is_rounded or self.job.graph.dim == 2)
        self.history.append(Attempt(effort, error, estimate.shows_rounding, was_lean))
        self.job.progress.say(f"estimated error {estimate.error:.1e} with ℓ up to {effort.order}")

    def _announce(self, effort: Effort, rooms: Rooms) -> None:
        """Say what the rest of a pass is expected to take, if `verbose` is set."""
        if self.job.settings.verbose:
            comm = self.job.problem.comm
            operations = self.cost(effort, rooms.keeps_correctors).basis.operations / comm.size
            self.job.progress.say(forecast(comm, operations, rooms))

    def _plan(self, effort: Effort) -> Plan:
        """Return the plan of an effort. Its patches grow from those of the last pass."""
        if effort not in self._plans:
            job = self.job
            oversampling = np.full(job.coarse.num_cells, effort.order)
            last = self.history[-1].effort if self.history else None
            if last is not None and last.family == effort.family:
                oversampling = self._plans[last].oversampling
                if effort.order > last.order:
                    oversampling = effort.family.grow(job.graph, oversampling, self._error_shares)
            plan = steps.make_plan(job, effort, oversampling)
            if not self._takes_loads:
                plan = replace(plan, patches=in_elimination_order(job.graph, plan.patches))
            self._plans[effort] = plan
        return self._plans[effort]

    def cost(self, effort: Effort, correctors: bool = True) -> PassCost:
        """Return the cost of a whole pass, by what is known of the medium so far."""
        return self.model.of_pass(effort, self._plan(effort).patches, self._traits, correctors)

    def prices(self, effort: Effort) -> Prices:
        """Return those of a pass, with any iteration that its medium calls for."""
        prices = self.cost(effort).prices
        return iterated(prices, USUAL_STEPS) if self.goal.is_extreme else prices

    def operations(self, effort: Effort) -> float:
        """Return the operations that a pass and its loads still need; infinite if it is futile."""
        try:
            cost = self.cost(effort)
        except MemoryError:
            return inf
        is_assembled = self._assembled is not None and self._assembled[0] == effort
        operations = cost.basis.operations + (0 if is_assembled else cost.assembly.operations)
        # A single patch is a direct solver too, but a serial one with less pivoting.
        is_one_patch = len(self._plan(effort).patches) == 1 and operations > self.allowance
        is_too_large = cost.coarse_unknowns > _TOO_LARGE * self.job.problem.unknowns
        if (is_one_patch or is_too_large) and self.budget.is_limited:
            return inf
        return operations + self.prices(effort).of_loads(self.work)

    def most_promising(self) -> Effort | None:
        """Return the effort that a larger budget would go to, if any may reach the target."""
        effort = policy.most_promising(self.history, self.goal, self.operations)
        if (
            effort is None
            or policy.expected_error(effort, self.history, self.goal) > self.goal.target
        ):
            return None
        return effort
