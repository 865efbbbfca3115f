"""The entries of the coarse Petrov–Galerkin matrix ΨᵀAΦ."""

from collections import Counter

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.basis.functions import Basis, Share
from slod_fenicsx.fine.blocks import Blocks
from slod_fenicsx.support._loops import add_to_csr
from slod_fenicsx.support.arrays import ranges, starts


def assemble_coarse(blocks: Blocks, basis: Basis) -> sp.csr_array:
    """Return the sum of (Aᵀψ)ᵀ φ over this rank's blocks. Collective."""
    on_blocks = [shares for _, shares in basis.shares(blocks)]
    indptr, indices = _pattern(basis, on_blocks)
    values, scratch = np.zeros(len(indices), dtype=complex), np.zeros(basis.size, dtype=np.int64)
    counts = np.diff(basis.first)
    keys = [tuple((id(share.functions), share.slot) for share in shares) for shares in on_blocks]
    left, products = Counter(keys), {}
    holders: dict[bytes, np.ndarray] = {}
    for key, shares in zip(keys, on_blocks, strict=True):
        if key not in products:
            forces = np.hstack([_forces(share, holders) for share in shares])
            products[key] = forces.T @ np.hstack([share.values(0) for share in shares]) + 0j
        left[key] -= 1
        patches = [share.patch.number for share in shares]
        where = ranges(basis.first[patches], counts[patches]).astype(np.int32)
        product = products[key] if left[key] else products.pop(key)
        add_to_csr(indptr, indices, values, where, product, scratch)
    shift = np.zeros(basis.size, dtype=complex)
    for patch, functions in basis.functions:
        shift[basis.first[patch.number] : basis.first[patch.number + 1]] = functions.shift
    return sp.csr_array((values, indices, indptr), shape=(basis.size,) * 2) + sp.diags_array(shift)


def _pattern(basis: Basis, on_blocks: list[list[Share]]) -> tuple[np.ndarray, np.ndarray]:
    """Couple all functions of two patches that share a block here."""
    patches = np.array([share.patch.number for shares in on_blocks for share in shares], dtype=int)
    start, count = starts(np.array([*map(len, on_blocks)], dtype=int)), len(basis.supports)
    holds = sp.csr_array((np.ones(len(patches), bool), patches, start), (len(on_blocks), count))
    spread = sp.csr_array(
        (np.ones(basis.size, bool), np.arange(basis.size), basis.first), (count, basis.size)
    )
    rows = (sp.csr_array(holds.T @ holds) @ spread).sorted_indices()
    pattern = rows[np.arange(count).repeat(np.diff(basis.first))]
    return pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32)


def _forces(share: Share, holders: dict[bytes, np.ndarray]) -> np.ndarray:
    """Return a block's share of the test functions' forces, split evenly among their holders."""
    gluing = share.patch.gluing
    if gluing.key not in holders:
        holders[gluing.key] = 1 / np.bincount(gluing.places)[:, None]
    places = gluing.of(share.slot)
    return share.functions.forces[1].take(places, axis=0) * holders[gluing.key][places]
