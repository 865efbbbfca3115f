"""The entries of the coarse Petrov–Galerkin matrix ΨᵀAΦ.

It is the matrix of equation (5.1) in Freese, Hauck and Peterseim, "Super-localized Orthogonal
Decomposition for high-frequency Helmholtz problems". The columns of Φ are the basis functions, and
those of Ψ the conjugates of the test functions. For a complex symmetric form Ψ = Φ, by its (2.5).
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.coarse.patches import Patches
from slod_fenicsx.slod.basis.functions import Basis, Functions, Share, stack
from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.fine.condensed import Condensed
from slod_fenicsx.slod.local.complements import Complements
from slod_fenicsx.slod.local.patch import Patch
from slod_fenicsx.support._loops import add_to_csr
from slod_fenicsx.support.arrays import is_single, rounded, starts, times, widened
from slod_fenicsx.support.sides import Side

#: From so many skeleton values in a block, and functions in each patch, zeros are worth skipping.
_LARGE, _MANY = 250, 32
#: A block with more patches than this has too many pairs of them to add its part early.
_MOST_PATCHES = 27

#: The parts of blocks, by their kind and by the keys of their patches.
Parts: TypeAlias = dict[tuple, np.ndarray]


class EarlyParts:
    """The parts that blocks add while the patches are solved, before the functions have numbers.

    Attributes:
        blocks: The blocks that have added theirs.
        pairs: The sum for each pair of a test and a trial patch. Of a symmetric matrix it has only
            those on and above the diagonal.
    """

    def __init__(
        self,
        blocks: Blocks,
        condensed: Mapping[int, Condensed],
        supports: Patches,
        mine: list[Patch],
        single: bool,
    ) -> None:
        """Choose the blocks that keep no S, do not repeat, and lie in this rank's patches only."""
        self.blocks: set[int] = set()
        self.pairs: dict[tuple[int, int], np.ndarray] = {}
        self._symmetric = blocks.symmetric
        self._single = single
        num_patches = np.bincount(supports.members, minlength=len(blocks.owner))
        copies = Counter(block.matrix.kind for block in blocks.own.values())
        self._waiting: dict[int, list[tuple[Patch, int]]] = {}
        for number, block in blocks.own.items():
            kind = block.matrix.kind
            is_dear = copies[kind] == 1 and not condensed[kind].has_schur
            if is_dear and num_patches[number] <= _MOST_PATCHES:
                self._waiting[number] = []
        for patch in mine if self._waiting else ():
            for slot, number in enumerate(patch.blocks.tolist()):
                if number in self._waiting:
                    self._waiting[number].append((patch, slot))
        self._waiting = {n: on for n, on in self._waiting.items() if len(on) == num_patches[n]}

    def add_finished(
        self, patch: Patch, functions: Mapping[bytes, Functions], complements: Complements
    ) -> None:
        """Add those blocks of a patch all of whose patches now have their functions."""
        for number in self._waiting.keys() & patch.blocks.tolist():
            if not all(each.key in functions for each, _ in self._waiting[number]):
                continue
            on_block = self._waiting.pop(number)
            shares = [Share(0, functions[each.key], each, slot) for each, slot in on_block]
            product = _product(complements, number, shares, self._symmetric, self._single)
            first = starts([len(share.functions) for share in shares])
            for i, test in enumerate(shares):
                for j in range(i if self._symmetric else 0, len(shares)):
                    pair = (test.patch.number, shares[j].patch.number)
                    part = product[first[i] : first[i + 1], first[j] : first[j + 1]]
                    self.pairs[pair] = self.pairs.get(pair, 0) + part
            self.blocks.add(number)


def assemble_coarse(
    blocks: Blocks,
    condensed: Mapping[int, Condensed],
    basis: Basis,
    room: float = np.inf,
    early: EarlyParts | None = None,
    upper: bool = False,
    single: bool = False,
    kept: Parts | None = None,
) -> sp.csr_array:
    """Return the sum of Ψᵀ diag(S, γ) Φ over this rank's blocks. Collective.

    Args:
        blocks: The blocks.
        condensed: Their kinds.
        basis: The basis.
        room: The bytes for those S that are not kept.
        early: The parts that have been computed already. They are used up.
        upper: Whether to leave out the pairs of patches below the diagonal.
        single: Whether functions in single precision may be multiplied in that.
        kept: As for `Entries.add_blocks`.
    """
    on_blocks = basis.shares(blocks)
    indptr, indices = _pattern(basis, list(on_blocks.values()), upper)
    entries = Entries(basis.first, indptr, indices, upper)
    entries.add_blocks(blocks, condensed, on_blocks, room, early, single, kept)
    if indptr[-1] <= np.iinfo(np.int32).max:
        # SciPy would otherwise widen all indices.
        indptr = indptr.astype(np.int32)
    matrix = sp.csr_array((entries.values[0], indices, indptr), shape=(basis.size, basis.size))
    matrix.setdiag(matrix.diagonal() + shifts_of(basis))
    return matrix


class Entries:
    """A sum of parts of the coarse matrix, on a CSR pattern that has whole pairs of patches.

    Attributes:
        values: A row with its entries and, if asked for, one with those of its transpose.
    """

    def __init__(
        self,
        first: np.ndarray,
        indptr: np.ndarray,
        indices: np.ndarray,
        upper: bool,
        with_transpose: bool = False,
    ) -> None:
        """Start at zero. An `upper` pattern lacks the pairs below the diagonal."""
        self._first = first
        self._indptr = indptr.astype(np.int64, copy=False)
        self._indices = indices
        self._upper = upper
        self.values = np.zeros((1 + with_transpose, len(indices)), dtype=complex)

    def add_blocks(
        self,
        blocks: Blocks,
        condensed: Mapping[int, Condensed],
        on_blocks: Mapping[int, list[Share]],
        room: float,
        early: EarlyParts | None,
        single: bool,
        kept: Parts | None = None,
    ) -> None:
        """Add the parts of some blocks, given their functions. See `assemble_coarse`.

        Parts that are `kept` are not computed again, and afterwards exactly the present ones are.
        """
        while early is not None and early.pairs:
            (test, trial), part = early.pairs.popitem()
            self._add_pair(test, trial, part)
            if blocks.symmetric and test != trial:
                self._add_pair(trial, test, part.T)
        late = {n: shares for n, shares in on_blocks.items() if not early or n not in early.blocks}
        scratch = np.zeros(self._first[-1], dtype=np.int64)
        for shares, product in _products(blocks, condensed, late, room, single, kept):
            numbers = np.concatenate([share.numbers for share in shares])
            for values, part in zip(self.values, (product, product.T), strict=False):
                addend = np.ascontiguousarray(part)
                add_to_csr(self._indptr, self._indices, values, numbers, addend, scratch)

    def _add_pair(self, test: int, trial: int, part: np.ndarray) -> None:
        indptr = self._indptr
        both = (test, trial, part), (trial, test, part.T)
        for values, (row, column, addend) in zip(self.values, both, strict=False):
            if self._upper and row > column:
                continue
            first, end = self._first[row : row + 2]
            columns = self._indices[indptr[first] : indptr[first + 1]]
            place = np.searchsorted(columns, self._first[column])
            rows = values[indptr[first] : indptr[end]].reshape(end - first, -1)
            rows[:, place : place + addend.shape[1]] += addend


def shifts_of(basis: Basis) -> np.ndarray:
    """Return what this rank's functions add to the diagonal."""
    shifts = np.zeros(basis.size, dtype=complex)
    for patch, functions in basis.functions:
        shifts[basis.first[patch.number] : basis.first[patch.number + 1]] = functions.shift
    return shifts


def _products(
    blocks: Blocks,
    condensed: Mapping[int, Condensed],
    on_blocks: dict[int, list[Share]],
    room: float,
    single: bool,
    kept: Parts | None,
) -> Iterator[tuple[list[Share], np.ndarray]]:
    """Yield the functions on each block, and their part of the matrix.

    Blocks of one kind with the same functions have the same part. It is kept until its last use.
    """
    numbers = np.fromiter(on_blocks, int)
    kinds = np.zeros(len(blocks.owner), dtype=int)
    keys = []
    for number, shares in on_blocks.items():
        kinds[number] = blocks.own[number].matrix.kind
        keys.append((kinds[number], tuple(_name_of(share, kept) for share in shares)))
    complements = Complements({n: condensed[kinds[n]] for n in on_blocks}, kinds, room)
    uses_left = Counter(keys)
    products = {} if kept is None else kept
    for key in products.keys() - uses_left.keys():
        del products[key]
    for step, number in zip(complements.over(numbers[:, None]), on_blocks, strict=True):
        key = keys[step]
        shares = on_blocks[number]
        if key not in products:
            product = _product(complements, number, shares, blocks.symmetric, single)
            products[key] = product.astype(complex, copy=False)
        yield shares, products[key]
        uses_left[key] -= 1
        if uses_left[key] == 0 and kept is None:
            del products[key]


def _name_of(share: Share, kept: Parts | None) -> tuple[object, int]:
    """Functions that come from another rank are another object at each call."""
    return id(share.functions) if kept is None else share.patch.key, share.slot


def goes_by_patches(num_values: np.ndarray | int, num_functions: float) -> np.ndarray:
    """Tell for blocks with so many skeleton values whether `_product_by_patches` is the faster."""
    return np.logical_and(num_values >= _LARGE, num_functions >= _MANY)


def _product(
    complements: Complements, block: int, shares: list[Share], symmetric: bool, single: bool
) -> np.ndarray:
    """Return Ψᵀ diag(S, γ) Φ for the functions on one block."""
    condensed = complements.condensed[block]
    n = condensed.num_values
    gamma = condensed.loads[Side.FORM][n:]
    if goes_by_patches(n, min(len(share.functions) for share in shares)):
        single = single and any(is_single(share.functions.values[Side.FORM]) for share in shares)
        transposed = complements.schur(block, single)[Side.TRANSPOSE]
        return _product_by_patches(transposed, rounded(gamma, single), shares, symmetric)
    S = complements.schur(block)[Side.FORM]
    trial = stack(shares, Side.FORM)
    test = trial if symmetric else stack(shares, Side.TRANSPOSE)
    loads = np.concatenate([times(S, trial[:n]), times(gamma, trial[n:])])
    return times(test.T, loads)


def _product_by_patches(
    transposed: np.ndarray, gamma: np.ndarray, shares: list[Share], symmetric: bool
) -> np.ndarray:
    """Like `_product`, given Sᵀ, but skip the half of each function on Γ, and use any symmetry."""
    n = len(transposed)
    single = is_single(transposed)
    first = starts([len(share.functions) for share in shares])
    num_functions = first[-1]
    arrays = [transposed, *(values for share in shares for values in share.functions.values)]
    dtype = rounded(np.empty(0, np.result_type(*{array.dtype for array in arrays})), single).dtype
    loads = np.empty((n + len(gamma), num_functions), dtype)
    product = np.empty((num_functions, num_functions), dtype)
    # The patches go backwards, so that each finds the loads of all later ones.
    for i in reversed(range(len(shares))):
        own = slice(first[i], first[i + 1])
        rows, trial = _off_gamma(shares[i], Side.FORM, single)
        num_values = len(rows) - len(gamma)
        loads[:n, own] = _times_rows(transposed[rows[:num_values]], trial[:num_values])
        loads[n:, own] = times(gamma, trial[num_values:])
        if symmetric:
            product[own, own.start :] = times(trial.T, loads[rows, own.start :])
            product[own.stop :, own] = product[own, own.stop :].T
    if not symmetric:
        for i, share in enumerate(shares):
            rows, test = _off_gamma(share, Side.TRANSPOSE, single)
            product[first[i] : first[i + 1]] = times(test.T, loads[rows])
    return product


def _times_rows(rows: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """Return rowsᵀ functions, without making either complex."""
    if functions.dtype.kind == "f":
        return times(functions.T, rows).T
    return times(rows.T, functions)


def _off_gamma(share: Share, side: Side, single: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the coordinates of a block that are not on a patch's Γ, and its functions there."""
    values = share.functions.values[side]
    places = share.places
    rows = np.flatnonzero(places < len(values))
    return rows, rounded(widened(values[places[rows]]), single)


def _pattern(
    basis: Basis, on_blocks: list[list[Share]], upper: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Couple all functions of two patches that share a block here, and each patch with itself."""
    patches = np.array([share.patch.number for shares in on_blocks for share in shares], dtype=int)
    start = starts([len(shares) for shares in on_blocks])
    return pattern_of(_marks(patches, start, len(basis.supports)), basis.first, upper)


def pattern_of(
    block_to_patch: sp.csr_array, first: np.ndarray, upper: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return that CSR pattern, given the (blocks, patches) marks and the `Basis.first`."""
    num_patches = len(first) - 1
    overlaps = sp.csr_array(
        block_to_patch.T @ block_to_patch + sp.eye_array(num_patches, dtype=bool)
    )
    if upper:
        overlaps = sp.triu(overlaps, format="csr")
    patch_to_function = _marks(np.arange(first[-1]), first, first[-1])
    # All functions of a patch have the same row.
    rows_of_patches = (overlaps @ patch_to_function).sorted_indices()
    patch_of_function = np.arange(num_patches).repeat(np.diff(first))
    pattern = rows_of_patches[patch_of_function]
    return pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32, copy=False)


def _marks(indices: np.ndarray, indptr: np.ndarray, num_columns: int) -> sp.csr_array:
    """Return the boolean matrix with a given CSR pattern."""
    shape = (len(indptr) - 1, num_columns)
    return sp.csr_array((np.ones(len(indices), bool), indices, indptr), shape)
