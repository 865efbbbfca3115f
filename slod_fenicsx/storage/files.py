"""The contents of a stored basis. `docs/storage.md` describes the format."""

import json
import os
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
from scipy.spatial import KDTree

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.control.context import Context
from slod_fenicsx.control.per_value import PerValue
from slod_fenicsx.engines.tiles import Tiles
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.problem.parameter import Parameter
from slod_fenicsx.settings import WHOLE, Settings
from slod_fenicsx.slod.fine.elements import Elements
from slod_fenicsx.slod.fine.scope import obstacle_to_coarse_mesh, obstacle_to_slod
from slod_fenicsx.slod.fine.signatures import cell_signatures
from slod_fenicsx.slod.fine.units import Units
from slod_fenicsx.slod.offline.job import make_job
from slod_fenicsx.slod.offline.passes import Passes, Result
from slod_fenicsx.slod.precision import Precision
from slod_fenicsx.storage import coarse_matrix, identity, version1, version2, version3
from slod_fenicsx.storage.archive import Archive, write_archive
from slod_fenicsx.storage.record import Header
from slod_fenicsx.storage.restore import restore
from slod_fenicsx.support.cells import measure
from slod_fenicsx.support.parallel import collective, on_any_rank

FORMAT, VERSION = "slod_fenicsx basis", 3

#: What turns a file of each version into a `Record`.
_READERS = {1: version1.read, 2: version2.read, 3: version3.read}
#: What a header means if it lacks these keys, which came later.
_DEFAULTS = {"single": False, "lean": False, "refined": False, "has_matrix": False, "units": None}

_Arrays: TypeAlias = dict[str, np.ndarray]


@dataclass
class Stored:
    """What a file holds: a basis, or passes that make it again, or None for the direct route."""

    basis: Result | Passes | None

    def take_basis(self) -> Result | Passes | None:
        """Hand it over, so that its new owner can free it."""
        basis, self.basis = self.basis, None
        return basis


def save(path: str | os.PathLike[str], route: PerValue, coarse: CoarseMesh | None) -> None:
    """Write a basis with its correctors or, for the direct route, what it solves. Collective."""
    problem = route.context.problem
    built = route.built if isinstance(route, Tiles) else None
    comm = problem.comm
    header = {
        "format": FORMAT,
        "version": VERSION,
        **identity.describe_problem(problem),
        "settings": _describe_settings(route.context.settings),
        "patches": WHOLE if built is None else built.result.basis.plan.family.name,
        "writers": comm.size,
    }
    cells: _Arrays = {}
    members: _Arrays = {}
    matrices: Iterable[_Arrays] = ()
    if not obstacle_to_coarse_mesh(problem.mesh):
        coarse = coarse or CoarseMesh.boxes(problem.mesh, measure(problem.mesh).extent)
        graph = coarse._graph
        header["H"] = graph.H.tolist() if graph.by_box else None
        cells = identity.describe_cells(problem, graph)
        cells["signature"] = _signatures(problem, coarse)
        if not graph.by_box:
            members[f"labels/{comm.rank}/midpoints"] = measure(problem.mesh).midpoints
            members[f"labels/{comm.rank}/labels"] = coarse.labels
    if built is not None:
        of_basis, on_cells = _describe_basis(built.result)
        header |= of_basis
        cells |= on_cells
        basis = built.result.basis
        matrices = version3.parcels(basis.operator, basis.plan.patches)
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


def _describe_settings(settings: Settings) -> dict[str, Any]:
    """Return the options as the format spells them. `_present_settings` reads them."""
    return {
        "oversampling": settings.oversampling,
        "patches": settings.patches,
        "tol": settings.tol,
        "method": settings.method,
        "local_solver": settings.local_solver or "auto",
        "selection": settings.selection,
        "seed": settings.seed or 0,
    }


def _describe_basis(result: Result) -> tuple[dict[str, Any], _Arrays]:
    """Return what a basis adds to the header, and to the arrays on the coarse cells."""
    plan = result.basis.plan
    blocks = result.basis.operator.blocks
    units = blocks.elements.units
    header = {
        "cuts": plan.cuts,
        "single": plan.precision.single,
        "lean": plan.precision == Precision.LEAN,
        "refined": result.basis.operator.system.accuracy is not None,
        "units": [units.test.tolist(), units.trial.tolist()],
        "error_estimate": result.estimate.error,
        "quiet_error": result.estimate.quiet_error,
        "block_rounding": result.estimate.block_rounding,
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
) -> tuple[Context, Stored]:
    """Read a file, and check that it belongs to the problem. Collective."""
    with collective(problem.comm):
        archive = Archive(path)
    try:
        with collective(problem.comm):
            header = _read_header(archive)
            stored = _present_settings(header["settings"])
            settings = replace(
                stored, petsc_options=petsc_options, memory_limit=memory_limit, verbose=verbose
            )
        archive.refuse_if(identity.problem_mismatch(header, problem))
        return _open(archive, header, problem, settings)
    finally:
        archive.close()


def _open(
    archive: Archive, header: Header, problem: Problem, settings: Settings
) -> tuple[Context, Stored]:
    """Check the coarse cells, and restore any basis. Collective."""
    parameter = Parameter(problem)
    if "H" not in header:
        # The mesh has no coarse cells to compare the form on.
        return Context(parameter, None, settings), Stored(None)
    coarse = _coarse_mesh(archive, header, problem)
    graph = coarse._graph
    cells = _read_cells(archive, problem, "geometry", "fixed", "signature")
    archive.refuse_if(identity.cell_mismatch(cells, problem, graph))
    if header["patches"] == WHOLE:
        signatures = _signatures(problem, coarse)
        archive.refuse_if(identity.form_mismatch(cells, signatures, graph, None))
        # One box around the whole mesh only stood in for a coarse mesh, to compare the form on.
        is_stand_in = graph.by_box and not graph.box.any()
        given = None if is_stand_in else coarse
        return Context(parameter, given, settings), Stored(None)
    if obstacle := obstacle_to_slod(problem):
        raise archive.made_for(f"another problem (without {obstacle})")

    units = Units.as_given(problem.V.dofmap.bs)
    if header["units"] is not None:
        test, trial = np.array(header["units"])
        units = Units(test=test, trial=trial)
    context = Context(parameter, coarse, settings)
    context.follow()
    context.job = make_job(problem, coarse, settings, context.progress, units)
    cells |= _read_cells(archive, problem, "medium", "oversampling", "local_error")
    with context.progress.step("reading"), collective(problem.comm):
        record = _READERS[header["version"]](archive, header, graph)
    return context, Stored(restore(archive, header, cells, record, context.job))


def _read_cells(archive: Archive, problem: Problem, *names: str) -> _Arrays:
    with collective(problem.comm):
        return {name: archive[f"cells/{name}"] for name in names}


def _read_header(archive: Archive) -> Header:
    """Return the header, with the keys of the latest version."""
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
    header = _DEFAULTS | header
    return version1.upgrade(header) if header["version"] == 1 else header


def _present_settings(stored: Mapping[str, Any]) -> Settings:
    """Return the stored options, less those that had no effect, which may be refused today."""
    if stored.get("patches") == WHOLE:
        return Settings(patches=WHOLE, tol=stored["tol"])
    return Settings(
        oversampling=stored["oversampling"],
        patches=stored.get("patches", "auto"),
        tol=stored["tol"],
        method=stored["method"],
        local_solver=None if stored["local_solver"] == "auto" else stored["local_solver"],
        selection=stored["selection"],
        seed=stored["seed"] if stored["selection"] == "sampling" else None,
    )


def _coarse_mesh(archive: Archive, header: Header, problem: Problem) -> CoarseMesh:
    mesh, elsewhere = problem.mesh, "another mesh (its cells lie elsewhere)"
    if header["H"] is not None:
        try:
            return CoarseMesh.boxes(mesh, header["H"])
        except ValueError:
            archive.refuse_if(elsewhere)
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
    archive.refuse_if(elsewhere if on_any_rank(mesh.comm, (labels < 0).any()) else None)
    return CoarseMesh.from_labels(mesh, labels)
