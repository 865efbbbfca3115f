"""Basis functions, as dense arrays on the patches that they live on."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from slod_fenicsx.coarse.patches import Patches
from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.fine.interior import Pair
from slod_fenicsx.slod.local.patch import Patch
from slod_fenicsx.support.arrays import is_single, starts, total_bytes
from slod_fenicsx.support.parallel import reduce_all, swap
from slod_fenicsx.support.sides import Side

#: Neighbouring patches together have more functions than sources, and some combinations of those
#: are as small as σ. Where that is rounding error, this keeps the coarse matrix regular.
SHIFT = 1e-14


@dataclass(frozen=True, eq=False)
class Functions:
    """The k basis functions of one kind of patch, as patch vectors of energy norm about one.

    Attributes:
        values: (num_coordinates, k) the trial functions φ, and the conjugates ψ of the test
            functions.
        sigma: The largest of their indicators σ; NaN for the LOD.
        shift: What to add to their diagonal entries of the coarse matrix: one number, or k.
            Only those from a stored file have another than `SHIFT`.
        fluxes: (2, k) the norm of the flux of each, on each `Side`; infinite if it is not known.
    """

    values: Pair
    sigma: float
    shift: float | np.ndarray = SHIFT
    fluxes: float | np.ndarray = np.inf

    def __len__(self) -> int:
        return self.values[Side.FORM].shape[1]

    @property
    def nbytes(self) -> int:
        """The memory of the values."""
        return total_bytes(self.values)


class Share(NamedTuple):
    """The functions of a patch, as seen from one of its blocks.

    Attributes:
        first: The number of the first of them.
        functions: The functions.
        patch: The patch.
        slot: The position of the block in it.
    """

    first: int
    functions: Functions
    patch: Patch
    slot: int

    @property
    def numbers(self) -> np.ndarray:
        """The numbers of the functions."""
        return np.arange(self.first, self.first + len(self.functions), dtype=np.int32)

    @property
    def places(self) -> np.ndarray:
        """The entry of a patch vector for each coordinate of the block."""
        return self.patch.gluing.of(self.slot)


def stack(shares: list[Share], side: Side) -> np.ndarray:
    """Return a block's coordinates of the functions of one side that live on it, as columns."""
    arrays = [share.functions.values[side] for share in shares]
    dtype = complex if any(values.dtype.kind == "c" for values in arrays) else float
    places = [share.places for share in shares]
    num_functions = sum(values.shape[1] for values in arrays)
    stacked = np.empty((len(places[0]), num_functions), dtype)
    first = 0
    for values, where in zip(arrays, places, strict=True):
        columns = slice(first, first + values.shape[1])
        stacked[:, columns] = values.take(where, axis=0, mode="clip")
        # The places beyond the stored values lie on Γ, where the functions vanish.
        stacked[where >= len(values), columns] = 0
        first = columns.stop
    return stacked


@dataclass(frozen=True, eq=False)
class Basis:
    """The part of the trial and test spaces that this rank has built.

    They are the spaces of the paper's method (5.1).

    Attributes:
        supports: The patches that carry the functions, on all ranks.
        functions: This rank's patches, with their functions.
        first: (patches + 1,) the number of the first function of each patch.
    """

    supports: Patches
    functions: list[tuple[Patch, Functions]]
    first: np.ndarray

    @property
    def size(self) -> int:
        """The number of functions on all ranks."""
        return int(self.first[-1])

    @property
    def is_rounded(self) -> bool:
        """Whether any of this rank's functions are in single precision."""
        return any(is_single(functions.values[Side.FORM]) for _, functions in self.functions)

    def fluxes(self, comm: MPI.Comm) -> np.ndarray:
        """Return for every function the product of its fluxes on both sides. Collective."""
        fluxes = np.zeros((2, self.size))
        for patch, functions in self.functions:
            fluxes[:, self.first[patch.number] : self.first[patch.number + 1]] = functions.fluxes
        return reduce_all(comm, fluxes).prod(axis=0)

    def shares(self, blocks: Blocks) -> dict[int, list[Share]]:
        """Return the functions that live on each block of this rank. Collective."""
        comm = blocks.comm
        parcels: list[list[tuple[Patch, Functions]]] = [[] for _ in range(comm.size)]
        for patch, functions in self.functions:
            for rank in set(blocks.owner[patch.blocks].tolist()):
                # The rows of a patch mean nothing on another rank, and are not sent.
                sent = patch if rank == comm.rank else replace(patch, rows=patch.rows[:0])
                parcels[rank].append((sent, functions))
        found: dict[int, list[Share]] = {number: [] for number in blocks.own}
        arrived = [pair for parcel in swap(comm, parcels, _bytes_of_parcel) for pair in parcel]
        for patch, functions in sorted(arrived, key=lambda pair: pair[0].number):
            first = int(self.first[patch.number])
            for slot, block in enumerate(patch.blocks.tolist()):
                if block in found:
                    found[block].append(Share(first, functions, patch, slot))
        return found


def _bytes_of_parcel(parcel: list[tuple[Patch, Functions]]) -> int:
    places = total_bytes(patch.gluing.places for patch, _ in parcel)
    return places + total_bytes(functions for _, functions in parcel)


def make_basis(
    blocks: Blocks,
    supports: Patches,
    functions: list[tuple[Patch, Functions]],
) -> Basis:
    """Number the functions of all ranks, patch by patch. Collective."""
    counts = np.zeros(len(supports), dtype=np.int64)
    for patch, found in functions:
        counts[patch.number] = len(found)
    return Basis(supports, functions, starts(reduce_all(blocks.comm, counts)))
