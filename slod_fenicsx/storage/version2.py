"""The functions and correctors of format versions 2 and 3. `docs/storage.md` describes it."""

from collections.abc import Iterator, Sequence
from dataclasses import fields, replace

from mpi4py import MPI

import numpy as np

from slod_fenicsx.basis.build import assign_patches
from slod_fenicsx.basis.functions import Functions, make_basis
from slod_fenicsx.basis.slod import Solved
from slod_fenicsx.coarse.patches import Patches
from slod_fenicsx.fine.blocks import Blocks
from slod_fenicsx.fine.condensed import condense
from slod_fenicsx.local.patch import Patch
from slod_fenicsx.offline.job import Job
from slod_fenicsx.offline.steps import Pass, Plan, factor
from slod_fenicsx.online.operator import Operator
from slod_fenicsx.storage.archive import Archive
from slod_fenicsx.support.parallel import collective, reduce_all

#: Matrices are written in parts of about so many bytes, so that no rank ever holds all of them.
_PART = 2**24
_TYPES = ("<f8", "<c16", "<f4", "<c8")
_TABLES = [field.name for field in fields(Patches)]

type _Stored = Sequence[tuple[Patch, Sequence[np.ndarray]]]


def parcels(operator: Operator, patches: Patches) -> Iterator[dict[str, np.ndarray]]:
    """Return this rank's members of the archive, a few at a time. The call is collective."""
    comm, basis = operator.blocks.comm, operator.basis
    sigma = np.zeros(len(basis.supports))
    sigma[[patch.number for patch, _ in basis.functions]] = [f.sigma for _, f in basis.functions]
    common = {"functions/sigma": reduce_all(comm, sigma)}
    shifts = {id(f): np.full(len(f), f.shift) for _, f in basis.functions}
    functions = [(patch, (*f.values, shifts[id(f)])) for patch, f in basis.functions]
    families = (
        ("functions", basis.supports, functions, 3),
        ("correctors", patches, basis.correctors(), 2),
    )
    parts: dict[str, list[np.ndarray]] = {}
    for name, family, stored, width in families:
        common[f"{name}/index"], mine = _index(comm, stored, (len(family), width))
        common |= {f"{name}/{table}": getattr(family, table) for table in _TABLES}
        parts |= {f"{name}/{comm.rank}/{number}": arrays for number, arrays in enumerate(mine)}

    def pack() -> Iterator[dict[str, np.ndarray]]:
        if comm.rank == 0:
            yield common
        for name, arrays in parts.items():
            yield {name: np.concatenate([array.ravel().view(np.uint8) for array in arrays])}

    return pack()


def _index(
    comm: MPI.Comm, stored: _Stored, shape: tuple[int, int]
) -> tuple[np.ndarray, list[list[np.ndarray]]]:
    """Sort distinct matrices into parts, and say where each is. Collective."""
    index, places = np.zeros((*shape, 6), dtype=np.int64), {}
    parts: list[list[np.ndarray]] = []
    offset = _PART
    for patch, arrays in stored:
        for column, array in enumerate(arrays):
            if id(array) not in places:
                if offset >= _PART:
                    parts, offset = [*parts, []], 0
                kind, size = _TYPES.index(array.dtype.str), (*array.shape, 1)[:2]
                places[id(array)] = comm.rank, len(parts) - 1, offset, kind, *size
                parts[-1].append(array)
                offset += array.nbytes
            index[patch.number, column] = places[id(array)]
    return reduce_all(comm, index), parts


def _read(archive: Archive, name: str, patches: list[Patch]) -> list[list[np.ndarray]]:
    """Return the matrices of some patches. Those that were one object are again."""
    index = archive[f"{name}/index"][[patch.number for patch in patches]].tolist()
    arrays, last = {}, None
    for place in sorted({tuple(place) for places in index for place in places}):
        writer, number, offset, kind, rows, columns = place
        if last != (writer, number):
            part, last = archive[f"{name}/{writer}/{number}"], (writer, number)
        with archive.damage():
            flat = np.frombuffer(part, _TYPES[kind], rows * columns, offset)
        arrays[place] = flat.reshape(rows, columns).copy()
    with archive.damage():
        for patch, places in zip(patches, index, strict=True):
            if len(arrays[tuple(places[0])]) != patch.gluing.num_values:
                raise ValueError(f"patch {patch.number} has other sources than this form gives it")
    return [[arrays[tuple(place)] for place in places] for places in index]


def read(archive: Archive, job: Job, plan: Plan, blocks: Blocks) -> Pass:
    """Put the stored basis on assembled blocks, and factor its coarse system. Collective."""
    comm, progress = blocks.comm, job.progress
    with collective(comm):
        supports, patches = (
            Patches(*(archive[f"{name}/{table}"] for table in _TABLES))
            for name in ("functions", "correctors")
        )
    with progress.step("condensation"):
        batch = assign_patches(blocks, patches, supports)
        carriers = batch.supports
        mine = batch.patches
        condensed, blocks = condense(blocks, {}, progress), blocks.without_entries()
    with progress.step("reading"), collective(comm):
        sigma, known, functions = archive["functions/sigma"], dict[int, Functions](), []
        for patch, (trial, test, shift) in zip(
            carriers, _read(archive, "functions", carriers), strict=True
        ):
            if id(trial) not in known:
                known[id(trial)] = Functions((trial, test), sigma[patch.number], shift.ravel())
            functions.append((patch, known[id(trial)]))
        correctors = [
            (p, (a, b)) for p, (a, b) in zip(mine, _read(archive, "correctors", mine), strict=True)
        ]
    solved = {}
    # An update can reuse the patches, unless the functions are those of the LOD or of version 1.
    if not np.isnan(sigma).any() and np.array_equal(supports.patch_of, patches.patch_of):
        solved = {p.key: Solved(f, c) for (p, f), (_, c) in zip(functions, correctors, strict=True)}
    basis = make_basis(blocks, supports, functions, correctors.copy)
    operator = factor(job, blocks, condensed, batch.skeleton, basis)
    return Pass(replace(plan, patches=patches), operator, solved, 0)
