"""The plot of the time of a survey against its number of sources."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure


def plot(runs: dict, path: Path) -> None:
    lines = {
        name.replace("slod", "SLOD"): (run["offline"], run["survey"])
        for name, run in runs.items()
        if "survey" in run
    }
    lines["MUMPS, sparse"] = runs["MUMPS"]["offline"], runs["MUMPS"]["survey, sparse"]
    figure, counts = Figure(figsize=(6.4, 4), layout="constrained"), np.geomspace(1, 1e4, 200)
    axes, (start, slope) = figure.subplots(), lines["SLOD"]
    for name, (offline, each) in lines.items():
        label, even = name, (start - offline) / (each - slope) if name != "SLOD" else None
        if even is not None:
            label += (
                f": break-even at {np.ceil(even):.0f}" if even > 1 else ": behind from the first"
            )
        (line,) = axes.loglog(counts, offline + each * counts, label=label)
        if even is not None and even > 1:
            axes.plot(even, offline + each * even, "o", color=line.get_color())
    if "Schur" in runs:
        axes.plot(100, runs["Schur"]["job"], "ks", label="MUMPS, Schur complement")
    axes.set(xlabel="sources", ylabel="offline and online time in seconds")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)
