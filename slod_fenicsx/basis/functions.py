"""Basis functions and correctors, as dense arrays on the patches that they live on."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from slod_fenicsx.coarse.patches import Patches
from slod_fenicsx.fine.blocks import Blocks
from slod_fenicsx.local.patch import Patch
from slod_fenicsx.support.arrays import starts
from slod_fenicsx.support.parallel import reduce_all, swap

#: One array for the form, and one for its transpose: the same, if the form is complex symmetric.
type Pair = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Functions:
    """The k basis functions of one kind of patch, as patch vectors with a V-norm of about one.

    Attributes:
        values: (num_values, k) the trial functions φ, and the conjugates ψ of the test functions.
        forces: (size, k) the form applied to them: Aφ, and Aᵀψ.
        sigma: The largest of their indicators σ; NaN for the LOD.
        shift: (k,) what to add to their diagonal entries of the coarse matrix.
    """

    values: Pair
    forces: Pair
    sigma: float
    shift: np.ndarray


#: Neighbouring patches together have more functions than sources, and some combinations of those
#: are as small as σ. Where that is rounding error, this keeps the coarse matrix regular.
SHIFT = 1e-14


def make_functions(
    patch: Patch,
    reduced: Mapping[int, np.ndarray],
    values: Sequence[np.ndarray],
    sigma: float,
) -> Functions:
    """Apply the form to trial functions, and to the test functions if those differ."""
    gluing, forces = patch.gluing, []
    for transposed, functions in enumerate(values):
        whole = np.zeros((gluing.size, functions.shape[1]), functions.dtype)
        whole[: gluing.num_values] = functions
        total = np.zeros(
            whole.shape, np.result_type(whole, *{reduced[b].dtype for b in patch.blocks})
        )
        for block, places in zip(patch.blocks, gluing, strict=True):
            matrix, x = reduced[block].T if transposed else reduced[block], whole[places]
            n = np.count_nonzero((places < gluing.num_inner) | (places >= gluing.num_values))
            total[places[:n]] += matrix[:n, :n] @ x[:n]
            total[places[n:]] -= matrix[n:, n:] @ x[n:]
        forces.append(total)
    shift = np.full(values[0].shape[1], SHIFT)
    return Functions((values[0], values[-1]), (forces[0], forces[-1]), sigma, shift)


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
        return np.arange(self.first, self.first + len(self.functions.shift), dtype=np.int32)

    def values(self, side: int) -> np.ndarray:
        """Return the block's coordinates of the trial (0) or test (1) functions."""
        places, values = self.patch.gluing.of(self.slot), self.functions.values[side]
        return values.take(places, axis=0, mode="clip") * (places < len(values))[:, None]


@dataclass(frozen=True, eq=False)
class Basis:
    """The part of the trial and test spaces that this rank has built.

    Attributes:
        supports: The patches that carry the functions, on all ranks.
        functions: This rank's patches, with their functions.
        first: (patches + 1,) the number of the first function of each patch.
        correctors: Returns this rank's patches with their correctors: (num_values, loaded) maps
            from a load on the core to a function that leaves only sources g. Collective.
    """

    supports: Patches
    functions: list[tuple[Patch, Functions]]
    first: np.ndarray
    correctors: Callable[[], list[tuple[Patch, Pair]]]

    @property
    def size(self) -> int:
        """The number of functions on all ranks."""
        return int(self.first[-1])

    def shares(self, blocks: Blocks) -> Iterator[tuple[int, list[Share]]]:
        """Yield each block of this rank with the functions that live on it. Collective."""
        comm = blocks.comm
        parcels: list[list[tuple[Patch, Functions]]] = [[] for _ in range(comm.size)]
        for patch, functions in self.functions:
            for rank in set(blocks.owner[patch.blocks].tolist()):
                parcels[rank].append((replace(patch, rows=patch.rows[:0]), functions))
        found: dict[int, list[Share]] = {number: [] for number in blocks.own}
        arrived = [pair for parcel in swap(comm, parcels) for pair in parcel]
        for patch, functions in sorted(arrived, key=lambda pair: pair[0].number):
            first = int(self.first[patch.number])
            for slot, block in enumerate(patch.blocks.tolist()):
                if block in found:
                    found[block].append(Share(first, functions, patch, slot))
        return iter(found.items())


def make_basis(
    blocks: Blocks,
    supports: Patches,
    functions: list[tuple[Patch, Functions]],
    correctors: Callable[[], list[tuple[Patch, Pair]]],
) -> Basis:
    """Number the functions of all ranks, patch by patch. Collective."""
    counts = np.zeros(len(supports), dtype=np.int64)
    for patch, found in functions:
        counts[patch.number] = len(found.shift)
    return Basis(supports, functions, starts(reduce_all(blocks.comm, counts)), correctors)
