"""The matrices of the online phase, which act on skeleton vectors.

With its interior eliminated, a block maps its values u on the skeleton and its sources g to the
flux S u − F g. The columns of [F; γ] are the condensed loads of its sources: F on the skeleton,
and γ the means of their responses inside the block.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slod_fenicsx.basis.functions import Basis
from slod_fenicsx.fine.blocks import Blocks
from slod_fenicsx.fine.condensed import Condensed
from slod_fenicsx.fine.skeleton import Skeleton
from slod_fenicsx.support._maps import Maps
from slod_fenicsx.support.sides import Side


@dataclass(frozen=True, eq=False)
class SkeletonMaps:
    """This rank's part of the matrices of one side. Each is put together at its first use."""

    blocks: Blocks
    condensed: Mapping[int, Condensed]
    skeleton: Skeleton
    basis: Basis
    side: Side

    @cached_property
    def schur(self) -> Maps:
        """S, from the values on the skeleton to their fluxes."""
        return Maps(
            (block.reduced.schur[self.side], values, values)
            for block, values, _ in self._own_blocks()
        )

    @cached_property
    def source_loads(self) -> Maps:
        """[F; γ], from the sources to their condensed loads."""
        return Maps(
            (block.reduced.loads[self.side], np.concatenate([values, sources]), sources)
            for block, values, sources in self._own_blocks()
        )

    @cached_property
    def source_means(self) -> Maps:
        """γ, from the sources to the means of their responses inside the blocks."""
        return Maps(
            (block.reduced.loads[self.side][len(values) :], sources, sources)
            for block, values, sources in self._own_blocks()
        )

    @cached_property
    def gamma_inverse(self) -> Maps:
        """γ⁻¹, from means to the sources whose responses have them."""
        return Maps(
            (block.gamma_inverse[self.side], sources, sources)
            for block, _, sources in self._own_blocks()
        )

    @cached_property
    def functions(self) -> Maps:
        """Φ, from coefficients to coordinates. On the transposed side this is Ψ."""
        entries = []
        for patch, functions in self.basis.functions:
            matrix = functions.values[self.side]
            first = self.basis.first[patch.number]
            numbers = np.arange(first, first + len(functions))
            entries.append((matrix, patch.rows[: len(matrix)], numbers))
        return Maps(entries)

    @cached_property
    def correctors(self) -> Maps:
        """The sum of the correctors, from loads to local solutions. The first use is collective."""
        entries = []
        for patch, correctors in self.basis.correctors():
            matrix = correctors[self.side]
            entries.append(
                (matrix, patch.rows[: len(matrix)], patch.rows[patch.gluing.core_values])
            )
        return Maps(entries)

    def _own_blocks(self) -> Iterator[tuple[Condensed, np.ndarray, np.ndarray]]:
        """Yield each block of this rank, with the rows of its values and those of its sources."""
        for number, block in self.blocks.own.items():
            condensed = self.condensed[block.matrix.kind]
            rows = self.skeleton.of(number)
            num_coordinates = len(condensed.reduced.schur[self.side])
            yield condensed, rows[:num_coordinates], rows[num_coordinates:]
