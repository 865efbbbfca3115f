"""From the record of a stored basis to a pass that reads in place of solving."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.settings import FAMILIES
from slod_fenicsx.slod.basis.build import Batch, assign_patches, distinct
from slod_fenicsx.slod.basis.functions import Functions, make_basis
from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.fine.interior import Pair
from slod_fenicsx.slod.fine.signatures import Signatures
from slod_fenicsx.slod.local.patch import Patch
from slod_fenicsx.slod.offline import steps
from slod_fenicsx.slod.offline.estimate import Estimate, estimate_error
from slod_fenicsx.slod.offline.job import Job
from slod_fenicsx.slod.offline.passes import Passes, Result
from slod_fenicsx.slod.offline.policy import Effort
from slod_fenicsx.slod.offline.steps import Pass, Plan, Prepared
from slod_fenicsx.slod.offline.traversal import Known
from slod_fenicsx.slod.online.operator import Operator
from slod_fenicsx.slod.precision import COARSE_ACCURACY, Precision
from slod_fenicsx.storage import coarse_matrix, identity
from slod_fenicsx.storage.archive import Archive
from slod_fenicsx.storage.record import Header, Record
from slod_fenicsx.support.cache import fitting
from slod_fenicsx.support.parallel import collective, on_any_rank
from slod_fenicsx.support.petsc import is_iterative

#: A basis fits its operator if the probes give at most this multiple of the stored estimate, or
#: at most rounding error.
_SAME_ESTIMATE, _ROUNDING = 3.0, 1e-9
#: The shifts of the functions that were first stored in version 2 or later.
_USUAL_SHIFTS = (1e-14, 1e-11)
#: Checksums of orientations that differ by more belong to another numbering.
_SAME_ORIENTATION = 1e-6


def restore(
    archive: Archive, header: Header, cells: Mapping[str, np.ndarray], record: Record, job: Job
) -> Result | Passes:
    """Put a stored basis on the problem, or raise if it was made for another. Collective.

    `cells` are the file's arrays on the coarse cells. If the file has other unknowns, its pass is
    made again.
    """
    family = FAMILIES[job.settings.method, header["patches"]]
    order = int(cells["oversampling"].max())
    precision = Precision.DOUBLE
    if header["single"] and job.settings.local_solver_choice.offers_single_precision:
        precision = Precision.LEAN if header["lean"] else Precision.SINGLE
    effort = Effort(family, order, header["cuts"], precision)
    # The patches are laid out as they were when the file was written.
    plan = replace(steps.make_plan(job, effort, cells["oversampling"]), patches=record.patches)

    blocks, signatures = _assemble(record, job, plan)
    archive.refuse_if(identity.form_mismatch(cells, signatures, job.graph, blocks.medium))
    with job.progress.step("condensation"):
        batch = assign_patches(blocks, plan.patches, record.supports).keyed(plan.solver)
    if not _has_same_unknowns(record, blocks, batch):
        passes = Passes(job)
        passes.redo(plan, blocks, None)
        return passes

    basis = _read_pass(archive, record, job, plan, blocks, batch)
    basis.operator.system.accuracy = COARSE_ACCURACY if header["refined"] else None
    estimate = _checked_estimate(archive, header, cells["local_error"], record, job, basis)
    return Result(basis, estimate)


def _assemble(record: Record, job: Job, plan: Plan) -> tuple[Blocks, np.ndarray]:
    """Return the blocks with the stored sources, and the signatures to compare with the file's."""
    if record.signatures is not None:
        blocks = steps.assemble(job, plan, sources=record.sources)
        return blocks, record.signatures(blocks)
    signatures = Signatures(job.problem, job.graph, job.elements)
    blocks = steps.assemble(job, plan, sources=record.sources, signatures=signatures)
    return blocks, signatures.result()


def _has_same_unknowns(record: Record, blocks: Blocks, batch: Batch) -> bool:
    """Tell whether the stored matrices are in the unknowns of these patches. Collective.

    DOLFINx orients Nédélec functions by its numbering, which follows the ranks. And where sources
    are found again from the medium, rounding may put one on the other side of a threshold.
    """
    if np.abs(record.orientation - identity.orientations(blocks)).max() > _SAME_ORIENTATION:
        return False
    sized = [(record.function_rows, batch.supports), (record.corrector_rows, batch.patches)]
    has_other_size = any(
        rows[patch.number] not in (0, patch.gluing.num_coordinates)
        for rows, patches in sized
        for patch in patches
    )
    return not on_any_rank(blocks.comm, has_other_size)


def _read_pass(
    archive: Archive, record: Record, job: Job, plan: Plan, blocks: Blocks, batch: Batch
) -> Pass:
    """Condense the blocks, read the functions on them, and factor the coarse matrix. Collective."""
    with job.progress.step("condensation"):
        prepared = Prepared.of(job, plan, blocks, batch, plan.solver, Known())
    with job.progress.step("reading"):
        functions = _read_functions(record, blocks, batch.supports)
        with collective(blocks.comm):
            correctors = _read_correctors(record, prepared)
    basis = make_basis(blocks, record.supports, functions)
    if record.matrix_sample is not None:
        shifts = record.matrix_sample.shifts(blocks.comm, prepared.coarse_matrix(basis))
        if shifts is None:
            raise archive.made_for(identity.OTHER_OPERATOR)
        basis = coarse_matrix.with_shifts(basis, shifts)

    def make_matrix() -> sp.csr_array:
        if record.matrix is None:
            return prepared.coarse_matrix(basis)
        mirrored = blocks.symmetric and not prepared.compresses(basis)
        with job.progress.step("reading"):
            return record.matrix(blocks, basis.size, mirrored)

    solved = {}
    # An update can reuse the functions, unless they are the LOD's or have supports of their own.
    has_same_cores = np.array_equal(record.supports.patch_of, plan.patches.patch_of)
    if has_same_cores and not np.isnan(record.sigma).any():
        solved = {prepared.solver.keyed(patch).key: of_patch for patch, of_patch in basis.functions}
    return Pass(plan, prepared.operator(basis, correctors, make_matrix), solved, None, 0)


def _read_functions(
    record: Record, blocks: Blocks, supports: list[Patch]
) -> list[tuple[Patch, Functions]]:
    """Return the functions of some supports. Those of one kind share one object. Collective."""
    stored = record.functions(blocks, supports)
    known: dict[int, Functions] = {}
    functions = []
    for patch, (trial, test, shift) in zip(supports, stored, strict=True):
        if id(trial) not in known:
            known[id(trial)] = Functions((trial, test), record.sigma[patch.number], shift.ravel())
        functions.append((patch, known[id(trial)]))
    return functions


def _read_correctors(record: Record, prepared: Prepared) -> dict[bytes, Pair]:
    """Return the stored correctors, as far as they fit. A load that needs another makes it."""
    rooms = prepared.rooms
    kinds = distinct(prepared.batch.patches)
    stored = [patch for patch in kinds if record.corrector_rows[patch.number]]
    sizes = {patch.key: rooms.corrector_sizes[patch.key] for patch in stored}
    kept = fitting(sizes, rooms.corrector_room)
    read = [patch for patch in stored if patch.key in kept]
    pairs = zip(read, record.correctors(read), strict=True)
    return {patch.key: (of_form, of_transpose) for patch, (of_form, of_transpose) in pairs}


def _checked_estimate(
    archive: Archive, header: Header, local_error: np.ndarray, record: Record, job: Job, basis: Pass
) -> Estimate:
    """Return the estimate of the basis, or raise if it does not fit the operator. Collective.

    Signatures can agree by chance. A stored coarse matrix shows that, or else the probes do.
    """
    operator = basis.operator
    error = header["error_estimate"]
    # Not every file has these.
    doubts = {name: header[name] for name in ("quiet_error", "block_rounding") if name in header}
    stored = Estimate(error, header["stability"], local_error, local_error, **doubts)
    # Another coarse solver may be less accurate than the one that the estimate was made with.
    has_same_solver = not job.settings.petsc_options

    if record.matrix is not None:
        with job.progress.step("error estimate"):
            if not coarse_matrix.fits(operator, basis.plan.precision.single):
                raise archive.made_for(identity.OTHER_OPERATOR)
    has_same_matrix = record.matrix is not None or record.matrix_sample is not None
    if has_same_matrix and has_same_solver:
        return stored
    with job.progress.step("error estimate"):
        estimate = estimate_error(operator, strict=job.settings.tol is not None)
    if estimate.error <= max(_SAME_ESTIMATE * error, _ROUNDING):
        stored = replace(
            stored,
            quiet_error=doubts.get("quiet_error", estimate.quiet_error),
            block_rounding=doubts.get("block_rounding", estimate.block_rounding),
        )
        return stored if has_same_solver else estimate
    if has_same_matrix or is_iterative(job.settings.ksp_options) or _has_own_shifts(operator):
        return estimate
    raise archive.made_for(identity.OTHER_OPERATOR)


def _has_own_shifts(operator: Operator) -> bool:
    """Tell whether a basis was first stored in version 1, with another estimate. Collective."""
    shifts = [functions.shift for _, functions in operator.basis.functions]
    are_usual = all(np.isin(shift, _USUAL_SHIFTS).all() for shift in shifts)
    return on_any_rank(operator.blocks.comm, not are_usual)
