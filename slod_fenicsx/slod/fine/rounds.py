"""Elements travel from the rank that DOLFINx gave them to the rank that owns their block.

They travel in *rounds* of a few blocks, so that the matrices of all elements never exist at once.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from slod_fenicsx.coarse.graph import CoarseGraph, match_ranks, partition
from slod_fenicsx.coarse.patches import positions
from slod_fenicsx.slod.fine._dissection import bisect
from slod_fenicsx.slod.fine.elements import Elements
from slod_fenicsx.support.arrays import groups_of, segments, stable_order
from slod_fenicsx.support.parallel import Exchange, reduce_all
from slod_fenicsx.support.progress import Progress

#: A round brings about so many matrix entries to each rank, which fit its cache.
_ENTRIES = 2**17
#: Where ranks wait for each other, it brings at least so many blocks, which evens out their work.
_LEAST_BLOCKS = 3


@dataclass(frozen=True)
class Arrival:
    """One block among the elements that arrive in a round.

    Attributes:
        block: The block.
        rows: Its elements, in an order that depends on their positions alone.
        depth: After how many halvings of the block each parts from the next.
    """

    block: int
    rows: np.ndarray
    depth: np.ndarray


@dataclass(frozen=True)
class Round:
    """Some whole blocks for each rank.

    Attributes:
        items: The elements that leave this rank, cells first.
        exchange: Sends an array with one row for each of them.
        arrivals: The blocks that arrive here.
    """

    items: np.ndarray
    exchange: Exchange
    arrivals: list[Arrival]

    @property
    def size(self) -> int:
        """The number of elements that arrive here."""
        return sum(len(arrival.rows) for arrival in self.arrivals)


def block_owners(elements: Elements, graph: CoarseGraph, block_of: np.ndarray) -> np.ndarray:
    """Cut the blocks into batches, and give each to the rank that has most of it. Collective."""
    comm = elements.mesh.comm
    num_fine_cells = np.bincount(block_of, weights=graph.sizes)
    batch_of = partition(positions(graph, block_of), num_fine_cells, comm.size)
    if comm.size == 1:
        return batch_of
    batch_of_element = batch_of[block_of][elements.labels]
    # Entry (r, b) counts the elements of batch b that rank r has.
    held = comm.allgather(np.bincount(batch_of_element, minlength=comm.size))
    return match_ranks(np.transpose(held))[batch_of]


def rounds(
    elements: Elements,
    block_of: np.ndarray,
    owner: np.ndarray,
    wanted: np.ndarray,
    progress: Progress,
) -> Iterator[Round]:
    """Bring the elements of the blocks that are marked as wanted to their owners. Collective."""
    comm = elements.mesh.comm
    block_of_element = block_of[elements.labels]
    held = np.bincount(block_of_element, minlength=len(owner))
    num_elements = reduce_all(comm, held.copy())
    distance = reduce_all(comm, held * ((comm.rank - owner) % comm.size)) / num_elements
    entries = num_elements * elements.size**2
    round_of_block, num_rounds = _schedule(entries, owner, distance, wanted)

    round_of_element = round_of_block[block_of_element]
    order = stable_order(round_of_element, num_rounds + 1).astype(np.int32)
    sizes = np.bincount(round_of_element, minlength=num_rounds)[:num_rounds]
    for items in progress.over(segments(order, sizes), "elements"):
        blocks = block_of_element[items]
        exchange = Exchange(comm, owner[blocks])
        arrived_blocks = exchange.send(blocks)
        x = exchange.send(elements.positions(items))
        arrivals = []
        for rows in groups_of(arrived_blocks):
            by_position, depth = bisect(x.take(rows, axis=0))
            arrivals.append(Arrival(int(arrived_blocks[rows[0]]), rows[by_position], depth))
        yield Round(items, exchange, arrivals)


def _schedule(
    entries: np.ndarray, owner: np.ndarray, distance: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, int]:
    """Return the round of each block, given its number of entries, and the number n of rounds.

    A rank takes its blocks by the mean `distance` in ranks to their senders, so that all ranks have
    elements to compute in each round. A block that is not wanted gets the round n, which never
    takes place.
    """
    entries = np.where(wanted, entries, 0)
    batches = groups_of(owner)
    per_round = _ENTRIES if len(batches) == 1 else max(_ENTRIES, _LEAST_BLOCKS * entries.max())
    round_of = np.zeros(len(owner), dtype=np.int64)
    for unsorted in batches:
        batch = unsorted[np.argsort(distance[unsorted], kind="stable")]
        entries_before = np.cumsum(entries[batch]) - entries[batch]
        round_of[batch] = entries_before // per_round
    # Large blocks leave gaps in these numbers, which are closed here.
    used = np.unique(round_of[wanted])
    return np.where(wanted, np.searchsorted(used, round_of), len(used)), len(used)
