"""From coarse solutions to the values at the fine degrees of freedom."""

from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from slod_fenicsx.basis.blocks import Blocks, gather, same_block
from slod_fenicsx.compilation import jit
from slod_fenicsx.dense import product, take_rows
from slod_fenicsx.fine import banded
from slod_fenicsx.fine.kinds import KindArrays, unpack
from slod_fenicsx.online.cellwise import cell_coefficients, expand
from slod_fenicsx.online.pieces import Pieces, read_cell


class Output(NamedTuple):
    """Where k solutions go. The kernel writes straight into the arrays of the user's functions.

    Attributes:
        start: (num_cells,) the first slot of each cell.
        target: Each slot's place; −1 for none. From `size` on, a place is in `spill`.
        addresses: (k,) the addresses of k complex arrays of at least `size` entries.
        size: See above.
        spill: (places − size, k) the remaining places.
    """

    start: np.ndarray
    target: np.ndarray
    addresses: np.ndarray
    size: int
    spill: np.ndarray


@intrinsic
def _pointer(typing_context: Any, address: Any) -> Any:
    def convert(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.CPointer(numba.complex128)(address), convert


@intrinsic
def _prefetch(typing_context: Any, address: Any) -> Any:
    def request(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = builder.inttoptr(arguments[0], context.get_value_type(numba.types.voidptr))
        flags = [ir.IntType(32)(flag) for flag in (1, 3, 1)]  # To be written, kept, and data.
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, *(flag.type for flag in flags)])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind)
        builder.call(function, [pointer, *flags])

    return numba.void(address), request


@jit
def _with_interior(load: np.ndarray, ni: int, reduced: np.ndarray) -> np.ndarray:
    """Return (n, r) real columns: the bubble's load inside the cell, then the skeleton values."""
    x = np.empty((len(load), reduced.shape[1]))
    for i in range(len(load)):
        row, factor = (len(reduced) - 1, load[i]) if i < ni else (i - ni, 1.0)
        for j in range(x.shape[1]):
            x[i, j] = factor * reduced[row, j]
    return x


@jit
def _solve_interior(
    pattern: np.ndarray, values: np.ndarray, lu: banded.BandLU, x: np.ndarray
) -> None:
    banded.subtract_coupling(pattern, values, len(lu.pivots), True, x.view(values.dtype))
    banded.solve(lu, x.view(values.dtype))


@jit
def _solutions(
    kinds: KindArrays, kind: int, lu: banded.BandLU, reduced: np.ndarray, inside: np.ndarray
) -> np.ndarray:
    """Return the (n, 2 r) real and imaginary parts of r solutions, from coordinates and loads."""
    ni, pattern, values, load = unpack(kinds, kind)
    x = _with_interior(load, ni, reduced.view(np.float64))
    parts = inside.view(np.float64)
    for i in range(ni):
        for j in range(x.shape[1]):
            x[i, j] += parts[i, j]
    _solve_interior(pattern, values, lu, x)
    return x


@jit
def _wanted(cell: int, size: int, out: Output) -> np.ndarray:
    """Return those of a cell's rows that have a place in the output."""
    rows, count = np.empty(size, np.int32), 0
    for i in range(size):
        rows[count] = i
        count += out.target[out.start[cell] + i] >= 0
    return rows[:count]


@jit
def _write(x: np.ndarray, cell: int, wanted: np.ndarray, out: Output) -> None:
    """Write k solutions, given as the (wanted rows, k) matrix x, to their places."""
    start, target, addresses, size, spill = out
    rows, places = np.empty(len(x), np.uint32), np.empty(len(x), np.uint32)
    count = 0
    for i in range(len(x)):
        place = target[start[cell] + wanted[i]]
        rows[count], places[count] = i, place
        count += place < size
        for j in range(len(addresses) if place >= size else 0):
            spill[place - size, j] = x[i, j]
    for j in range(len(addresses)):
        field = _pointer(addresses[j])
        # A cell's places lie far apart, so nearly each is a cache miss that is best started early.
        ahead = addresses[min(j + 1, len(addresses) - 1)]
        for i in range(count):
            _prefetch(ahead + 16 * np.intp(places[i]))
            field[places[i]] = x[rows[i], j]


@jit
def reconstruct(
    kinds: KindArrays,
    cells: np.ndarray,
    kind: np.ndarray,
    trial: Blocks,
    coefficients: np.ndarray,
    w: Pieces,
    inside: Pieces,
    out: Output,
) -> None:
    """Write Φ c + w, plus the responses to the loads `inside` the cells."""
    k, extended = coefficients.shape[1], -1
    functions, columns = np.empty((0, 0)), np.empty(k, np.int64)
    for position, cell in enumerate(cells):
        ni, pattern, values, load = unpack(kinds, kind[cell])
        if position == 0 or kind[cell] != kind[cells[position - 1]]:
            lu, extended = banded.factor_interior(pattern, values, len(load), ni), -1
        wanted, corrected = _wanted(cell, len(load), out), 0
        for j in range(k):
            columns[corrected] = j
            corrected += w.where[cell, j] >= 0 or inside.where[cell, j] >= 0
        count = trial.start[cell + 1] - trial.start[cell]
        repeats = position + 1 < len(cells) and same_block(trial, cell, cells[position + 1])
        at_hand = extended >= 0 and same_block(trial, cell, extended)

        # Either the basis functions are extended into the cell, or the solutions: what is less.
        saved = 2 * (k - corrected) - (0 if at_hand or repeats else count)
        if values.itemsize == 8 and saved > 0:
            if not at_hand:
                parts = gather(trial, cell)
                functions = _with_interior(load, ni, parts.reshape(-1, parts.shape[2]).T)
                _solve_interior(pattern, values, lu, functions)
                extended = cell
            c = cell_coefficients(trial, cell, functions.shape[1] // count, coefficients)
            x = product(take_rows(functions, wanted), c.view(np.float64))
            if corrected:
                some = columns[:corrected]
                local = _solutions(
                    kinds, kind[cell], lu, read_cell(w, cell, some), read_cell(inside, cell, some)
                )
                for i, row in enumerate(wanted):
                    for j in range(2 * corrected):
                        x[i, 2 * some[j // 2] + j % 2] += local[row, j]
        else:
            for j in range(k):
                columns[j] = j
            reduced, correction = expand(trial, cell, coefficients), read_cell(w, cell, columns)
            for i in range(len(reduced)):
                for j in range(k):
                    reduced[i, j] += correction[i, j]
            x = _solutions(kinds, kind[cell], lu, reduced, read_cell(inside, cell, columns))
            x = take_rows(x, wanted)
        _write(x.view(np.complex128), cell, wanted, out)
