"""Factor the fronts of a `Plan`, and solve with them: the kernels of the condensed route.

Eliminating the leading block P of [[P, Q], [C, D]] leaves [[P⁻¹, P⁻¹Q], [C, D − C P⁻¹Q]] in its
place. Products with P⁻¹ run several times faster than triangular solves of this size.
"""

import numpy as np

from slod_fenicsx.compilation import jit
from slod_fenicsx.dense import assign, clear, gemm, invert, product, take_rows
from slod_fenicsx.fine.kinds import COMPLEX, KindArrays, reduced_matrix
from slod_fenicsx.local.plan import (
    BEGIN,
    END,
    ENTRIES,
    GAMMA,
    MIDDLE,
    OWN,
    PARENT,
    REST,
    STORAGE,
    Plan,
)

#: Blocks are pivoted only within themselves. An inverse this large means that a part of the patch
#: is near a resonance of its own, and then the patch must be solved as one block.
SAFE_GROWTH = 1e6


@jit
def _matrix(front: np.ndarray, storage: np.ndarray) -> np.ndarray:
    """Return a view of a front's matrix."""
    inner = front[OWN] + front[REST]
    rows, columns = inner + front[GAMMA], inner + front[END] - front[BEGIN]
    return storage[front[STORAGE] : front[STORAGE] + rows * columns].reshape(rows, columns)


@jit
def _add_block(
    matrix: np.ndarray, block: np.ndarray, skip: int, rows: np.ndarray, columns: np.ndarray
) -> None:
    """Add `block[skip:, skip:]` to the given rows and columns, but for columns numbered −1."""
    source, target = np.empty(len(columns), np.uint32), np.empty(len(columns), np.uint32)
    count = 0
    for j in range(len(columns)):
        source[count], target[count] = skip + j, columns[j]
        count += columns[j] >= 0
    for i in range(len(rows)):
        here, there = block[skip + i], matrix[rows[i]]
        for k in range(count):
            there[target[k]] += here[source[k]]


@jit
def _add_cell(
    matrix: np.ndarray, reduced: np.ndarray, rows: np.ndarray, columns: np.ndarray, transposed: bool
) -> None:
    _add_block(matrix, reduced.T.copy() if transposed else reduced, 0, rows[:-1], columns)


@jit
def _eliminate(matrix: np.ndarray, own: int) -> bool:
    """Eliminate the leading block of a front. Returns whether it was regular."""
    inverse = np.empty((own, own), matrix.dtype)
    assign(inverse, matrix[:own, :own])
    if not invert(inverse):
        return False
    extension = product(inverse, matrix[:own, own:])
    gemm(-1.0, matrix[own:, :own], extension, 1.0, matrix[own:, own:])
    assign(matrix[:own, :own], inverse)
    assign(matrix[:own, own:], extension)
    return True


@jit
def factor(
    plan: Plan,
    real: KindArrays,
    other: KindArrays,
    kinds: np.ndarray,
    sizes: np.ndarray,
    transposed: bool,
    storage: np.ndarray,
) -> bool:
    """Assemble and eliminate the fronts of a patch, from the smallest parts up.

    Args:
        plan: The plan.
        real: The real kinds.
        other: The complex kinds if the patch has any, and otherwise the real ones again.
        kinds: (nc,) the kinds of the patch's cells.
        sizes: (N,) its row sizes.
        transposed: Whether to take the transposed form.
        storage: Room for the fronts, of the type of `other`.

    Returns:
        Whether the patch is regular, and none of its parts near a resonance.
    """
    clear(storage[: plan.storage])
    for f in range(len(plan.fronts) - 1, -1, -1):
        front = plan.fronts[f]
        matrix, own = _matrix(front, storage), front[OWN]
        for slot in plan.slots[front[BEGIN] : front[END] if front[MIDDLE] == front[END] else 0]:
            rows = plan.cell_rows[plan.start[slot] : plan.start[slot + 1]]
            columns = plan.cell_columns[plan.start[slot] : plan.start[slot + 1]]
            if real.table[kinds[slot], COMPLEX]:
                _add_cell(matrix, reduced_matrix(other, kinds[slot]), rows, columns, transposed)
            else:
                _add_cell(matrix, reduced_matrix(real, kinds[slot]), rows, columns, transposed)
        if not _eliminate(matrix, own):
            return False
        if front[PARENT] >= 0:
            for i in range(own):
                if not abs(matrix[i, i]) * sizes[plan.entries[front[ENTRIES] + i]] < SAFE_GROWTH:
                    return False
            places = plan.places[front[ENTRIES] + own : front[ENTRIES] + matrix.shape[1]]
            parent = _matrix(plan.fronts[front[PARENT]], storage)
            _add_block(parent, matrix, own, places[: front[REST]], places)
    return True


@jit
def _add_rows(x: np.ndarray, rows: np.ndarray, sign: float, values: np.ndarray) -> None:
    for i in range(len(rows)):
        here, there = values[i], x[rows[i]]
        for j in range(len(here)):
            there[j] += sign * here[j]


@jit
def forward(plan: Plan, storage: np.ndarray, x: np.ndarray) -> None:
    """Carry loads up through the fronts. In the patch vectors x, those on Γ have a minus sign."""
    for f in range(len(plan.fronts) - 1, -1, -1):
        front = plan.fronts[f]
        matrix, entries = _matrix(front, storage), plan.entries[front[ENTRIES] :]
        own, rest = front[OWN], front[REST]
        solved = product(matrix[:own, :own], take_rows(x, entries[:own]))
        for i in range(own):
            for j in range(x.shape[1]):
                x[entries[i], j] = solved[i, j]
        induced = product(matrix[own:, :own], solved)
        _add_rows(x, entries[own : own + rest], -1.0, induced)
        _add_rows(x, entries[matrix.shape[1] :][: front[GAMMA]], 1.0, induced[rest:])


@jit
def backward(plan: Plan, storage: np.ndarray, x: np.ndarray) -> None:
    """Finish patch vectors that hold minus their sources: solutions off Γ, and fluxes on Γ."""
    for front in plan.fronts:
        matrix, entries = _matrix(front, storage), plan.entries[front[ENTRIES] :]
        own, columns = front[OWN], matrix.shape[1]
        known = take_rows(x, entries[own:columns])
        _add_rows(x, entries[:own], -1.0, product(matrix[:own, own:], known))
        if front[GAMMA]:
            fluxes = product(matrix[own + front[REST] :, own:], known)
            _add_rows(x, entries[columns : columns + front[GAMMA]], 1.0, fluxes)


@jit
def respond(plan: Plan, storage: np.ndarray, n: int) -> np.ndarray:
    """Return the (n, nc) responses to the cell sources, with their fluxes in the rows of Γ."""
    nc = len(plan.slots)
    x = np.zeros((n + nc, nc), storage.dtype)
    for slot in range(nc):
        x[n + slot, slot] = -1
    backward(plan, storage, x)
    return x[:n]
