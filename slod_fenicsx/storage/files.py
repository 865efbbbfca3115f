"""The contents of a stored basis. `docs/storage.md` describes the format."""

import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from slod_fenicsx.basis.blocks import Basis, Blocks, Entries, make_blocks
from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.fine.region import Region
from slod_fenicsx.offline import Offline, Phase
from slod_fenicsx.online.estimate import Estimate
from slod_fenicsx.settings import Settings
from slod_fenicsx.storage import identity
from slod_fenicsx.storage.archive import Archive, write_archive
from slod_fenicsx.support.arrays import Pool, groups_of
from slod_fenicsx.support.cells import measure
from slod_fenicsx.support.parallel import collective, on_any_rank, reduce_all

FORMAT, VERSION = "slod_fenicsx basis", 1

#: The basis is written in parts of about so many numbers, so that no rank ever holds all of it.
_PART = 2**21
_STORED_SETTINGS = ("oversampling", "tol", "method", "local_solver", "selection", "seed")
_CELL_FACTS = ("geometry", "unknowns", "fixed", "medium", "signature")


def save(path: str | os.PathLike[str], done: Offline, settings: Settings) -> None:
    """Write a basis with its coarse matrix. Collective."""
    operator, estimate = done.operator, done.estimate
    region, basis, comm = operator.region, operator.basis, operator.region.comm
    coarse, sizes = region.coarse, basis.trial.sizes
    weights = (np.diff(basis.trial.start) * sizes)[region.owned]
    parts = groups_of((np.cumsum(weights) - weights) // _PART)
    first = sum(comm.allgather(len(parts))[: comm.rank])
    part_of_cell = np.zeros(coarse.num_cells, dtype=np.int64)
    for number, positions in enumerate(parts, first):
        part_of_cell[region.owned[positions]] = number

    sides = {"trial": basis.trial} | ({} if region.symmetric else {"test": basis.test})
    header = {
        "format": FORMAT,
        "version": VERSION,
        **identity.describe_problem(region.problem),
        "H": coarse.H.tolist() if region.graph.by_box else None,
        "settings": {name: getattr(settings, name) for name in _STORED_SETTINGS},
        "sides": list(sides),
        "writers": comm.size,
        "error_estimate": estimate.error,
        "stability": estimate.stability,
    }
    common = {
        "header": np.frombuffer(json.dumps(header).encode(), dtype=np.uint8),
        **{f"cells/{name}": array for name, array in identity.describe_cells(region).items()},
        "cells/part": reduce_all(comm, part_of_cell),
        "cells/oversampling": basis.oversampling,
        "cells/local_error": estimate.local_error,
        "functions/home": basis.home,
        "functions/sigma": basis.sigma,
    }
    midpoints = None if region.graph.by_box else measure(coarse.mesh).midpoints

    def parcels() -> Iterator[dict[str, np.ndarray]]:
        if comm.rank == 0:
            yield common
        if midpoints is not None:
            yield _named(f"labels/{comm.rank}", midpoints=midpoints, labels=coarse.labels)
        rows = operator.system.rows()
        yield _named(f"matrix/{comm.rank}", row=rows.row, column=rows.col, values=rows.data)
        for side, blocks in sides.items():
            for number, positions in enumerate(parts, first):
                entries, values = blocks.entries(region.owned[positions]).packed(blocks.pool, sizes)
                yield _named(f"{side}/{number}", values=values, **entries._asdict())

    write_archive(path, comm, parcels())


def _named(folder: str, **arrays: np.ndarray) -> dict[str, np.ndarray]:
    return {f"{folder}/{name}": array for name, array in arrays.items()}


def load(
    path: str | os.PathLike[str],
    problem: Problem,
    petsc_options: Mapping[str, Any] | None,
    verbose: bool,
) -> tuple[Offline, Settings]:
    """Read a basis, check that it belongs to the problem, and factor its matrix. Collective."""
    comm = problem.comm
    with collective(comm):
        archive = Archive(path)
    try:
        with collective(comm):
            header = _read_header(archive)
            settings = replace(
                Settings(**header["settings"]), petsc_options=petsc_options, verbose=verbose
            )
            facts = {name: archive[f"cells/{name}"] for name in _CELL_FACTS}
        _refuse_if(archive, identity.problem_mismatch(header, problem))
        phase = Phase(problem, _coarse_mesh(archive, header, problem), settings)
        region = phase.region
        _refuse_if(archive, identity.cell_mismatch(facts, region))
        phase.check_resolution()

        with phase.progress.step("reading"), collective(comm):
            blocks = [_read_blocks(archive, side, region) for side in header["sides"]]
            oversampling, home = archive["cells/oversampling"], archive["functions/home"]
            basis = Basis(blocks[0], blocks[-1], oversampling, home, archive["functions/sigma"], 0)
            matrix = _read_matrix(
                archive, range(comm.rank, header["writers"], comm.size), len(home)
            )
            local = archive["cells/local_error"]
    finally:
        archive.close()
    with phase.progress.step("condensation"):
        region.condense()
    operator = phase.factor(basis, matrix)
    estimate = Estimate(header["error_estimate"], header["stability"], local, np.zeros_like(local))
    # Another coarse solver may be less accurate than the one that the estimate was made with.
    return phase.finish(operator, phase.check(operator) if petsc_options else estimate), settings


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


def _read_blocks(archive: Archive, side: str, region: Region) -> Blocks:
    pool, parts, sizes = Pool(float), [], region.num_skeleton + 1
    for number in np.unique(archive["cells/part"][region.owned]):
        entries = Entries(*(archive[f"{side}/{number}/{name}"] for name in Entries._fields))
        values = archive[f"{side}/{number}/values"]
        mine = region.owner[entries.cell] == region.comm.rank
        if not mine.all():
            entries, values = entries.select(mine).packed(values, sizes)
        parts.append(entries.moved_into(pool, values))
    return make_blocks(Entries.join(parts), pool.array, sizes)


def _read_matrix(archive: Archive, writers: range, n: int) -> sp.coo_array:
    row, column, values = (
        np.concatenate([np.zeros(0, dtype), *(archive[f"matrix/{w}/{name}"] for w in writers)])
        for name, dtype in (("row", np.int32), ("column", np.int32), ("values", complex))
    )
    return sp.coo_array((values, (row, column)), shape=(n, n))
