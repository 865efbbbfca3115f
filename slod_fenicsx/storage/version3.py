"""Writes and reads the functions, correctors and sources of format version 3.

`docs/storage.md` describes them.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TypeAlias

from mpi4py import MPI

import numpy as np

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.coarse.patches import Patches
from slod_fenicsx.slod.basis.functions import Basis
from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.fine.sources import KnownSources
from slod_fenicsx.slod.local.patch import Patch
from slod_fenicsx.slod.online.operator import Operator
from slod_fenicsx.storage import coarse_matrix
from slod_fenicsx.storage.archive import Archive
from slod_fenicsx.storage.record import Header, Matrices, Record
from slod_fenicsx.support.parallel import collective, reduce_all

#: Matrices are written in parts of about so many bytes, so that no rank ever holds all of them.
_PART = 2**24
#: The data types of matrices, in the order in which the index numbers them.
_TYPES = ("<f8", "<c16", "<f4", "<c8", "<i4")
#: An entry of an index has these numbers: the rank that wrote the matrix, the part among those of
#: that rank, the byte at which it starts there, its place in `_TYPES`, its rows and its columns.
_ENTRY_SIZE, _ROWS = 6, 4
#: The number of matrices of a patch: its trial functions, test functions and shifts; or the
#: corrector of each side.
_FUNCTION_MATRICES, _CORRECTOR_MATRICES = 3, 2

#: The numbers of some patches or blocks, each with its matrices.
_Stored: TypeAlias = Sequence[tuple[int, Sequence[np.ndarray]]]


def parcels(operator: Operator, patches: Patches) -> Iterator[dict[str, np.ndarray]]:
    """Return this rank's members of the archive, a few at a time. The call is collective."""
    comm = operator.blocks.comm
    basis = operator.basis
    sigma = np.zeros(len(basis.supports))
    for patch, functions in basis.functions:
        sigma[patch.number] = functions.sigma
    common = {"functions/sigma": reduce_all(comm, sigma)}
    parts: dict[str, list[np.ndarray]] = {}

    def add_folder(name: str, stored: _Stored, shape: tuple[int, int]) -> None:
        common[f"{name}/index"], my_parts = _index(comm, stored, shape)
        for number, arrays in enumerate(my_parts):
            parts[f"{name}/{comm.rank}/{number}"] = arrays

    kept = operator.correctors.kept
    correctors = [(p.number, kept[p.key]) for p in operator.correctors.patches if p.key in kept]
    blocks = operator.blocks
    sources = [(number, [block.matrix.structure.sources]) for number, block in blocks.own.items()]
    add_folder("functions", _function_matrices(basis), (len(basis.supports), _FUNCTION_MATRICES))
    add_folder("correctors", correctors, (len(patches), _CORRECTOR_MATRICES))
    add_folder("sources", sources, (len(blocks.owner), 1))
    common |= _patch_members("functions", basis.supports)
    common |= _patch_members("correctors", patches)

    def pack() -> Iterator[dict[str, np.ndarray]]:
        if comm.rank == 0:
            yield common
        for name, arrays in parts.items():
            yield {name: np.concatenate([array.ravel().view(np.uint8) for array in arrays])}

    return pack()


def _function_matrices(basis: Basis) -> _Stored:
    """Return the matrices of this rank's supports. Those of one kind share the same objects."""
    matrices = {}
    for _, functions in basis.functions:
        shifts = np.full(len(functions), functions.shift)
        matrices[id(functions)] = (*functions.values, shifts)
    return [(patch.number, matrices[id(functions)]) for patch, functions in basis.functions]


def _index(
    comm: MPI.Comm, stored: _Stored, shape: tuple[int, int]
) -> tuple[np.ndarray, list[list[np.ndarray]]]:
    """Sort distinct matrices into parts, and return their index too. Collective."""
    index = np.zeros((*shape, _ENTRY_SIZE), dtype=np.int64)
    entries: dict[int, tuple[int, ...]] = {}
    parts: list[list[np.ndarray]] = []
    offset = 0
    for number, arrays in stored:
        for position, array in enumerate(arrays):
            if id(array) not in entries:
                if not parts or offset >= _PART:
                    parts.append([])
                    offset = 0
                dtype = _TYPES.index(array.dtype.str)
                columns = array.shape[1] if array.ndim == 2 else 1
                entries[id(array)] = (comm.rank, len(parts) - 1, offset, dtype, len(array), columns)
                parts[-1].append(array)
                offset += array.nbytes
            index[number, position] = entries[id(array)]
    return reduce_all(comm, index), parts


def _patch_members(folder: str, patches: Patches) -> dict[str, np.ndarray]:
    return {
        f"{folder}/oversampling": patches.oversampling,
        f"{folder}/block_of": patches.block_of,
        f"{folder}/patch_of": patches.patch_of,
        f"{folder}/start": patches.start,
        f"{folder}/members": patches.members,
    }


def _read_patches(archive: Archive, folder: str) -> Patches:
    return Patches(
        oversampling=archive[f"{folder}/oversampling"],
        block_of=archive[f"{folder}/block_of"],
        patch_of=archive[f"{folder}/patch_of"],
        start=archive[f"{folder}/start"],
        members=archive[f"{folder}/members"],
    )


def read(archive: Archive, header: Header, graph: CoarseGraph) -> Record:
    """Return the record of a file."""

    def sources(blocks: list[int]) -> dict[int, np.ndarray]:
        stored = _read_matrices(archive, "sources", blocks)
        return {block: of_block for block, (of_block,) in zip(blocks, stored, strict=True)}

    def functions(blocks: Blocks, supports: list[Patch]) -> Matrices:
        with collective(blocks.comm):
            return _read_matrices(archive, "functions", [patch.number for patch in supports])

    def correctors(patches: list[Patch]) -> Matrices:
        return _read_matrices(archive, "correctors", [patch.number for patch in patches])

    matrix = partial(coarse_matrix.read, archive, header["writers"])
    return Record(
        sources=KnownSources(header["cuts"], of_blocks=sources),
        orientation=archive["cells/orientation"],
        supports=_read_patches(archive, "functions"),
        sigma=archive["functions/sigma"],
        function_rows=_read_rows(archive, "functions"),
        functions=functions,
        patches=_read_patches(archive, "correctors"),
        corrector_rows=_read_rows(archive, "correctors"),
        correctors=correctors,
        matrix=matrix if header["has_matrix"] else None,
    )


def _read_rows(archive: Archive, folder: str) -> np.ndarray:
    """Return the number of rows in the matrices of each patch."""
    index = archive[f"{folder}/index"]
    with archive.damage():
        return index[:, 0, _ROWS].copy()


def _read_matrices(archive: Archive, folder: str, numbers: list[int]) -> Matrices:
    """Return the matrices of some rows of an index."""
    whole_index = archive[f"{folder}/index"]
    with archive.damage():
        index = whole_index[numbers].tolist()
    entries = [[tuple(entry) for entry in of_patch] for of_patch in index]
    arrays = {}
    # In sorted order each part is read once, and only one is in memory.
    open_member = None
    for entry in sorted({entry for of_patch in entries for entry in of_patch}):
        writer, part_number, offset, dtype, rows, columns = entry
        member = f"{folder}/{writer}/{part_number}"
        if member != open_member:
            part = archive[member]
            open_member = member
        with archive.damage():
            flat = np.frombuffer(part, _TYPES[dtype], rows * columns, offset)
        arrays[entry] = flat.reshape(rows, columns).copy()
    return [[arrays[entry] for entry in of_patch] for of_patch in entries]
