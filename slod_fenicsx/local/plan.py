"""The order in which the condensed route eliminates a patch's skeleton.

A *strip* is one slice of a patch across the first axis, and neighbouring patches share most of
theirs. First each strip loses the degrees of freedom that it alone holds. What remains inside the
patch is the *chain* of interfaces between strips, a block tridiagonal system on boxes.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from slod_fenicsx.arrays import digest, number_by_appearance
from slod_fenicsx.local.patch import Patch


@dataclass(frozen=True, slots=True)
class StripPlan:
    """One strip. Its matrix has the rows `own, shared` and the columns `own, shared, sources`.

    Attributes:
        slots: Its cells, as positions in the patch.
        own: The patch-vector entries that it eliminates.
        shared: Its other skeleton entries.
        kept: `shared` followed by the bubble entries of its cells.
        places: For each cell, the columns of its reduced coordinates.
        chain_rows: The row of each of `shared` in the chain matrix.
        chain_columns: The column there of each of `kept`; −1 on Γ.
        shape: Equal for strips that are glued alike.
    """

    slots: slice
    own: np.ndarray
    shared: np.ndarray
    kept: np.ndarray
    places: list[np.ndarray]
    chain_rows: np.ndarray
    chain_columns: np.ndarray
    shape: bytes


@dataclass(frozen=True, slots=True)
class Plan:
    """The chain matrix has the rows `chain, boundary` and the columns `chain, sources`.

    Attributes:
        strips: The strips.
        chain: The patch-vector entries of the chain, in the order of elimination.
        boundary: Those on Γ.
        stages: (s, 5) for each diagonal block of the chain matrix: its first and last row, the
            end of the later blocks that it touches, and the first and last row of Γ that it does.
    """

    strips: list[StripPlan]
    chain: np.ndarray
    boundary: np.ndarray
    stages: np.ndarray


def make_plan(patch: Patch, strip: np.ndarray) -> Plan:
    """Plan the elimination, given the ascending strip number of each cell."""
    n, nc = len(patch.dofs), len(patch.cells)
    bounds = [0, *(np.flatnonzero(np.diff(strip)) + 1).tolist(), nc]
    entries = [patch.coordinates[patch.start[a] : patch.start[b]] for a, b in pairwise(bounds)]
    first, last = np.zeros((2, n + nc), dtype=np.int32)
    for s in range(len(entries)):
        last[entries[s]] = s
        first[entries[-1 - s]] = len(entries) - 1 - s

    chain = np.flatnonzero(patch.inner & (first[:n] != last[:n]))
    chain = chain[np.argsort(last[chain], kind="stable")]
    boundary = np.flatnonzero(~patch.inner)
    row, column = np.full((2, n + nc), -1, dtype=np.int32)
    row[chain] = column[chain] = np.arange(len(chain))
    row[boundary] = len(chain) + np.arange(len(boundary))
    column[n:] = len(chain) + np.arange(nc)

    role = np.concatenate([np.where(row[:n] < 0, 0, 1), np.full(nc, 2)]).astype(np.int8)
    strips = []
    for (a, b), held in zip(pairwise(bounds), entries, strict=True):
        number, appearance = number_by_appearance(held.astype(np.int64))
        distinct = held[appearance]
        order = np.argsort(role[distinct], kind="stable")
        places = np.argsort(order).astype(np.int32)[number]
        own, kept = np.split(distinct[order], [np.count_nonzero(role[distinct] == 0)])
        shared = kept[: len(kept) - (b - a)]
        by_cell = [places[i:j] for i, j in pairwise(patch.start[a : b + 1] - patch.start[a])]
        shape = digest(places, np.array([len(own)]))
        strips.append(
            StripPlan(slice(a, b), own, shared, kept, by_cell, row[shared], column[kept], shape)
        )

    stages = []
    for s in np.unique(last[chain]):
        begin, end = np.searchsorted(last[chain], [s, s + 1]).tolist()
        reach = int(np.flatnonzero(first[chain] <= s)[-1]) + 1
        near = np.flatnonzero(
            (first[boundary] <= s) & (last[boundary] >= first[chain[begin:end]].min())
        )
        rows = len(chain) + (near[[0, -1]] + [0, 1] if len(near) else np.zeros(2, dtype=int))
        stages.append((begin, end, reach, *rows))
    return Plan(strips, chain, boundary, np.array(stages, dtype=np.int64).reshape(-1, 5))
