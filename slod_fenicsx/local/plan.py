"""The order in which the condensed route eliminates a patch's skeleton: nested dissection.

The patch is halved again and again, down to a few coarse cells. Each part has a dense matrix, its
*front*. That sums the reduced matrices of its cells, or what is left of the fronts of its halves,
and eliminates the degrees of freedom that no cell outside the part holds.
"""

from typing import NamedTuple

import numpy as np

from slod_fenicsx.compilation import jit

#: Columns of the table of fronts. A front has the cells `BEGIN:END` of `Plan.slots`, and those
#: before `MIDDLE` form its first half. It eliminates `OWN` degrees of freedom and hands `REST` to
#: its `PARENT`. Only an undivided front has rows on Γ, `GAMMA` of them. Then come two offsets.
BEGIN, MIDDLE, END, PARENT, OWN, REST, GAMMA, ENTRIES, STORAGE = range(9)

#: A part is not halved if its cells have at most so many reduced coordinates, or are at most two.
#: Smaller fronts would save less arithmetic than their assembly costs.
SMALL_FRONT = 150


class Plan(NamedTuple):
    """A front has the rows `own, rest, Γ` and the columns `own, rest, sources`.

    Attributes:
        fronts: One row per front, each before those of its halves.
        slots: (nc,) the positions of the cells in the patch, ordered so that each part is a range.
        entries: Front after front, the patch-vector entries `own, rest, sources, Γ`.
        places: For each `rest` and `sources` in `entries`, its column in the parent's front.
        start: (nc + 1,) where each cell starts in the next two.
        cell_rows: For each reduced coordinate of each cell, its row in the cell's front.
        cell_columns: Its column there; −1 on Γ.
        storage: The number of entries of all fronts.
    """

    fronts: np.ndarray
    slots: np.ndarray
    entries: np.ndarray
    places: np.ndarray
    start: np.ndarray
    cell_rows: np.ndarray
    cell_columns: np.ndarray
    storage: int


@jit
def _bisect(boxes: np.ndarray, start: np.ndarray, small: int) -> tuple[np.ndarray, np.ndarray]:
    """Halve the cells across their longest side. Returns `fronts`, up to PARENT, and `slots`."""
    slots, fronts = np.arange(len(boxes)), np.zeros((2 * len(boxes), STORAGE + 1), np.int64)
    fronts[0, END], fronts[0, PARENT] = len(boxes), -1
    f, count = 0, 1
    while f < count:
        begin, end = fronts[f, BEGIN], fronts[f, END]
        size = axis = longest = cut = 0
        for slot in slots[begin:end]:
            size += start[slot + 1] - start[slot]
        for d in range(boxes.shape[1]):
            low = high = boxes[slots[begin], d]
            for slot in slots[begin:end]:
                low, high = min(low, boxes[slot, d]), max(high, boxes[slot, d])
            if high - low > longest:
                axis, longest, cut = d, high - low, (low + high + 1) // 2
        middle = end
        if size > small and end - begin > 2:
            middle = begin if longest else (begin + end) // 2
            for i in range(begin, end if longest else begin):
                if boxes[slots[i], axis] < cut:
                    slots[middle], slots[i] = slots[i], slots[middle]
                    middle += 1
            for first, last in ((begin, middle), (middle, end)):
                fronts[count, BEGIN], fronts[count, END], fronts[count, PARENT] = first, last, f
                count += 1
        fronts[f, MIDDLE] = middle
        f += 1
    return fronts[:count], slots


@jit
def make_plan(
    boxes: np.ndarray, inner: np.ndarray, coordinates: np.ndarray, start: np.ndarray, small: int
) -> Plan:
    """Plan the elimination for a `Patch` whose cells lie in the (nc, gdim) boxes."""
    fronts, slots = _bisect(boxes, start, small)
    n, nc = len(inner), len(slots)
    # The first and the last position in `slots` of a cell that holds each degree of freedom.
    first, last = np.full(n + nc, nc), np.zeros(n + nc, np.int64)
    room = 0
    for position, slot in enumerate(slots):
        for entry in coordinates[start[slot] : start[slot + 1]]:
            first[entry], last[entry] = min(first[entry], position), position
        for front in fronts:
            room += (front[BEGIN] <= position < front[END]) * (start[slot + 1] - start[slot])

    entries, places = np.empty(room, np.int32), np.zeros(room, np.int32)
    cell_rows, cell_columns = np.empty_like(coordinates), np.empty_like(coordinates)
    seen, column = np.full(n + nc, -1), np.empty(n + nc, np.int32)
    by_role, counts = np.empty((4, n + nc), np.int32), np.empty(4, np.int64)
    used = storage = 0
    for f in range(len(fronts) - 1, -1, -1):
        front = fronts[f]
        begin, middle, end = front[BEGIN], front[MIDDLE], front[END]
        counts.fill(0)
        for slot in slots[begin:end]:
            for entry in coordinates[start[slot] : start[slot + 1]]:
                if entry >= n:
                    role = 2
                elif not inner[entry]:
                    role = 3 if middle == end else -1
                elif first[entry] < begin or last[entry] >= end:
                    role = 1
                else:
                    role = 0 if middle == end or first[entry] < middle <= last[entry] else -1
                if role >= 0 and seen[entry] != f:
                    seen[entry], by_role[role, counts[role]] = f, entry
                    counts[role] += 1
        front[OWN], front[REST], front[GAMMA] = counts[0], counts[1], counts[3]
        front[ENTRIES], front[STORAGE] = used, storage
        storage += (counts[0] + counts[1] + counts[3]) * (counts[0] + counts[1] + counts[2])
        for role in range(4):
            for entry in by_role[role, : counts[role]]:
                entries[used], column[entry] = entry, used - front[ENTRIES]
                used += 1

        for half in fronts[f + 1 :]:
            kept = half[ENTRIES] + half[OWN]
            for i in range(half[REST] + half[END] - half[BEGIN] if half[PARENT] == f else 0):
                places[kept + i] = column[entries[kept + i]]
        for slot in slots[begin : end if middle == end else begin]:
            for i in range(start[slot], start[slot + 1]):
                entry = coordinates[i]
                on_gamma = entry < n and not inner[entry]
                cell_rows[i] = column[entry] - on_gamma * (end - begin)
                cell_columns[i] = -1 if on_gamma else column[entry]
    return Plan(fronts, slots, entries, places, start, cell_rows, cell_columns, storage)
