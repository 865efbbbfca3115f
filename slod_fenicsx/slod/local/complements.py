"""The Schur complements of the blocks, while a traversal of some patches needs them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from slod_fenicsx.slod.fine.condensed import Condensed
from slod_fenicsx.slod.fine.interior import Pair
from slod_fenicsx.support.cache import Cache


class Complements:
    """Computes each S when it is first needed, and drops it after its last use.

    Where they do not fit, the one whose next use lies farthest ahead is dropped, and computed
    again. Those of the present step always stay.

    Attributes:
        condensed: The blocks, by number.
    """

    def __init__(self, condensed: Mapping[int, Condensed], kinds: np.ndarray, room: float) -> None:
        """Take the kind of every block, and the bytes that the complements may take."""
        self.condensed = condensed
        self._kinds = kinds
        self._held: Cache[tuple[int, bool], Pair] = Cache(room, _bytes_of)
        # For each kind, these are the steps that will use it, from the last to the next.
        self._uses: dict[int, list[int]] = defaultdict(list)

    def over(self, steps: Sequence[np.ndarray] | np.ndarray) -> Iterator[int]:
        """Yield the number of each step in turn, given the blocks that each needs."""
        kinds = [set(self._kinds[blocks].tolist()) for blocks in steps]
        self._uses.clear()
        for step in reversed(range(len(steps))):
            for kind in kinds[step]:
                self._uses[kind].append(step)
        for step, of_step in enumerate(kinds):
            yield step
            for kind in of_step:
                self._uses[kind].pop()
            if self._held:
                self._drop(needed_next=step + 1)

    def schur(self, block: int, single: bool = False) -> Pair:
        """Return S of one block for each `Side`, in single or in double precision."""
        condensed = self.condensed[block]
        if condensed.has_schur and not single:
            return condensed.schur(single)
        key = (int(self._kinds[block]), single)
        if key not in self._held:
            self._held[key] = condensed.schur(single)
        return self._held[key]

    def _drop(self, needed_next: int) -> None:
        """Keep what is needed soonest and fits, and all that the next step needs."""
        waiting = sorted((self._uses[key[0]][-1], key) for key in self._held if self._uses[key[0]])
        in_next_step = {key for step, key in waiting if step == needed_next}
        self._held.keep([key for _, key in waiting], in_next_step)


def _bytes_of(pair: Pair) -> int:
    of_form, of_transpose = pair
    return of_form.nbytes * (1 if of_form is of_transpose else 2)
