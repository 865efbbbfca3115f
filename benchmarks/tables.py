"""The tables that a run prints."""

import comparisons

UNITS = {"s": 1, "ms": 1e-3, "MB": 1e6, "GB": 1e9}
MARK = "†"
FOOTNOTE = f"{MARK} Not of one run: the two figures were measured at different times."


def table(title: str, header: list[str], rows: list[list[str]]) -> str:
    lines = (f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
    return "\n".join([f"### {title}", "", *lines]) if rows else ""


def amount(value: float, unit: str) -> str:
    return f"{float(f'{value / UNITS[unit]:.3g}'):g} {unit}"


def mark(one: dict, other: dict) -> str:
    return "" if one["run"] == other["run"] else f" {MARK}"


def error(value: float | None) -> str:
    return "" if value is None else f"{value:.1e}{'' if value <= comparisons.ERROR else ', missed'}"


def name(problem: str, run: dict) -> str:
    scale = run["setting"]["scale"]
    title = comparisons.NAMES.get(problem, problem).format(**run["setting"])
    return title if scale == 1 else f"{title}, scale {scale:g}"


def route(run: dict) -> str:
    return "whole" if run["patches"] == "whole" else f"{run['patches']}, ℓ = {run['order']}"


def second_peer(runs: dict, peer: str, key: str, unit: str) -> str:
    """Return the best figure of all other peers, and of the other way to call this one."""
    found = [
        (run[key + suffix], solver + suffix + mark(run, runs["slod"]))
        for solver, run in runs.items()
        for suffix in ("", ", sparse")
        if key + suffix in run and solver + suffix not in ("slod", peer)
    ]
    return f"{amount(min(found)[0], unit)} ({min(found)[1]})" if found else ""


def against_peers(results: dict) -> str:
    rows = []
    for problem, wanted in comparisons.ROWS.items():
        runs = results.get(problem, {})
        for measure, peer in (row for row in wanted if {"slod", row.peer} <= runs.keys()):
            title, unit, solutions, key = comparisons.MEASURES[measure]
            run, key = runs["slod"], key or measure
            ours, theirs = run[measure], runs[peer][key]
            rows.append(
                [
                    name(problem, run),
                    title
                    + ", against the Schur complement" * (peer == "Schur")
                    + ", against compressed factors" * (peer == "compressed"),
                    amount(ours, unit),
                    amount(theirs, unit),
                    f"{ours / theirs:.3g}{mark(run, runs[peer])}",
                    second_peer(runs, peer, key, unit),
                    error(next(run[f"{s} error"] for s in solutions if f"{s} error" in run)),
                ]
            )
    header = ["Case", "Measure", "SLOD", "MUMPS", "Ratio", "Second peer", "Error"]
    return table("Against the direct solver", header, rows)


def steps(results: dict) -> str:
    runs = {problem: runs["slod"] for problem, runs in results.items() if "slod" in runs}
    names = list(dict.fromkeys(step for run in runs.values() for step in run["steps"]))
    rows = [
        [
            name(problem, run),
            *(f"{run[key]:,}" for key in ("unknowns", "coarse unknowns")),
            route(run),
            f"{run['H']:.3g}" if "H" in run else "",
            f"{run['H kappa']:.2f}" if "H kappa" in run else "",
            *(f"{run['steps'].get(step, 0):.2f}" for step in names),
            f"{run['estimate']:.1e}",
        ]
        for problem, run in runs.items()
    ]
    header = ["Case", "Unknowns", "Coarse", "Patches", "H", "Hκ"]
    header += [*(f"{step}, s" for step in names), "Estimate"]
    return table("Where the offline time goes", header, rows)


def gradients(results: dict) -> str:
    rows = [
        [
            name(problem, runs["slod"]),
            f"{n:,}",
            f"{runs['MUMPS'][f'gradient {n}'] / runs['slod'][f'gradient {n}']:.1f}×"
            + mark(runs["slod"], runs["MUMPS"]),
            f"{runs['MUMPS'][f'correlation {n}'] / runs['MUMPS'][f'gradient {n}']:.0%}",
            *(error(runs["slod"][f"{what} {n} error"]) for what in ("misfit", "gradient")),
        ]
        for problem, runs in results.items()
        for n in (100, 1000)
        if f"gradient {n}" in runs.get("slod", {})
    ]
    header = ["Case", "Sources", "Speed-up", "Correlation's share of the peer"]
    return table("Gradients", [*header, "Error of the misfit", "Error of the gradient"], rows)


def update(runs: dict) -> str:
    run = runs["slod"]
    ratio = run["update"] / run["rebuild"]
    row = [
        *(amount(run[key], "s") for key in ("update", "rebuild")),
        f"{ratio:.2g}",
        "{:,} of {:,}".format(*run["update patches"]),
        error(run["update error"]),
    ]
    header = ["Update", "New offline phase", "Ratio", "Patches solved", "Error"]
    return table("A change in 1% of the random pixels", header, [row])


def storage(runs: dict) -> str:
    run = runs["slod"]
    row = [amount(run[key], "s") for key in ("offline", "saving", "loading")]
    row += [f"{run['loading'] / run['offline']:.2f}", amount(run["file"], "MB")]
    header = ["Offline phase", "Saving", "Loading", "Loading / offline", "File"]
    return table("Stored bases", header, [row])


def cubes(runs: dict) -> list[str]:
    """Return the table of the cubes against the compressed peer, and that of their own costs."""
    against = []
    costs = []
    for key, run in runs.items():
        case, way = key.split(maxsplit=1)
        title = f"{run['cells']}³" + ("" if case.isdigit() else f", {case}")
        title += "" if way == "slod" else f", {way}"
        peer = runs.get(f"{case} {'loop' if way == 'sweep' else 'compressed'}")
        if way in ("compressed", "loop"):
            continue
        row = [title]
        for measure, unit in (("job", "s"), ("memory", "GB")):
            row.append(amount(run[measure], unit))
            if peer:
                row[-1] += f" / {amount(peer[measure], unit)} = {run[measure] / peer[measure]:.2f}"
        errors = [error(run.get("error")), error(peer["error"]) if peer else ""]
        against.append([*row, *errors, f"{run['residual']:.1e}" if "residual" in run else ""])
        if way != "sweep":
            costs.append([title, *cube_costs(run)])
    header = ["Cells", "Time / peer's", "Peak memory / peer's", "Error", "Peer's error", "Residual"]
    of_costs = ["Cells", "Tiles", "Time per tile", "Coarse factorisation", "Bytes per unknown"]
    of_costs += ["Loading and survey / offline", "Sent"]
    return [table("Cubes", header, against), table("The cost of a cube", of_costs, costs)]


def cube_costs(run: dict) -> list[str]:
    coarse = run["steps"]["coarse factorisation"]
    again = run.get("loading and survey")
    return [
        f"{run['tiles']:,}",
        amount((run["offline"] - coarse) / run["tiles"], "ms"),
        f"{amount(coarse, 's')}, {coarse / run['offline']:.0%}",
        f"{run['memory'] / run['unknowns']:,.0f}",
        "" if again is None else f"{again / run['offline']:.2f}",
        amount(run["bytes sent"], "MB"),
    ]


def elements(runs: dict) -> str:
    run = runs["elements"]
    rows = [[name(problem, run), f"{run[problem]:.1e}"] for problem in ("marmousi", "marmousi_q3")]
    return table("The elements themselves", ["Case", "Error of the survey against Q4"], rows)


def lod(runs: dict) -> str:
    last = [*runs.values()][-1]
    rows = [
        [
            method,
            str(run["order"]),
            amount(run["offline"], "s") + mark(run, last),
            error(run["source error"]),
        ]
        for method, run in runs.items()
    ]
    return table("Against the LOD", ["Method", "ℓ", "Offline time", "Error"], rows)


def growth(runs: dict) -> str:
    def figures(run: dict) -> dict:
        local = sum(run["steps"].values()) - run["steps"].get("coarse factorisation", 0)
        return {
            "fine unknowns, millions": run["unknowns"] / 1e6,
            **{f"{step}, s": seconds for step, seconds in run["steps"].items()},
            "all but the coarse factorisation, s": local,
            "memory held, GB": run["added memory"] / 1e9,
        }

    small, large, rows = figures(runs["small"]), figures(runs["large"]), []
    for key in (key for key in small if key in large and small[key] > 0):
        factor = large[key] / small[key]
        rows.append([key, f"{small[key]:.3g}", f"{large[key]:.3g}", f"{factor:.1f}"])
    return table("Growth", ["", "Small", "Large", "Growth"], rows)


def ranks(runs: dict) -> str:
    rows = []
    for key, run in sorted(
        runs.items(), key=lambda item: (item[0].split()[0], len(item[0]), item[0])
    ):
        (problem, count), counts = key.split(), run["per rank"]
        serial = runs[f"{problem} 1"]
        gain = serial["offline"] / run["offline"]
        times = [
            amount(run["offline"], "s"),
            f"{gain:.2f}×{mark(run, serial)}",
        ]
        rows.append(
            [
                name(problem, run),
                count,
                *(times if run["timed"] else [""] * len(times)),
                amount(run["offline memory"], "GB"),
                *(
                    f"{min(counts[k]):,}–{max(counts[k]):,}"
                    for k in ("patches_solved", "halo_cells")
                ),
                amount(max(counts["bytes_sent"]), "MB"),
                error(run.get("survey error")),
            ]
        )
    header = ["Case", "Ranks", "Offline time", "Speed-up", "Peak memory", "Patches"]
    return table("More ranks", [*header, "Halo cells", "Sent", "Error"], rows)


def repeats(runs: dict) -> str:
    rows, solvers = [], ("slod", "MUMPS", "two ranks")
    for problem, run in runs.items():
        ours, theirs, two = (f"{min(run[s]):.3g}–{amount(max(run[s]), 's')}" for s in solvers)
        ratio, gain = (min(run["slod"]) / min(run[s]) for s in solvers[1:])
        rows.append([name(problem, run), ours, theirs, f"{ratio:.2f}", two, f"{gain:.2f}×"])
    header = ["Case", "SLOD", "MUMPS", "Ratio of the best", "SLOD on two ranks", "Speed-up"]
    return table("Repeated offline phases", header, rows)


def time_ratio(ours: float, theirs: float) -> str:
    return f"{amount(ours, 's')} / {amount(theirs, 's')} = {ours / theirs:.2f}"


def memory_ratio(run: dict) -> str:
    reported = run["reported memory"]
    gained = run["added memory"]
    ratio = reported / gained if gained > 0 else float("inf")
    return f"{amount(reported, 'MB')} / {amount(gained, 'MB')} = {ratio:.2f}"


def routes(runs: dict) -> str:
    rows = []
    for problem, run in runs.items():
        default = run["default"]
        must_be_slod = problem in comparisons.SLOD_BY_DEFAULT and run["setting"]["scale"] >= 1
        missed = ", missed" if must_be_slod and default["patches"] == "whole" else ""
        plain = run["plain"]["total"]
        is_slow = default["total"] > comparisons.DEFAULT_OVER_PLAIN * plain
        rows.append(
            [
                name(problem, run),
                route(default) + missed,
                time_ratio(default["total"], plain) + ", missed" * is_slow,
                time_ratio(run["whole"]["offline"], run["MUMPS"]["offline"]),
                memory_ratio(run["SLOD"]),
                memory_ratio(run["whole"]),
            ]
        )
    header = [
        "Case",
        "Default route",
        "Default build and solve / plain DOLFINx",
        'Offline time of `patches="whole"` / MUMPS as LDLᵀ',
        "Memory reported / gained, SLOD",
        "Memory reported / gained, whole",
    ]
    return table("The two routes", header, rows)


def sweeps(runs: dict) -> list[str]:
    """Return the table of the sweeps against their peers, and that of where their time goes."""
    rows = []
    for title, ours, theirs, measure in comparisons.SWEEP_ROWS:
        if {ours, theirs} <= runs.keys():
            one, other = runs[ours], runs[theirs]
            unit = "GB" if measure == "memory" else "s"
            figures = [amount(run[measure], unit) for run in (one, other)]
            ratio = f"{one[measure] / other[measure]:.3g}{mark(one, other)}"
            rows.append([title, *figures, ratio, other.get("note", ""), error(other.get("error"))])
    header = ["Case and measure", "Sweep", "Other", "Ratio", "How the other ran", "Error"]
    ours = {name: run for name, run in runs.items() if run.get("nodes")}
    steps = ["Case", "Unknowns", "Coarse", "Nodes", "Building", "Each value", "Estimate"]
    times = [
        [
            name,
            *(f"{run[key]:,}" for key in ("unknowns", "coarse unknowns", "nodes")),
            amount(run["building"], "s"),
            amount((run["job"] - run["building"]) / run["values"], "ms"),
            f"{run['estimate']:.0e}",
        ]
        for name, run in ours.items()
    ]
    return [table("Sweeps", header, rows), table("The time of a sweep", steps, times)]


def iterations(runs: dict) -> str:
    counts = runs["iterations"]["counts"]
    return table("Iterations", ["κ", *counts], [["Iterations", *map(str, counts.values())]])


def high_order(runs: dict) -> str:
    run = runs["high_order"]
    row = [f"{run['unknowns']:,}", amount(run["seconds"], "s"), f"{run['error']:.1e}"]
    header = ["Unknowns at degree 8", "Assembly and solve", "Distance to degree 10"]
    return table("High-order elements", header, [row])


#: The tables of single parts: the part, the entry that it must hold, and what lays it out.
SINGLE = (
    ("elements", "elements", elements),
    ("pixels", "slod", update),
    ("growth", "large", growth),
    ("lod", "SLOD", lod),
    ("iterations", "iterations", iterations),
    ("marmousi", "slod", storage),
    ("repeats", "marmousi", repeats),
    ("ranks", "marmousi 1", ranks),
    ("high_order", "high_order", high_order),
)


def render(results: dict) -> str:
    """Return every table that the results allow, as Markdown."""
    parts = [against_peers(results), gradients(results), steps(results)]
    parts += [make(results[part]) for part, entry, make in SINGLE if entry in results.get(part, {})]
    parts.append(routes(results.get("routes", {})))
    parts += cubes(results.get("cubes", {}) | results.get("large_cubes", {}))
    parts += sweeps(results.get("sweeps", {}))
    text = "\n\n".join(filter(None, parts))
    return f"{text}\n\n{FOOTNOTE}" if MARK in text else text
