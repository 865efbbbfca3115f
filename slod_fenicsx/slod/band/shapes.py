"""What a node needs of its basis, to give fields later. All is collective.

Its *shapes* are its basis functions, and the local solutions of its loads; see
`online/block_fields.py`. They are kept on the skeleton. The blocks, which extend them into the
interior, are larger and quickly made again.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.slod.basis.functions import Basis
from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.fine.condensed import noise_for
from slod_fenicsx.slod.fine.skeleton import Skeleton
from slod_fenicsx.slod.online.block_fields import LocalSolutions
from slod_fenicsx.slod.online.space import Space
from slod_fenicsx.support.arrays import attribute_bytes, random_phases, total_bytes
from slod_fenicsx.support.parallel import reduce_all
from slod_fenicsx.support.sides import Side

#: A sketch of a field has so many random sums. They differ by one phase for each block.
_SUMS = 6


@dataclass(frozen=True, eq=False)
class NodeShapes:
    """This rank's part of the shapes.

    Attributes:
        skeleton: The coordinates that they have.
        basis: The functions.
        local: The local solutions, for each side that has them.
        without_room: The blocks whose factors did not fit.
    """

    skeleton: Skeleton
    basis: Basis
    local: dict[Side, LocalSolutions]
    without_room: set[int]

    @classmethod
    def of(cls, space: Space, local: dict[Side, LocalSolutions]) -> "NodeShapes":
        """Take them from a space. Local."""
        own = space.blocks.own
        without_room = {
            n for n in own if space.condensed[own[n].matrix.kind].interior.factor is None
        }
        return cls(space.skeleton, space.basis, local, without_room)

    @property
    def nbytes(self) -> int:
        """Their memory. Local."""
        of_functions = total_bytes(functions for _, functions in self.basis.functions)
        return of_functions + total_bytes(self.local.values()) + attribute_bytes(self.skeleton)

    def sketches(self, space: Space, side: Side, num_loads: int) -> np.ndarray:
        """Return (sums, shapes) random sums of the values of each shape on the fine mesh."""
        skeleton = self.skeleton
        basis = self.basis
        noise = noise_for(space.blocks)[:, 0]
        phases = random_phases((len(space.blocks.owner), _SUMS))
        weights = skeleton.zeros(_SUMS)
        sums = np.zeros((basis.size + num_loads, _SUMS), dtype=complex)
        inside = self.local[side].inside if side in self.local else {}
        for number, block in space.blocks.own.items():
            of_block = space.condensed[block.matrix.kind].sums[side]
            weights.add(skeleton.of(number), np.outer(of_block, phases[number]))
            if number in inside:
                loads = np.flatnonzero(np.diff(inside[number].indptr))
                swept = inside[number][:, loads].toarray("C")
                piece = space.extend_block(number, np.zeros((1, len(loads))), swept, side)
                of_loads = noise[: len(block.dofs)] @ piece[: len(block.dofs)]
                sums[basis.size + loads] += np.outer(of_loads, phases[number])
        if side in self.local:
            mine = weights.take(np.arange(len(skeleton.ids), dtype=np.int32))
            sums[basis.size :] += self.local[side].w.T @ mine
        whole = skeleton.dense_sum(weights)
        for patch, functions in basis.functions:
            own = slice(basis.first[patch.number], basis.first[patch.number + 1])
            sums[own] = functions.values[side].T @ whole[patch.coordinate_rows]
        return reduce_all(space.blocks.comm, sums).T

    def reach(self, blocks: Blocks, side: Side, num_loads: int) -> sp.csr_array:
        """Return the (shapes, blocks) marks of where each shape lives."""
        basis = self.basis
        skeleton = self.skeleton
        patches = np.arange(len(basis.supports)).repeat(np.diff(basis.first))
        of_functions = basis.supports.membership()[patches].astype(bool)
        of_loads = sp.csr_array((num_loads, len(blocks.owner)), dtype=bool)
        if side in self.local:
            local = self.local[side]
            shape = len(blocks.owner), len(skeleton.ids)
            rows = sp.csr_array((skeleton.is_owned, skeleton.rows, skeleton.start), shape)
            of_loads = sp.csr_array((rows @ local.w.astype(bool)).T)
            inside = [
                (load, block)
                for block, swept in local.inside.items()
                for load in np.flatnonzero(np.diff(swept.indptr))
            ]
            places = tuple(np.array(inside, dtype=int).reshape(-1, 2).T)
            of_loads += sp.csr_array((np.ones(len(inside), dtype=bool), places), of_loads.shape)
            of_loads = sum(blocks.comm.allgather(of_loads))
        return sp.vstack([of_functions, of_loads], format="csr")
