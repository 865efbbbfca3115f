"""Timings of the offline phase, and its progress on rank 0."""

import sys
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from slod_fenicsx.support.parallel import traffic

#: A bar appears only when its work has taken so many seconds.
DELAY = 1.5


class Progress:
    """Times named steps. Long ones show a bar where a person watches, or if `verbose` is set."""

    def __init__(self, comm: MPI.Comm, verbose: bool) -> None:
        """Start with no step timed."""
        self._watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        self._speaks = verbose and comm.rank == 0
        self._draws = (verbose or self._watched) and comm.rank == 0
        self._sent_before = traffic["bytes"]
        self.timings: dict[str, float] = {}

    @property
    def bytes_sent(self) -> int:
        """What this rank has sent to the others since the start."""
        return traffic["bytes"] - self._sent_before

    def say(self, text: str) -> None:
        """Print a line, if `verbose` is set."""
        if self._speaks:
            print(f"slod: {text}", flush=True)

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        """Add the time that the block takes to the step of this name."""
        began = time.perf_counter()
        yield
        seconds = time.perf_counter() - began
        self.timings[name] = self.timings.get(name, 0.0) + seconds
        self.say(f"{name}: {seconds:.2f} s")

    def over[Item](self, items: Collection[Item], what: str) -> Iterable[Item]:
        """Iterate, and show how far this rank has come."""
        if not self._draws:
            return items
        from tqdm.auto import tqdm

        # A log keeps every redrawn bar.
        interval = 0.2 if self._watched else 5
        return tqdm(items, f"slod: {what}", leave=False, delay=DELAY, mininterval=interval)
