"""The functions and correctors of format versions 2 and 3, and the sources of 3.

`docs/storage.md` describes them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import fields
from typing import NamedTuple, TypeAlias

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.basis.build import assign_patches, distinct
from slod_fenicsx.basis.functions import Basis, Functions, make_basis
from slod_fenicsx.coarse.patches import Patches
from slod_fenicsx.fine.blocks import Blocks
from slod_fenicsx.fine.interior import Pair
from slod_fenicsx.local.patch import Patch
from slod_fenicsx.offline.job import Job
from slod_fenicsx.offline.rooms import Rooms
from slod_fenicsx.offline.steps import Pass, Plan, Prepared
from slod_fenicsx.offline.traversal import Known
from slod_fenicsx.online.operator import Operator
from slod_fenicsx.storage import coarse_matrix
from slod_fenicsx.storage.archive import Archive
from slod_fenicsx.support.parallel import collective, reduce_all

#: Matrices are written in parts of about so many bytes, so that no rank ever holds all of them.
_PART = 2**24
#: The data types of matrices, in the order in which the index numbers them.
_TYPES = ("<f8", "<c16", "<f4", "<c8", "<i4")
#: The arrays that describe a set of patches.
_TABLES = [field.name for field in fields(Patches)]
#: The number of matrices of a patch: its trial functions, test functions and shifts; or the
#: corrector of each side.
_FUNCTION_MATRICES, _CORRECTOR_MATRICES = 3, 2

#: The numbers of some patches or blocks, each with its matrices.
_Stored: TypeAlias = Sequence[tuple[int, Sequence[np.ndarray]]]


class OtherSourcesError(ValueError):
    """The stored functions belong to other sources than the blocks have."""


class _Place(NamedTuple):
    """An entry of the index, which says where a matrix is stored, and how.

    Attributes:
        writer: The rank that wrote it.
        part: The number of the part among those of that rank.
        offset: The byte of that part at which it starts.
        dtype: Its position in `_TYPES`.
        rows: The number of its rows; zero for a corrector that is not stored.
        columns: That of its columns; one for a vector.
    """

    writer: int
    part: int
    offset: int
    dtype: int
    rows: int
    columns: int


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
    for table in _TABLES:
        common[f"functions/{table}"] = getattr(basis.supports, table)
        common[f"correctors/{table}"] = getattr(patches, table)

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
    """Sort distinct matrices into parts, and return the `_Place` of each too. Collective."""
    index = np.zeros((*shape, len(_Place._fields)), dtype=np.int64)
    places: dict[int, _Place] = {}
    parts: list[list[np.ndarray]] = []
    offset = 0
    for number, arrays in stored:
        for position, array in enumerate(arrays):
            if id(array) not in places:
                if not parts or offset >= _PART:
                    parts.append([])
                    offset = 0
                places[id(array)] = _Place(
                    writer=comm.rank,
                    part=len(parts) - 1,
                    offset=offset,
                    dtype=_TYPES.index(array.dtype.str),
                    rows=len(array),
                    columns=array.shape[1] if array.ndim == 2 else 1,
                )
                parts[-1].append(array)
                offset += array.nbytes
            index[number, position] = places[id(array)]
    return reduce_all(comm, index), parts


def read(archive: Archive, job: Job, plan: Plan, blocks: Blocks, matrix_writers: int) -> Pass:
    """Put the stored basis on assembled blocks, and factor its coarse system. Collective.

    `matrix_writers` is the number of ranks that have stored rows of the coarse matrix.
    """
    comm = blocks.comm
    progress = job.progress
    patches = plan.patches
    with collective(comm):
        supports = read_patches(archive, "functions")
    with progress.step("condensation"):
        batch = assign_patches(blocks, patches, supports).keyed(plan.solver)
        with collective(comm):
            _stored_among(archive, "functions", batch.supports)
            with_correctors = _stored_among(archive, "correctors", distinct(batch.patches))
        prepared = Prepared.of(job, plan, blocks, batch, plan.solver, Known())
    with progress.step("reading"), collective(comm):
        sigma = archive["functions/sigma"]
        functions = _read_functions(archive, batch.supports, sigma)
        correctors = _read_correctors(archive, with_correctors, prepared.rooms)
    solved = {}
    # An update can reuse the patches, unless the functions are those of the LOD or of version 1.
    if not np.isnan(sigma).any() and np.array_equal(supports.patch_of, patches.patch_of):
        solved = {prepared.solver.keyed(patch).key: of_patch for patch, of_patch in functions}
    basis = make_basis(blocks, supports, functions)

    def make_matrix() -> sp.csr_array:
        if not matrix_writers:
            return prepared.coarse_matrix(basis)
        mirrored = blocks.symmetric and not prepared.compresses(basis)
        with progress.step("reading"), collective(comm):
            mine = range(comm.rank, matrix_writers, comm.size)
            return coarse_matrix.read(archive, mine, basis.size, mirrored)

    operator = prepared.operator(basis, correctors, make_matrix)
    return Pass(plan, operator, solved, None, 0)


def _stored_among(archive: Archive, name: str, patches: list[Patch]) -> list[Patch]:
    """Return the patches that have matrices in a folder, or raise if those have other sizes."""
    index = archive[f"{name}/index"]
    with archive.damage():
        rows = index[[patch.number for patch in patches], 0, _Place._fields.index("rows")]
    stored = [(patch, count) for patch, count in zip(patches, rows.tolist(), strict=True) if count]
    if any(count != patch.gluing.num_coordinates for patch, count in stored):
        raise OtherSourcesError
    return [patch for patch, _ in stored]


def _read_correctors(archive: Archive, patches: list[Patch], rooms: Rooms) -> dict[bytes, Pair]:
    """Return the correctors of some distinct patches, as far as they fit."""
    sizes = np.cumsum([rooms.corrector_sizes[patch.key] for patch in patches])
    fitting = patches[: np.count_nonzero(sizes <= rooms.corrector_room)]
    stored = _read_on_patches(archive, "correctors", fitting)
    return {patch.key: (of_form, of_transpose) for patch, (of_form, of_transpose) in stored}


def read_patches(archive: Archive, name: str) -> Patches:
    """Return the patches of the functions, or of the correctors."""
    return Patches(*(archive[f"{name}/{table}"] for table in _TABLES))


def _read_functions(
    archive: Archive, supports: list[Patch], sigma: np.ndarray
) -> list[tuple[Patch, Functions]]:
    """Return the functions of some supports. Those of one kind share one object."""
    known: dict[int, Functions] = {}
    functions = []
    for patch, (trial, test, shift) in _read_on_patches(archive, "functions", supports):
        if id(trial) not in known:
            known[id(trial)] = Functions((trial, test), sigma[patch.number], shift.ravel())
        functions.append((patch, known[id(trial)]))
    return functions


def read_sources(archive: Archive, blocks: list[int]) -> dict[int, np.ndarray]:
    """Return the sources of some blocks, from a file of version 3 or later."""
    stored = _read_matrices(archive, "sources", blocks)
    return {block: sources for block, (sources,) in zip(blocks, stored, strict=True)}


def _read_on_patches(
    archive: Archive, name: str, patches: list[Patch]
) -> list[tuple[Patch, list[np.ndarray]]]:
    """Return some patches, each with its matrices."""
    stored = _read_matrices(archive, name, [patch.number for patch in patches])
    return list(zip(patches, stored, strict=True))


def _read_matrices(archive: Archive, name: str, numbers: list[int]) -> list[list[np.ndarray]]:
    """Return the matrices of some rows of an index. Those that were one object are again."""
    whole_index = archive[f"{name}/index"]
    with archive.damage():
        index = whole_index[numbers].tolist()
    places = [[_Place(*entry) for entry in of_patch] for of_patch in index]
    arrays = {}
    # In sorted order each part is read once, and only one is in memory.
    open_member = None
    for place in sorted({place for of_patch in places for place in of_patch}):
        member = f"{name}/{place.writer}/{place.part}"
        if member != open_member:
            part = archive[member]
            open_member = member
        with archive.damage():
            size = place.rows * place.columns
            flat = np.frombuffer(part, _TYPES[place.dtype], size, place.offset)
        arrays[place] = flat.reshape(place.rows, place.columns).copy()
    return [[arrays[place] for place in of_patch] for of_patch in places]
