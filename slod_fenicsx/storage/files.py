"""The contents of a stored basis. `docs/storage.md` describes the format."""

import json
import os
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.fine.signatures import cell_signatures
from slod_fenicsx.offline import control, steps
from slod_fenicsx.online.estimate import Estimate, estimate_error
from slod_fenicsx.settings import Settings
from slod_fenicsx.storage import identity, version1, version2
from slod_fenicsx.storage.archive import Archive, write_archive
from slod_fenicsx.support.cells import measure
from slod_fenicsx.support.parallel import collective, on_any_rank, traffic

FORMAT, VERSION = "slod_fenicsx basis", 2

_SETTINGS = ("oversampling", "patches", "tol", "method", "local_solver", "selection", "seed")
_CELL_FACTS = ("geometry", "fixed", "medium", "signature", "oversampling", "local_error")


def save(
    path: str | os.PathLike[str], offline: control.Offline, coarse: CoarseMesh, settings: Settings
) -> None:
    """Write a basis with its correctors. Collective."""
    done, estimate, blocks = offline.done, offline.estimate, offline.done.operator.blocks
    problem, graph, comm = blocks.problem, blocks.graph, blocks.comm
    header = {
        "format": FORMAT,
        "version": VERSION,
        **identity.describe_problem(problem),
        "H": coarse.H.tolist() if graph.by_box else None,
        "settings": {name: getattr(settings, name) for name in _SETTINGS},
        "patches": done.level.kind,
        "cuts": done.level.cuts,
        "writers": comm.size,
        "error_estimate": estimate.error,
        "stability": estimate.stability,
    }
    cells = identity.describe_cells(problem, graph) | {
        "medium": blocks.medium,
        "signature": cell_signatures(problem, graph, blocks.elements),
        "orientation": identity.orientations(blocks),
        "oversampling": done.level.oversampling,
        "local_error": estimate.local_error,
    }
    first = {}
    if comm.rank == 0:
        first = {f"cells/{name}": array for name, array in cells.items()}
        first["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    if not graph.by_box:
        first[f"labels/{comm.rank}/midpoints"] = measure(coarse.mesh).midpoints
        first[f"labels/{comm.rank}/labels"] = coarse.labels
    write_archive(path, comm, chain([first], version2.parcels(done.operator, done.patches)))


def load(
    path: str | os.PathLike[str],
    problem: Problem,
    petsc_options: Mapping[str, Any] | None,
    verbose: bool,
) -> tuple[control.Offline, CoarseMesh, Settings]:
    """Read a basis, check that it belongs to the problem, and factor its matrix. Collective."""
    with collective(problem.comm):
        archive = Archive(path)
    try:
        with collective(problem.comm):
            header = _read_header(archive)
            stored = Settings(**header["settings"])
            settings = replace(stored, petsc_options=petsc_options, verbose=verbose)
        _refuse_if(archive, identity.problem_mismatch(header, problem))
        coarse = _coarse_mesh(archive, header, problem)
        return _restore(archive, header, control.start(problem, coarse, settings)), coarse, settings
    finally:
        archive.close()


def _restore(archive: Archive, header: dict[str, Any], job: steps.Job) -> control.Offline:
    problem, graph, sent = job.problem, job.coarse._graph, traffic["bytes"]
    with collective(problem.comm):
        facts = {name: archive[f"cells/{name}"] for name in _CELL_FACTS}
        orientation = archive["cells/orientation"] if header["version"] > 1 else 0
    _refuse_if(archive, identity.cell_mismatch(facts, problem, graph))
    level = steps.Level(
        header.get("patches", "cells"), facts["oversampling"], header.get("cuts", 0)
    )
    if header["version"] == 1 and len(job.elements.facets):
        _refuse_if(archive, "another form (without integrals over interior facets)")
    patches, blocks = steps.assemble(job, level)
    if header["version"] == 1:
        cells, signatures = version1.describe(blocks)
        _refuse_if(archive, identity.form_mismatch(facts, signatures, blocks))
        done = version1.read(archive, header, job, level, patches, blocks, cells)
    else:
        with job.progress.step("cell matrices"):
            signatures = cell_signatures(problem, graph, job.elements)
        _refuse_if(archive, identity.form_mismatch(facts, signatures, blocks))
        if np.abs(orientation - identity.orientations(blocks)).max() > 1e-6:
            # DOLFINx orients Nédélec functions by its numbering, which follows the ranks.
            return control.improve(job, level, sent)
        done = version2.read(archive, job, level, blocks)
    local = facts["local_error"]
    estimate = Estimate(header["error_estimate"], header["stability"], local, local)
    # Another coarse solver may be less accurate than the one that the estimate was made with.
    if job.settings.petsc_options:
        with job.progress.step("error estimate"):
            estimate = estimate_error(done.operator, job.settings.tol is not None)
    return control.finish(job, done, estimate, sent)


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


def _refuse_if(archive: Archive, mismatch: str | None) -> None:
    if mismatch:
        raise ValueError(
            f"{archive.path} was made for {mismatch}. Load it with the form and conditions that "
            "it was saved with, or build a new Solver."
        )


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
