"""The offline phase: from the form to the factored coarse system, with its error control."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.basis import adaptivity
from slod_fenicsx.basis.blocks import Basis
from slod_fenicsx.basis.lod import LodBuilder
from slod_fenicsx.basis.slod import SlodBuilder
from slod_fenicsx.coarse.groups import raise_oversampling
from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.fine.medium import in_absorbing_layer, wavenumbers
from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.fine.region import Region
from slod_fenicsx.local.responses import Route
from slod_fenicsx.local.routes import choose_route
from slod_fenicsx.local.sampling import Sampling
from slod_fenicsx.online.coarse_matrix import DAMPINGS, assemble_coarse, damped
from slod_fenicsx.online.coarse_system import CoarseSystem
from slod_fenicsx.online.estimate import WARN_ABOVE, Estimate, estimate_error
from slod_fenicsx.online.operator import Operator
from slod_fenicsx.report import Report, make_report
from slod_fenicsx.settings import Settings
from slod_fenicsx.support.errors import AccuracyWarning, ConvergenceError
from slod_fenicsx.support.memory import MemoryGuard
from slod_fenicsx.support.parallel import traffic
from slod_fenicsx.support.petsc import PETSc
from slod_fenicsx.support.progress import Progress

#: The paper's resolution condition, Hκ ≤ π/√2.
MAX_H_KAPPA = np.pi / np.sqrt(2)


@dataclass(frozen=True)
class Offline:
    """What the offline phase leaves behind, and the fingerprint of the data it was made from."""

    operator: Operator
    estimate: Estimate
    report: Report
    fingerprint: list[int]


class Phase:
    """The steps that building and loading share. All are collective."""

    def __init__(self, problem: Problem, coarse: CoarseMesh, settings: Settings) -> None:
        """Assemble the coarse cells and choose the local route."""
        problem.check_finite()
        # PETSc frees distributed objects that Python has dropped only when all ranks ask it to.
        PETSc.garbage_cleanup(problem.comm)
        self.settings, self._fingerprint = settings, problem.fingerprint()
        self._sent_before = traffic["bytes"]
        self.progress = Progress(problem.comm, settings.verbose)
        self.memory = MemoryGuard(settings.memory_limit)
        with self.progress.step("cell matrices"):
            self.region = region = Region(problem, coarse)
        self._kappa = wavenumbers(region.medium, region.graph.volumes, region.graph.touching)
        sampling = None
        if settings.selection == "sampling":
            stiffness = np.median(np.abs(region.medium[:, 1]) / region.graph.volumes)
            sampling = Sampling(settings.seed, self._kappa.max() or 1 / coarse.H.max(), stiffness)
        self.route: Route = choose_route(
            region, settings.local_solver, settings.oversampling, sampling
        )

    def check_resolution(self) -> None:
        """Warn if the coarse cells are too large for the wavelength."""
        H, cell = self.region.coarse.H.max(), int(self._kappa.argmax())
        if H * self._kappa[cell] > MAX_H_KAPPA:
            _warn(
                f"Hκ = {H * self._kappa[cell]:.3g} in {self.region.graph.place(cell)} is above "
                f"π/√2 = 2.22, where the method is no longer known to be stable. Choose H of at "
                f"most {0.995 * MAX_H_KAPPA / self._kappa[cell]:.3g}."
            )

    def factor(self, basis: Basis, matrix: sp.coo_array) -> Operator:
        """Factor the coarse matrix, of which this rank holds a part."""
        region, settings = self.region, self.settings
        with self.progress.step("coarse factorisation"):
            options = settings.petsc_options or {}
            system = CoarseSystem(region.comm, matrix, region.symmetric, options)
        return Operator(region, self.route, basis, system, settings.tol)

    def check(self, operator: Operator) -> Estimate:
        """Estimate the localization error."""
        with self.progress.step("error estimate"):
            return estimate_error(operator)

    def solve_with(self, basis: Basis) -> tuple[Operator, Estimate]:
        """Assemble, factor and check the coarse system of a basis."""
        region, redundant = self.region, len(basis.home) > len(self.region.owner)
        if redundant:
            self.memory.check_coarse(region, basis.oversampling, len(basis.home))
        with self.progress.step("coarse assembly"):
            matrix = assemble_coarse(region, basis)
        tried: list[tuple[Operator, Estimate]] = []
        for damping in DAMPINGS:
            operator = self.factor(basis, damped(matrix, region, basis, damping))
            tried.append((operator, self.check(operator)))
            tried.sort(key=lambda pair: pair[1].error)
            if len(tried) > 1:
                tried.pop()[0].system.destroy()
            # A large error that σ does not explain may be the chance that `damped` speaks of.
            explained = max(WARN_ABOVE, 2 * basis.sigma.max())
            if not redundant or tried[0][1].error <= explained:
                break
        return tried[0]

    def finish(self, operator: Operator, estimate: Estimate) -> Offline:
        """Report, and warn if the localization error is large."""
        report = make_report(
            operator,
            estimate,
            self.settings.method,
            self.progress.timings,
            H_kappa=float(self.region.coarse.H.max() * self._kappa.max()),
            bytes_sent=traffic["bytes"] - self._sent_before,
        )
        if not estimate.error <= max(WARN_ABOVE, self.settings.tol or 0):
            _warn(
                f"The localization error is estimated at {estimate.error:.0%}, and is largest "
                f"around {_worst_place(operator, estimate)}. Pass tol=1e-3 to enlarge the patches "
                f"where they need it, or raise oversampling above {report.oversampling.max()}, or "
                "call solve(L, rtol=...) to iterate to the fine solution."
            )
        return Offline(operator, estimate, report, self._fingerprint)


def build(problem: Problem, coarse: CoarseMesh, settings: Settings) -> Offline:
    """Run the offline phase. Collective."""
    phase = Phase(problem, coarse, settings)
    phase.check_resolution()
    region, progress, tol = phase.region, phase.progress, settings.tol
    method = SlodBuilder if settings.method == "slod" else LodBuilder
    builder = method(region, phase.route, phase.memory, progress)
    oversampling, redundant = np.full(coarse.num_cells, settings.oversampling), False
    errors: list[float] = []
    while True:
        try:
            with progress.step("patch problems"):
                basis = builder.build(oversampling, redundant)
            operator, estimate = phase.solve_with(basis)
        except (MemoryError, ConvergenceError) as error:
            if not errors:
                raise
            raise ConvergenceError(
                f"{_out_of_reach(tol, errors)} The next step failed: {error}"
            ) from error
        if tol is None:
            return phase.finish(*_rescued(phase, builder, operator, estimate))
        if estimate.error <= tol:
            return phase.finish(operator, estimate)

        operator.system.destroy()
        errors.append(estimate.error)
        progress.say(f"estimated error {estimate.error:.1e} with ℓ up to {oversampling.max()}")
        whole_domain = region.graph.patches(int(oversampling.min())).nnz == coarse.num_cells**2
        if whole_domain or adaptivity.has_stalled(errors, oversampling):
            raise ConvergenceError(
                f"{_out_of_reach(tol, errors)} Patches of order up to {oversampling.max()} no "
                f"longer help around {_worst_place(operator, estimate)}. Ask for a larger tol, "
                "change H, or call solve(L, rtol=...) to iterate to the fine solution."
            )
        redundant = redundant or adaptivity.is_unstable(errors, estimate.stability)
        # The LOD has no σ and so blames no cell: all its patches grow.
        oversampling = adaptivity.refine(region.graph, oversampling, estimate.blame, errors, tol)


def _rescued(
    phase: Phase, builder: SlodBuilder | LodBuilder, operator: Operator, estimate: Estimate
) -> tuple[Operator, Estimate]:
    """Give the cells of a PML one more layer, if the basis as it is would earn a warning.

    In the stretched coordinates a patch in a PML is deep and narrow, and its σ up to a hundred
    times that of the others. Users did not choose those cells' shape, and should not have to care.
    """
    graph = phase.region.graph
    layer = in_absorbing_layer(phase.region.medium, graph.touching)
    if estimate.error <= WARN_ABOVE or not layer.any() or isinstance(builder, LodBuilder):
        return operator, estimate
    with phase.progress.step("patch problems"):
        basis = builder.build(raise_oversampling(graph, operator.basis.oversampling, layer), False)
    best, other = sorted([(operator, estimate), phase.solve_with(basis)], key=lambda p: p[1].error)
    other[0].system.destroy()
    return best


def _out_of_reach(tol: float | None, errors: list[float]) -> str:
    return f"tol = {tol:g} is out of reach: the best estimated error was {min(errors):.1e}."


def _worst_place(operator: Operator, estimate: Estimate) -> str:
    return operator.region.graph.place(int(np.nan_to_num(estimate.local_error).argmax()))


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, skip_file_prefixes=(str(Path(__file__).parent),))
