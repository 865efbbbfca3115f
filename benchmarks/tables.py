"""The tables and the plot of `docs/performance.md`, from the measured figures."""

from pathlib import Path

import numpy as np

#: For each row: the problem, its name, the measure, and the largest ratio to MUMPS aimed at.
ROWS = (
    ("uniform", "uniform", "offline", 0.25),
    ("inclusions", "inclusions", "offline", 0.4),
    ("pml", "PML", "offline", 0.4),
    ("marmousi", "{model}", "offline", 1),
    ("marmousi", "{model}", "survey", 1 / 25),
    ("marmousi", "{model}", "job", 1 / 2),
    ("uniform", "uniform", "fields", 1 / 5),
    ("marmousi", "{model}", "fields", 1 / 5),
    ("marmousi", "{model}", "memory", 0.6),
    ("periodic_3d", "3D periodic", "offline", 0.15),
    ("periodic_3d", "3D periodic", "memory", 0.5),
    ("rough_3d", "3D rough", "offline", None),
    ("rough_3d", "3D rough", "fields", None),
    ("unstructured", "unstructured", "offline", None),
    ("unstructured", "unstructured", "fields", None),
)
#: For each measure: its name, its unit with that unit's size, and the error that goes with it.
MEASURES = {
    "offline": ("offline time", "s", 1, "source"),
    "survey": ("survey, per source", "ms", 1e-3, "survey"),
    "job": ("survey, whole job", "s", 1, "survey"),
    "fields": ("whole fields, per source", "ms", 1e-3, "fields"),
    "memory": ("peak memory", "GB", 1e9, "source"),
}
SURVEY_SOURCES = 100


def value(figures: dict, measure: str, variant: str = "") -> float | None:
    if measure == "job":
        return figures["offline"] + SURVEY_SOURCES * figures[f"survey{variant}"]
    return figures.get(measure + variant)


def table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def against_peers(results: dict, model: str) -> str:
    rows = []
    for problem, name, measure, target in (row for row in ROWS if row[0] in results):
        runs, (title, unit, size, error) = results[problem], MEASURES[measure]
        ours, theirs = value(runs["slod"], measure), value(runs["MUMPS"], measure)
        others = {"MUMPS, sparse": value(runs["MUMPS"], measure, ", sparse")}
        others["PARDISO"] = value(runs["PARDISO"], measure) if "PARDISO" in runs else None
        best = min(((v, k) for k, v in others.items() if v is not None), default=None)
        aim = (
            "" if target is None else f"{target:.2g}{'' if ours <= target * theirs else ', missed'}"
        )
        rows.append(
            [
                name.format(model=model),
                title,
                f"{ours / size:.3g} {unit}",
                f"{theirs / size:.3g} {unit}",
                f"{ours / theirs:.2g}",
                aim,
                f"{best[0] / size:.3g} {unit} ({best[1]})" if best else "",
                f"{runs['slod'][f'{error} error']:.1e}",
            ]
        )
    return table(["Case", "Measure", "SLOD", "MUMPS", "Ratio", "Aim", "Second peer", "Error"], rows)


def steps(results: dict) -> str:
    runs = {name: run["slod"] for name, run in results.items() if "MUMPS" in run}
    names = list(next(iter(runs.values()))["steps"])
    rows = [
        [
            name,
            *(f"{run['steps'][step]:.2f}" for step in names),
            f"{run['steps']['error estimate'] / run['offline']:.1%}",
        ]
        for name, run in runs.items()
    ]
    return table(["Seconds", *names, "its share"], rows)


def storage(run: dict) -> str:
    figures = [f"{run[name]:.1f} s" for name in ("offline", "save", "load")]
    row = [*figures, f"{run['load'] / run['offline']:.2f}", f"{run['file'] / 1e6:.0f} MB"]
    return table(["Offline phase", "Saving", "Loading", "Loading / offline", "File"], [row])


def lod(runs: dict) -> str:
    rows = [
        [
            name.upper(),
            str(run.get("order", 2)),
            f"{run['offline']:.1f} s",
            f"{run['source error']:.1e}",
        ]
        for name, run in runs.items()
    ]
    return table(["Method", "ℓ", "Offline time", "Error"], rows)


def growth(runs: dict) -> str:
    def figures(run: dict) -> dict:
        times = {f"{step}, s": seconds for step, seconds in run["steps"].items()}
        return {
            "fine unknowns, millions": run["unknowns"] / 1e6,
            **times,
            "memory held, GB": run["added memory"] / 1e9,
        }

    small, large = figures(runs["small"]), figures(runs["large"])
    rows = [[k, f"{small[k]:.3g}", f"{large[k]:.3g}", f"{large[k] / small[k]:.1f}"] for k in small]
    return table(["", "Small", "Large", "Growth"], rows)


def ranks(runs: dict) -> str:
    rows = []
    for count, run in runs.items():
        counts = run["per rank"]
        spans = [f"{min(counts[k]):,}–{max(counts[k]):,}" for k in ("patches_solved", "halo_cells")]
        sent = f"{max(counts['bytes_sent']) / 1e6:.0f} MB"
        rows.append(
            [count, f"{run['offline']:.1f} s", f"{run['memory'] / 1e9:.2f} GB", *spans, sent]
        )
    return table(["Ranks", "Offline time", "Peak memory", "Patches", "Halo cells", "Sent"], rows)


def kernels(rates: dict) -> str:
    peak = next(iter(rates.values()))
    rows = [[name, f"{rate:.1f}", f"{rate / peak:.0%}"] for name, rate in rates.items()]
    return table(["Kernel", "GFlop/s", "Share"], rows)


def iterations(counts: dict) -> str:
    return table(["κ", *counts], [["Iterations", *map(str, counts.values())]])


def high_order(run: dict) -> str:
    row = [f"{run['unknowns']:,}", f"{run['seconds']:.2f} s", f"{run['error']:.1e}"]
    return table(["Unknowns at degree 8", "Assembly and solve", "Distance to degree 10"], [row])


def render(results: dict, model: str) -> str:
    """Return every table that the results allow, as Markdown."""
    parts = []
    if any("MUMPS" in run for run in results.values()):
        parts += [against_peers(results, model), steps(results)]
    if "marmousi" in results:
        parts.append(storage(results["marmousi"]["slod"]))
    parts += [
        f(results[f.__name__])
        for f in (lod, growth, ranks, kernels, iterations, high_order)
        if f.__name__ in results
    ]
    return "\n\n".join(parts)


def plot_break_even(runs: dict, path: Path) -> None:
    """Draw the time of a survey against its number of sources."""
    from matplotlib.figure import Figure

    lines = {
        name.replace("slod", "SLOD"): (run["offline"], run["survey"]) for name, run in runs.items()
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
    axes.set(xlabel="sources", ylabel="offline and online time in seconds")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)
