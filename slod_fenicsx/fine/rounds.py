"""Elements travel from the rank that DOLFINx gave them to the rank that owns their block."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from slod_fenicsx.coarse.graph import CoarseGraph, partition
from slod_fenicsx.coarse.patches import positions
from slod_fenicsx.fine._dissection import bisect
from slod_fenicsx.fine.elements import Elements
from slod_fenicsx.support.arrays import groups_of, stable_order
from slod_fenicsx.support.parallel import Router, reduce_all
from slod_fenicsx.support.progress import Progress

#: A round brings about so many matrix entries to each rank, which fit its cache.
_ENTRIES = 2**17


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
        router: Sends an array with one row for each of them.
        arrivals: The blocks that arrive here.
    """

    items: np.ndarray
    router: Router
    arrivals: list[Arrival]

    @property
    def size(self) -> int:
        """The number of elements that arrive here."""
        return sum(len(arrival.rows) for arrival in self.arrivals)


def block_owners(elements: Elements, graph: CoarseGraph, block_of: np.ndarray) -> np.ndarray:
    """Cut the blocks into batches, and give each to the rank that has most of it. Collective."""
    comm = elements.mesh.comm
    batch = partition(positions(graph, block_of), np.bincount(block_of, graph.sizes), comm.size)
    if comm.size == 1:
        return batch
    held = comm.allgather(np.bincount(batch[block_of][elements.labels], minlength=comm.size))
    return linear_sum_assignment(np.transpose(held), maximize=True)[1][batch]


def rounds(
    elements: Elements,
    block_of: np.ndarray,
    owner: np.ndarray,
    wanted: np.ndarray,
    progress: Progress,
) -> Iterator[Round]:
    """Bring the elements of the blocks that are marked as wanted to their owners. Collective."""
    comm, blocks = elements.mesh.comm, block_of[elements.labels]
    entries = (
        reduce_all(comm, np.bincount(blocks, minlength=len(owner))) * elements.size**2 * wanted
    )
    round_of = np.zeros(len(owner), dtype=np.int64)
    for batch in groups_of(owner):
        round_of[batch] = (np.cumsum(entries[batch]) - entries[batch]) // _ENTRIES
    numbers = np.unique(round_of[wanted])
    round_of = np.where(wanted, np.searchsorted(numbers, round_of), len(numbers))[blocks]
    order = stable_order(round_of, len(numbers) + 1).astype(np.int32)
    ends = np.cumsum(np.bincount(round_of, minlength=len(numbers)))[: len(numbers)]
    for items in progress.over(np.split(order, ends)[:-1], "elements"):
        router = Router(comm, owner[blocks[items]])
        arrived, x = router.send(blocks[items]), router.send(elements.positions(items))
        arrivals = []
        for rows in groups_of(arrived):
            sequence, depth = bisect(x.take(rows, axis=0))
            arrivals.append(Arrival(int(arrived[rows[0]]), rows[sequence], depth))
        yield Round(items, router, arrivals)
