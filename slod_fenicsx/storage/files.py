"""The contents of a stored basis. `docs/storage.md` describes the format."""

import json
import os
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
from scipy.spatial import KDTree

from slod_fenicsx.basis.functions import DAMPING_SHIFT, SHIFT
from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.fine.blocks import Blocks
from slod_fenicsx.fine.elements import Elements
from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.fine.scope import obstacle_to_coarse_mesh, obstacle_to_slod
from slod_fenicsx.fine.signatures import Signatures, cell_signatures
from slod_fenicsx.fine.units import Units
from slod_fenicsx.offline import phase, reasons, steps
from slod_fenicsx.offline.estimate import Estimate, estimate_error
from slod_fenicsx.offline.job import Job, make_job
from slod_fenicsx.offline.passes import Passes, Result
from slod_fenicsx.offline.policy import Level
from slod_fenicsx.settings import FAMILIES, WHOLE, Settings
from slod_fenicsx.storage import coarse_matrix, identity, version1, version2
from slod_fenicsx.storage.archive import Archive, write_archive
from slod_fenicsx.support.cells import measure
from slod_fenicsx.support.parallel import collective, on_any_rank
from slod_fenicsx.support.petsc import is_iterative

FORMAT, VERSION = "slod_fenicsx basis", 3

_SETTINGS = ("oversampling", "patches", "tol", "method", "local_solver", "selection", "seed")
#: A basis fits its operator if the probes give at most this multiple of the stored estimate, or
#: at most rounding error.
_SAME_ESTIMATE, _ROUNDING = 3.0, 1e-9
#: Checksums of orientations that differ by more belong to another numbering.
_SAME_ORIENTATION = 1e-6

_Arrays: TypeAlias = dict[str, np.ndarray]


def save(path: str | os.PathLike[str], offline: phase.Offline, settings: Settings) -> None:
    """Write a basis with its correctors or, for the direct route, what it solves. Collective."""
    problem = offline.engine.problem
    comm = problem.comm
    header = {
        "format": FORMAT,
        "version": VERSION,
        **identity.describe_problem(problem),
        "settings": {name: getattr(settings, name) for name in _SETTINGS},
        "patches": offline.report.patches,
        "writers": comm.size,
    }
    cells: _Arrays = {}
    members: _Arrays = {}
    matrices: Iterable[_Arrays] = ()
    if not obstacle_to_coarse_mesh(problem.mesh):
        coarse = offline.coarse or CoarseMesh.boxes(problem.mesh, measure(problem.mesh).extent)
        graph = coarse._graph
        header["H"] = graph.H.tolist() if graph.by_box else None
        cells = identity.describe_cells(problem, graph)
        cells["signature"] = _signatures(problem, coarse)
        if not graph.by_box:
            members[f"labels/{comm.rank}/midpoints"] = measure(problem.mesh).midpoints
            members[f"labels/{comm.rank}/labels"] = coarse.labels
    if offline.result is not None:
        of_basis, on_cells = _describe_basis(offline.result)
        header |= of_basis
        cells |= on_cells
        basis = offline.result.basis
        matrices = version2.parcels(basis.operator, basis.plan.patches)
        header["has_matrix"] = coarse_matrix.is_worth_storing(basis.operator)
        if header["has_matrix"]:
            members |= coarse_matrix.members(basis.operator)
    if comm.rank == 0:
        members["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
        members |= {f"cells/{name}": array for name, array in cells.items()}
    write_archive(path, comm, chain([members], matrices))


def _signatures(problem: Problem, coarse: CoarseMesh) -> np.ndarray:
    units = Units.as_given(problem.V.dofmap.bs)
    elements = Elements(problem).on_coarse_mesh(coarse.labels, units)
    return cell_signatures(problem, coarse._graph, elements)


def _describe_basis(result: Result) -> tuple[dict[str, Any], _Arrays]:
    """Return what a basis adds to the header, and to the arrays on the coarse cells."""
    plan = result.basis.plan
    blocks = result.basis.operator.blocks
    units = blocks.elements.units
    header = {
        "cuts": plan.cuts,
        "single": plan.single,
        "lean": plan.lean,
        "refined": result.basis.operator.system.refines_once,
        "units": [units.test.tolist(), units.trial.tolist()],
        "error_estimate": result.estimate.error,
        "quiet_error": result.estimate.quiet_error,
        "stability": result.estimate.stability,
    }
    cells = {
        "medium": blocks.medium,
        "orientation": identity.orientations(blocks),
        "oversampling": plan.oversampling,
        "local_error": result.estimate.local_error,
    }
    return header, cells


def load(
    path: str | os.PathLike[str],
    problem: Problem,
    petsc_options: Mapping[str, Any] | None,
    memory_limit: float | None,
    verbose: bool,
) -> tuple[phase.Offline, Settings]:
    """Read a file, check that it belongs to the problem, and factor its matrix. Collective."""
    with collective(problem.comm):
        archive = Archive(path)
    try:
        with collective(problem.comm):
            header = _read_header(archive)
            stored = _present_settings(header["settings"])
            settings = replace(
                stored, petsc_options=petsc_options, memory_limit=memory_limit, verbose=verbose
            )
        _refuse_if(archive, identity.problem_mismatch(header, problem))
        return _restore(archive, header, problem, settings), settings
    finally:
        archive.close()


def _restore(
    archive: Archive, header: dict[str, Any], problem: Problem, settings: Settings
) -> phase.Offline:
    progress = phase.begin(problem, None, settings)
    if "H" not in header:
        # The mesh has no coarse cells to compare the form on.
        return phase.solve_directly(problem, None, settings, progress, reasons.STORED)
    coarse = _coarse_mesh(archive, header, problem)
    graph = coarse._graph
    facts = _read_cells(archive, problem, "geometry", "fixed", "signature")
    _refuse_if(archive, identity.cell_mismatch(facts, problem, graph))
    if header.get("patches") == WHOLE:
        signatures = _signatures(problem, coarse)
        _refuse_if(archive, identity.form_mismatch(facts, signatures, graph, None))
        # One box around the whole mesh only stood in for a coarse mesh, to compare the form on.
        is_stand_in = graph.by_box and not graph.box.any()
        given = None if is_stand_in else coarse
        return phase.solve_directly(problem, given, settings, progress, reasons.STORED)
    if obstacle := obstacle_to_slod(problem):
        _refuse_if(archive, f"another problem (without {obstacle})")
    # Before version 3, blocks were made in the user's units.
    units = Units.as_given(problem.V.dofmap.bs)
    if "units" in header:
        units = Units(*np.array(header["units"]))
    job = make_job(problem, coarse, settings, progress, units)
    return _restore_basis(archive, header, job, facts)


def _restore_basis(
    archive: Archive, header: dict[str, Any], job: Job, facts: _Arrays
) -> phase.Offline:
    facts = facts | _read_cells(archive, job.problem, "medium", "oversampling", "local_error")
    family = FAMILIES[job.settings.method, header.get("patches", "cells")]
    choices = {name: header[name] for name in ("cuts", "single", "lean") if name in header}
    level = Level(family, int(facts["oversampling"].max()), **choices)
    plan = steps.make_plan(job, level, facts["oversampling"])
    if header["version"] == 1:
        return _restore_first_version(archive, header, job, plan, facts)
    # Tiles are laid out as they were when the file was written.
    with collective(job.problem.comm):
        plan = replace(plan, patches=version2.read_patches(archive, "correctors"))
    stored_sources = partial(version2.read_sources, archive) if header["version"] >= 3 else None
    signatures = Signatures(job.problem, job.graph, job.elements)
    blocks = steps.assemble(job, plan, stored_sources=stored_sources, signatures=signatures)
    _refuse_if(
        archive, identity.form_mismatch(facts, signatures.result(), job.graph, blocks.medium)
    )
    orientation = _read_cells(archive, job.problem, "orientation")["orientation"]
    if np.abs(orientation - identity.orientations(blocks)).max() > _SAME_ORIENTATION:
        # DOLFINx orients Nédélec functions by its numbering, which follows the ranks.
        return _solve_again(job, plan, blocks)
    matrix_writers = header["writers"] if header.get("has_matrix") else 0
    try:
        basis = version2.read(archive, job, plan, blocks, matrix_writers)
    except version2.OtherSourcesError:
        # In version 2, rounding may have put a source on the other side of a threshold.
        return _solve_again(job, plan, blocks)
    basis.operator.system.refines_once = header.get("refined", False)
    if matrix_writers:
        with job.progress.step("error estimate"):
            if not coarse_matrix.fits(basis.operator, plan.single):
                raise archive.made_for(identity.OTHER_OPERATOR)
        return _with_stored_estimate(header, job, facts, basis)
    with job.progress.step("error estimate"):
        estimate = estimate_error(basis.operator, strict=job.settings.tol is not None)
    # Signatures can agree by chance. The probes show whether the basis fits the operator.
    allowed = max(_SAME_ESTIMATE * header["error_estimate"], _ROUNDING)
    if _had_these_probes(basis, job.settings) and not estimate.error <= allowed:
        raise archive.made_for(identity.OTHER_OPERATOR)
    if estimate.error <= allowed and not job.settings.petsc_options:
        estimate = _stored_estimate(header, facts, estimate.quiet_error)
    return phase.use_basis(job, Result(basis, estimate), reasons.STORED)


def _restore_first_version(
    archive: Archive, header: dict[str, Any], job: Job, plan: steps.Plan, facts: _Arrays
) -> phase.Offline:
    if len(job.elements.facets):
        raise archive.made_for("another form (without integrals over interior facets)")
    blocks = steps.assemble(job, plan)
    cells, signatures = version1.describe(blocks)
    _refuse_if(archive, identity.form_mismatch(facts, signatures, job.graph, blocks.medium))
    basis = version1.read(archive, header, job, plan, blocks, cells)
    return _with_stored_estimate(header, job, facts, basis)


def _with_stored_estimate(
    header: dict[str, Any], job: Job, facts: _Arrays, basis: steps.Pass
) -> phase.Offline:
    """Use a basis whose coarse matrix has been seen to be the stored one."""
    estimate = _stored_estimate(header, facts)
    # Another coarse solver may be less accurate than the one that the estimate was made with.
    if job.settings.petsc_options:
        with job.progress.step("error estimate"):
            estimate = estimate_error(basis.operator, strict=job.settings.tol is not None)
    return phase.use_basis(job, Result(basis, estimate), reasons.STORED)


def _solve_again(job: Job, plan: steps.Plan, blocks: Blocks) -> phase.Offline:
    """Solve the patch problems at the stored level, where the stored functions are of no use."""
    passes = Passes(job)
    passes.redo(plan, blocks, None)
    return phase.finish_passes(passes)


def _stored_estimate(header: dict[str, Any], facts: _Arrays, quiet_error: float = 0.0) -> Estimate:
    """Return the estimate of a file, with the given quiet error if it holds none."""
    local_error = facts["local_error"]
    quiet_error = header.get("quiet_error", quiet_error)
    error = header["error_estimate"]
    return Estimate(error, header["stability"], local_error, local_error, quiet_error)


def _had_these_probes(basis: steps.Pass, settings: Settings) -> bool:
    """Tell whether the stored estimate should come out again. Collective.

    It need not with an iterative coarse solver, nor for a basis that was first stored in version 1,
    which had another estimate. Such a basis has shifts of its own.
    """
    functions = [of_patch for _, of_patch in basis.operator.basis.functions]
    usual_shifts = (SHIFT, DAMPING_SHIFT)
    has_own_shifts = not all(np.isin(each.shift, usual_shifts).all() for each in functions)
    is_migrated = on_any_rank(basis.operator.blocks.comm, has_own_shifts)
    return not is_migrated and not is_iterative(settings.ksp_options)


def _read_cells(archive: Archive, problem: Problem, *names: str) -> _Arrays:
    with collective(problem.comm):
        return {name: archive[f"cells/{name}"] for name in names}


def _read_header(archive: Archive) -> dict[str, Any]:
    text = archive["header"].tobytes()
    with archive.damage():
        header: dict[str, Any] = json.loads(text)
        if header["format"] != FORMAT:
            raise zipfile.BadZipFile(f"its format is {header['format']!r}")
        newer = header["version"] > VERSION
    if newer:
        raise ValueError(
            f"{archive.path} has format version {header['version']}, from a newer slod_fenicsx; "
            f"this one reads up to version {VERSION}. Upgrade slod_fenicsx."
        )
    return header


def _present_settings(stored: Mapping[str, Any]) -> Settings:
    """Return the stored options, less those that had no effect, which may be refused today."""
    if stored.get("patches") == WHOLE:
        return Settings(patches=WHOLE, tol=stored["tol"])
    options = {name: value for name, value in stored.items() if value != "auto"}
    if stored["selection"] == "sampling":
        options["local_solver"] = "submesh"
    else:
        del options["seed"]
    return Settings(**options)


def _refuse_if(archive: Archive, mismatch: str | None) -> None:
    if mismatch:
        raise archive.made_for(mismatch)


def _coarse_mesh(archive: Archive, header: dict[str, Any], problem: Problem) -> CoarseMesh:
    mesh, elsewhere = problem.mesh, "another mesh (its cells lie elsewhere)"
    if header["H"] is not None:
        try:
            return CoarseMesh.boxes(mesh, header["H"])
        except ValueError:
            _refuse_if(archive, elsewhere)
    # Cell numbers depend on the partition, so fine cells are recognised by their midpoints.
    fine = measure(mesh)
    labels, slack = np.full(len(fine.volumes), -1), 1e-3 * (fine.upper - fine.lower).min(axis=1)
    with collective(mesh.comm):
        tree = KDTree(fine.midpoints)
        for writer in range(header["writers"] if len(labels) else 0):
            distance, cell = tree.query(
                archive[f"labels/{writer}/midpoints"], distance_upper_bound=slack.max()
            )
            found = distance <= np.append(slack, 0)[cell]
            labels[cell[found]] = archive[f"labels/{writer}/labels"][found]
    _refuse_if(archive, elsewhere if on_any_rank(mesh.comm, (labels < 0).any()) else None)
    return CoarseMesh.from_labels(mesh, labels)
