"""The matrices of the online phase, which act on skeleton vectors.

With its interior eliminated, a block maps its values u on the skeleton and its sources g to the
flux S u − F g. The columns of [F; γ] are the condensed loads of its sources: F on the skeleton,
and γ the means of their responses inside the block.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slod_fenicsx.slod.basis.functions import Basis
from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.fine.condensed import Condensed
from slod_fenicsx.slod.fine.interior import Eliminated, Sparse
from slod_fenicsx.slod.fine.skeleton import Skeleton
from slod_fenicsx.support._maps import Maps, Rows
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
    def schur(self) -> "_SchurMap":
        """S, from the values on the skeleton to their fluxes."""
        interiors = [(block.interior, values) for block, values, _ in self._own_blocks()]
        return _SchurMap(interiors, self.side)

    @cached_property
    def source_loads(self) -> Maps:
        """[F; γ], from the sources to their condensed loads."""
        return Maps(
            (block.loads[self.side], np.concatenate([values, sources]), sources)
            for block, values, sources in self._own_blocks()
        )

    @cached_property
    def source_means(self) -> Maps:
        """γ, from the sources to the means of their responses inside the blocks."""
        return Maps(
            (block.loads[self.side][len(values) :], sources, sources)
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
            entries.append((matrix, patch.coordinate_rows, numbers))
        return Maps(entries)

    def _own_blocks(self) -> Iterator[tuple[Condensed, np.ndarray, np.ndarray]]:
        """Yield each block of this rank, with the rows of its values and those of its sources."""
        for number, block in self.blocks.own.items():
            condensed = self.condensed[block.matrix.kind]
            rows = self.skeleton.of(number)
            yield condensed, rows[: condensed.num_values], rows[condensed.num_values :]


class _SchurMap:
    """The sum of the S of some blocks, each given with its rows."""

    def __init__(self, interiors: list[tuple[Eliminated | Sparse, np.ndarray]], side: Side) -> None:
        self._side = side
        self._sparse = [pair for pair in interiors if isinstance(pair[0], Sparse)]
        self._dense = Maps(
            (interior.schur[side], rows, rows)
            for interior, rows in interiors
            if isinstance(interior, Eliminated)
        )

    def add_product(self, x: Rows, y: Rows, sign: float = 1) -> None:
        """Add ± S x to y."""
        self._dense.add_product(x, y, sign)
        if not self._sparse:
            return
        present = x.present()
        for interior, rows in self._sparse:
            if present[rows].any():
                values = x.take(rows)
                used = np.flatnonzero(values.any(axis=0))
                if len(used):
                    values[:, used] = sign * interior.times_schur(values[:, used], self._side)
                    y.add(rows, values)
