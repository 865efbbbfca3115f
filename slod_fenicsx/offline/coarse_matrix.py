"""The entries of the coarse Petrov–Galerkin matrix ΨᵀAΦ."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.basis.functions import Basis, Share, stack
from slod_fenicsx.fine.blocks import Blocks
from slod_fenicsx.fine.condensed import Condensed, Reduced
from slod_fenicsx.support._loops import add_to_csr
from slod_fenicsx.support.arrays import starts, times

#: From so many skeleton values in a block, and functions in each patch, zeros are worth skipping.
_LARGE, _MANY = 250, 32


def assemble_coarse(
    blocks: Blocks, condensed: Mapping[int, Condensed], basis: Basis
) -> sp.csr_array:
    """Return the sum of Ψᵀ diag(S, γ) Φ over this rank's blocks. Collective."""
    on_blocks = basis.shares(blocks)
    indptr, indices = _pattern(basis, list(on_blocks.values()))
    values, scratch = np.zeros(len(indices), dtype=complex), np.zeros(basis.size, dtype=np.int64)
    keys = [
        (blocks.own[number].matrix.kind, *((id(share.functions), share.slot) for share in shares))
        for number, shares in on_blocks.items()
    ]
    left, products = Counter(keys), {}
    for key, (number, shares) in zip(keys, on_blocks.items(), strict=True):
        if key not in products:
            reduced = condensed[blocks.own[number].matrix.kind].reduced
            products[key] = _product(reduced, shares, blocks.symmetric)
        left[key] -= 1
        product = products[key] if left[key] else products.pop(key)
        add_to_csr(
            indptr, indices, values, np.concatenate([s.numbers for s in shares]), product, scratch
        )
    shift = np.zeros(basis.size, dtype=complex)
    for patch, functions in basis.functions:
        shift[basis.first[patch.number] : basis.first[patch.number + 1]] = functions.shift
    rows = np.arange(basis.size, dtype=np.int32).repeat(np.diff(indptr))
    values[rows == indices] += shift
    # SciPy would otherwise widen all indices.
    indptr = indptr.astype(np.int32) if indptr[-1] < 2**31 else indptr
    return sp.csr_array((values, indices, indptr), shape=(basis.size,) * 2)


def _product(reduced: Reduced, shares: list[Share], symmetric: bool) -> np.ndarray:
    if len(reduced.schur[0]) >= _LARGE and min(len(s.functions) for s in shares) >= _MANY:
        return _product_by_patches(reduced, shares, symmetric)
    trial, S = stack(shares, 0), reduced.schur[0]
    test, n = trial if symmetric else stack(shares, 1), len(S)
    forces = np.concatenate([times(S, trial[:n]), times(reduced.loads[0][n:], trial[n:])])
    return times(test.T, forces).astype(complex, copy=False)


def _product_by_patches(reduced: Reduced, shares: list[Share], symmetric: bool) -> np.ndarray:
    """Like `_product`, but skip the half of each function that is on Γ, and use any symmetry."""
    S, first = reduced.schur[0], starts([len(share.functions) for share in shares])
    n, gamma = len(S), reduced.loads[0][len(S) :]
    forces = np.empty((n + len(gamma), first[-1]), dtype=complex)
    product = np.empty((first[-1],) * 2, dtype=complex)
    for i in reversed(range(len(shares))):
        values, where = shares[i].functions.values, shares[i].patch.gluing.of(shares[i].slot)
        rows, own = np.flatnonzero(where < len(values[0])), slice(first[i], first[i + 1])
        trial, m = values[0][where[rows]], len(rows) - len(gamma)
        forces[:n, own] = times(S.take(rows[:m], axis=1), trial[:m])
        forces[n:, own] = times(gamma, trial[m:])
        if symmetric:
            product[own, first[i] :] = times(trial.T, forces[rows, first[i] :])
            product[own.stop :, own] = product[own, own.stop :].T
    for i, share in enumerate([] if symmetric else shares):
        test, where = share.functions.values[1], share.patch.gluing.of(share.slot)
        rows = np.flatnonzero(where < len(test))
        product[first[i] : first[i + 1]] = times(test[where[rows]].T, forces[rows])
    return product


def _pattern(basis: Basis, on_blocks: list[list[Share]]) -> tuple[np.ndarray, np.ndarray]:
    """Couple all functions of two patches that share a block here, and each patch with itself."""
    patches = np.array([share.patch.number for shares in on_blocks for share in shares], dtype=int)
    start, count = starts([*map(len, on_blocks)]), len(basis.supports)
    holds = sp.csr_array((np.ones(len(patches), bool), patches, start), (len(on_blocks), count))
    meets = sp.csr_array(holds.T @ holds + sp.eye_array(count, dtype=bool))
    spread = sp.csr_array(
        (np.ones(basis.size, bool), np.arange(basis.size), basis.first), (count, basis.size)
    )
    pattern = (meets @ spread).sorted_indices()[np.arange(count).repeat(np.diff(basis.first))]
    return pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32, copy=False)
