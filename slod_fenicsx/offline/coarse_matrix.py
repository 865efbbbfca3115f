"""The entries of the coarse Petrov–Galerkin matrix ΨᵀAΦ."""

from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.basis.functions import Basis, Share, stack
from slod_fenicsx.fine.blocks import Blocks
from slod_fenicsx.fine.condensed import Condensed, Reduced
from slod_fenicsx.support._loops import add_to_csr
from slod_fenicsx.support.arrays import starts, times
from slod_fenicsx.support.sides import Side

#: From so many skeleton values in a block, and functions in each patch, zeros are worth skipping.
_LARGE, _MANY = 250, 32


def assemble_coarse(
    blocks: Blocks, condensed: Mapping[int, Condensed], basis: Basis
) -> sp.csr_array:
    """Return the sum of Ψᵀ diag(S, γ) Φ over this rank's blocks. Collective."""
    on_blocks = basis.shares(blocks)
    indptr, indices = _pattern(basis, list(on_blocks.values()))
    values = np.zeros(len(indices), dtype=complex)
    scratch = np.zeros(basis.size, dtype=np.int64)
    for shares, product in _products(blocks, condensed, on_blocks):
        numbers = np.concatenate([share.numbers for share in shares])
        add_to_csr(indptr, indices, values, numbers, product, scratch)
    rows = np.arange(basis.size, dtype=np.int32).repeat(np.diff(indptr))
    values[rows == indices] += _shifts(basis)
    if indptr[-1] <= np.iinfo(np.int32).max:
        # SciPy would otherwise widen all indices.
        indptr = indptr.astype(np.int32)
    return sp.csr_array((values, indices, indptr), shape=(basis.size, basis.size))


def _shifts(basis: Basis) -> np.ndarray:
    """Return what this rank's functions add to the diagonal."""
    shifts = np.zeros(basis.size, dtype=complex)
    for patch, functions in basis.functions:
        shifts[basis.first[patch.number] : basis.first[patch.number + 1]] = functions.shift
    return shifts


def _products(
    blocks: Blocks, condensed: Mapping[int, Condensed], on_blocks: dict[int, list[Share]]
) -> Iterator[tuple[list[Share], np.ndarray]]:
    """Yield the functions on each block, and their part of the matrix.

    Blocks of one kind with the same functions have the same part. It is kept until its last use.
    """
    keys = []
    for number, shares in on_blocks.items():
        functions = tuple((id(share.functions), share.slot) for share in shares)
        keys.append((blocks.own[number].matrix.kind, functions))
    uses_left = Counter(keys)
    products = {}
    for key, shares in zip(keys, on_blocks.values(), strict=True):
        if key not in products:
            kind, _ = key
            products[key] = _product(condensed[kind].reduced, shares, blocks.symmetric)
        yield shares, products[key]
        uses_left[key] -= 1
        if uses_left[key] == 0:
            del products[key]


def _product(reduced: Reduced, shares: list[Share], symmetric: bool) -> np.ndarray:
    """Return Ψᵀ diag(S, γ) Φ for the functions on one block."""
    S = reduced.schur[Side.FORM]
    n = len(S)
    gamma = reduced.loads[Side.FORM][n:]
    if n >= _LARGE and min(len(share.functions) for share in shares) >= _MANY:
        return _product_by_patches(S, gamma, shares, symmetric)
    trial = stack(shares, Side.FORM)
    test = trial if symmetric else stack(shares, Side.TRANSPOSE)
    loads = np.concatenate([times(S, trial[:n]), times(gamma, trial[n:])])
    return times(test.T, loads).astype(complex, copy=False)


def _product_by_patches(
    S: np.ndarray, gamma: np.ndarray, shares: list[Share], symmetric: bool
) -> np.ndarray:
    """Like `_product`, but skip the half of each function that is on Γ, and use any symmetry."""
    n = len(S)
    first = starts([len(share.functions) for share in shares])
    num_functions = first[-1]
    loads = np.empty((n + len(gamma), num_functions), dtype=complex)
    product = np.empty((num_functions, num_functions), dtype=complex)
    # The patches go backwards, so that each finds the loads of all later ones.
    for i in reversed(range(len(shares))):
        own = slice(first[i], first[i + 1])
        rows, trial = _off_gamma(shares[i], Side.FORM)
        num_coordinates = len(rows) - len(gamma)
        loads[:n, own] = times(S.take(rows[:num_coordinates], axis=1), trial[:num_coordinates])
        loads[n:, own] = times(gamma, trial[num_coordinates:])
        if symmetric:
            product[own, own.start :] = times(trial.T, loads[rows, own.start :])
            product[own.stop :, own] = product[own, own.stop :].T
    if not symmetric:
        for i, share in enumerate(shares):
            rows, test = _off_gamma(share, Side.TRANSPOSE)
            product[first[i] : first[i + 1]] = times(test.T, loads[rows])
    return product


def _off_gamma(share: Share, side: Side) -> tuple[np.ndarray, np.ndarray]:
    """Return the coordinates of a block that are not on a patch's Γ, and its functions there."""
    values = share.functions.values[side]
    places = share.places
    rows = np.flatnonzero(places < len(values))
    return rows, values[places[rows]]


def _pattern(basis: Basis, on_blocks: list[list[Share]]) -> tuple[np.ndarray, np.ndarray]:
    """Couple all functions of two patches that share a block here, and each patch with itself."""
    num_patches = len(basis.supports)
    patches = np.array([share.patch.number for shares in on_blocks for share in shares], dtype=int)
    start = starts([len(shares) for shares in on_blocks])
    block_to_patch = _marks(patches, start, num_patches)
    overlaps = sp.csr_array(
        block_to_patch.T @ block_to_patch + sp.eye_array(num_patches, dtype=bool)
    )
    patch_to_function = _marks(np.arange(basis.size), basis.first, basis.size)
    # All functions of a patch have the same row.
    rows_of_patches = (overlaps @ patch_to_function).sorted_indices()
    patch_of_function = np.arange(num_patches).repeat(np.diff(basis.first))
    pattern = rows_of_patches[patch_of_function]
    return pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32, copy=False)


def _marks(indices: np.ndarray, indptr: np.ndarray, num_columns: int) -> sp.csr_array:
    """Return the boolean matrix with a given CSR pattern."""
    shape = (len(indptr) - 1, num_columns)
    return sp.csr_array((np.ones(len(indices), bool), indices, indptr), shape)
