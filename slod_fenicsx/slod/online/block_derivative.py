"""The derivative δA of the form, block by block. Both functions are collective.

They visit only the blocks in which m may change.
"""

from collections.abc import Callable, Iterator

import numpy as np

from slod_fenicsx.problem.derivative import Derivative
from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.fine.kernels import Kernels
from slod_fenicsx.slod.fine.structure import Structure
from slod_fenicsx.slod.online.sensitivities import make_accumulator, reached_elements
from slod_fenicsx.support._loops import sampled_product


def reached_blocks(blocks: Blocks, derivative: Derivative) -> np.ndarray:
    """Mark the blocks of all ranks in which δA may have entries."""
    return blocks.holding(reached_elements(blocks.elements, derivative))


def changes_of(blocks: Blocks, derivative: Derivative) -> Iterator[tuple[int, np.ndarray]]:
    """Yield this rank's blocks in which δA does not vanish, each with the CSR values of that."""
    kernels = Kernels(blocks.elements, derivative.form)
    return blocks.entries_of(kernels, reached_blocks(blocks, derivative))


def sensitivity_of(
    blocks: Blocks, derivative: Derivative, pairs: Callable[[int], tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """Return Σ λᵀ (∂A/∂m) u, for the columns λ and u that `pairs` gives on each block."""
    p = blocks.elements.size
    sums = make_accumulator(blocks.elements, derivative)
    for step in blocks.rounds(reached_blocks(blocks, derivative)):
        products = np.empty((step.size, p, p), dtype=complex)
        for arrival in step.arrivals:
            structure = blocks.own[arrival.block].matrix.structure
            on_elements = _on_elements(structure, *pairs(arrival.block))
            products[arrival.rows] = on_elements.reshape(-1, p, p)
        sums.add(step.items, step.exchange.reply(products))
    return sums.total()


def _on_elements(structure: Structure, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the entry of left rightᵀ for each entry of each element matrix of a block."""
    indptr = structure.indptr[: structure.num_dofs + 1]
    entries = sampled_product(indptr, structure.indices, left, right)
    # Entries in fixed rows and columns have the position −1, and so find this zero.
    return np.append(entries, 0)[structure.positions]
