"""Timings of the offline phase, and progress lines from one rank."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from mpi4py import MPI


class Progress:
    """Times named steps and, if asked, tells of them on rank 0."""

    def __init__(self, comm: MPI.Comm, verbose: bool) -> None:
        """Start with no step timed."""
        self._speaks = verbose and comm.rank == 0
        self.timings: dict[str, float] = {}

    def say(self, text: str) -> None:
        """Print a line."""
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

    def over[Item](self, items: Sequence[Item], what: str) -> Iterator[Item]:
        """Iterate, and say every few seconds how far this rank has come."""
        told = time.perf_counter()
        for done, item in enumerate(items):
            if self._speaks and time.perf_counter() - told > 5:
                told = time.perf_counter()
                self.say(f"{done} of {len(items)} {what}")
            yield item
