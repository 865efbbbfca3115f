"""What all demos share: their arguments, printing once, and writing pictures."""

import argparse
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import slod_fenicsx as slod
from slod_fenicsx.support.errors import require

COMM = MPI.COMM_WORLD


class Parser(argparse.ArgumentParser):
    """The options of every demo: `output`, and `size`, which is "small", "quick" or "full"."""

    def __init__(self, description: str, *, cells: bool = False) -> None:
        super().__init__(
            description=description, formatter_class=argparse.RawDescriptionHelpFormatter
        )
        self.add_argument(
            "--output", type=Path, default="output", metavar="DIR", help="default: output"
        )
        size = self.add_mutually_exclusive_group()
        for name, text in ("full", "the full size"), ("small", "the size that the tests run"):
            size.add_argument(f"--{name}", dest="size", action="store_const", const=name, help=text)
        self.set_defaults(size="quick")
        if cells:
            self.add_argument(
                "--cells",
                type=int,
                choices=[256, 512, 1024, 2048],
                help="fine cells per side, in place of those of the size",
            )

    def parse(self, argv: list[str] | None) -> argparse.Namespace:
        """Parse, and make the output folder now, so that a bad one wastes no computation."""
        args = self.parse_args(argv)
        try:
            args.output.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            self.error(f"--output must be a folder that can be written to: {error}")
        return args

    def print_help(self, file: Any = None) -> None:
        if COMM.rank == 0:
            super().print_help(file)

    def error(self, message: str) -> None:
        if COMM.rank == 0:
            super().error(message)
        self.exit(2)


def say(text: str = "") -> None:
    """Print on one rank only."""
    if COMM.rank == 0:
        print(text, flush=True)


@contextmanager
def poor_on_purpose() -> Iterator[None]:
    """Silence the solver's warnings, where showing a large error is the point."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", slod.AccuracyWarning)
        yield


def gather(u: fem.Function) -> tuple[np.ndarray, np.ndarray]:
    """Return a small function's nodes (n, 3) and values (n,) on all ranks, sorted by x, y, z."""
    owned = u.function_space.dofmap.index_map.size_local
    x = np.concatenate(COMM.allgather(u.function_space.tabulate_dof_coordinates()[:owned]))
    values = np.concatenate(COMM.allgather(u.x.array[:owned]))
    order = np.lexsort(x.round(12).T[::-1])
    return x[order], values[order]


def write(u: fem.Function, path: Path) -> None:
    """Write a field for ParaView."""
    slod.write_field(path, u)
    say(f"Wrote {path}")


def draw(plot: Callable[..., Any], *args: Any, path: Path, **options: Any) -> None:
    """Call a plotting function. Without its library or a renderer, say so and carry on."""
    try:
        plot(*args, path=path, **options)
    except (ImportError, RuntimeError) as error:
        say(f"Skipped {path}: {error}")
    else:
        say(f"Wrote {path}")


def chart(
    panel: Callable[[Any, Any], None], data: Mapping[str, Any], path: Path, columns: int = 2
) -> None:
    """Draw one Matplotlib panel per entry of `data`, by `panel(axes, value)`, under its key."""
    if COMM.rank != 0:
        return
    columns = min(columns, len(data))
    rows = -(-len(data) // columns)
    figure = require("matplotlib.figure", "plot").Figure(
        figsize=(5.2 * columns, 3.9 * rows), layout="constrained"
    )
    for index, (title, value) in enumerate(data.items()):
        panel(figure.add_subplot(rows, columns, index + 1, title=title), value)
    figure.savefig(path, dpi=100)
