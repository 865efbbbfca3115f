"""Timings of the offline phase, and its progress on rank 0."""

import copy
import sys
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from mpi4py import MPI

from slod_fenicsx.support.parallel import traffic

Item = TypeVar("Item")

#: A bar appears only when its work has taken so many seconds.
DELAY = 1.5
#: The seconds between two redraws of a bar on a screen, and in a log, which keeps every one.
_SCREEN_INTERVAL = 0.2
_LOG_INTERVAL = 5.0


class Progress:
    """Times named steps. Long ones show a bar where a person watches, or if `verbose` is set."""

    def __init__(self, comm: MPI.Comm, verbose: bool) -> None:
        """Start with no step timed."""
        in_notebook = "ipykernel" in sys.modules
        self._interactive = in_notebook or bool(sys.stderr and sys.stderr.isatty())
        self._prints_lines = verbose and comm.rank == 0
        self._shows_bars = (verbose or self._interactive) and comm.rank == 0
        self._sent_before = traffic["bytes"]
        self.timings: dict[str, float] = {}

    @property
    def bytes_sent(self) -> int:
        """What this rank has sent to the others since the start."""
        return traffic["bytes"] - self._sent_before

    def quiet(self) -> "Progress":
        """Return one that adds to the same timings, and prints no lines."""
        quiet = copy.copy(self)
        quiet._prints_lines = False
        return quiet

    def say(self, text: str) -> None:
        """Print a line, if `verbose` is set."""
        if self._prints_lines:
            print(f"slod: {text}", flush=True)

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        """Add the time that the `with` body takes to the step of this name."""
        began = time.perf_counter()
        yield
        seconds = time.perf_counter() - began
        self.timings[name] = self.timings.get(name, 0.0) + seconds
        self.say(f"{name}: {seconds:.2f} s")

    def over(self, items: Collection[Item], what: str) -> Iterable[Item]:
        """Iterate, and show how far this rank has come."""
        if not self._shows_bars:
            return items
        # In a notebook, tqdm.auto would warn unless ipywidgets is installed.
        from tqdm import tqdm

        interval = _SCREEN_INTERVAL if self._interactive else _LOG_INTERVAL
        return tqdm(items, f"slod: {what}", leave=False, delay=DELAY, mininterval=interval)
