"""Run the benchmarks and print their tables. `make bench` calls this.

Each solver gets a process of its own with one thread, one after the other. Keep the machine
otherwise idle.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import tables

HERE = Path(__file__).resolve().parent
AGAINST_PEERS = (
    "uniform",
    "inclusions",
    "pml",
    "marmousi",
    "periodic_3d",
    "rough_3d",
    "unstructured",
)
PARTS = (*AGAINST_PEERS, "lod", "growth", "ranks", "kernels", "iterations", "high_order")
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def run_script(script: str, *arguments: object, ranks: int = 1) -> dict:
    command = [sys.executable, str(HERE / script), *map(str, arguments)]
    if ranks > 1:
        command = ["mpiexec", "-n", str(ranks), *command]
    print(" ".join([script, *map(str, arguments[:2])]), f"on {ranks}", file=sys.stderr, flush=True)
    # MPICH otherwise spins while it waits, which stalls more ranks than there are cores.
    spin = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"} if ranks > (os.cpu_count() or 1) else {}
    done = subprocess.run(
        command, env=os.environ | ONE_THREAD | spin, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def run_part(part: str, args: argparse.Namespace, work: Path) -> dict:
    def measure(
        problem: str, solver: str, *options: object, scale: float = 1, ranks: int = 1
    ) -> dict:
        velocity = ["--velocity", args.velocity] if args.velocity else []
        common = ["--work", work, "--scale", args.scale * scale, *velocity]
        return run_script("measure.py", problem, solver, *common, *options, ranks=ranks)

    if part in AGAINST_PEERS:
        results = {"MUMPS": measure(part, "MUMPS")}
        results["slod"] = measure(part, "slod", *["--store"] * (part == "marmousi"))
        if not args.no_pardiso:
            results["PARDISO"] = measure(part, "PARDISO")
        return results
    if part == "lod":
        if not list(work.glob("uniform-*.npz")):
            measure("uniform", "MUMPS")
        results = {"slod": measure("uniform", "slod", "--offline-only")}
        for order in range(4, 8):
            results["lod"] = measure("uniform", "lod", "--offline-only", "--oversampling", order)
            results["lod"]["order"] = order
            if results["lod"]["source error"] <= 1e-3:
                break
        return results
    if part == "growth":
        return {
            size: measure("growth", "slod", scale=s)
            for size, s in (("small", 0.1**0.5), ("large", 1))
        }
    if part == "ranks":
        return {str(n): measure("marmousi", "slod", "--offline-only", ranks=n) for n in args.ranks}
    return (
        run_script("kernels.py") if part == "kernels" else run_script("others.py", part, args.scale)
    )


def main(argv: list[str] | None = None) -> dict:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; default: all"
    )
    parser.add_argument("--velocity", type=Path, help="the Marmousi file; default: a layered model")
    parser.add_argument("--output", type=Path, default=Path("output"), help="default: output")
    parser.add_argument("--scale", type=float, default=1.0, help="shrinks each side of every mesh")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 4, 8])
    parser.add_argument("--no-pardiso", action="store_true", help="for machines without MKL")
    args = parser.parse_args(argv)
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(unknown)}; choose from {', '.join(PARTS)}")
    if args.velocity and not args.velocity.is_file():
        parser.error(f"there is no file {args.velocity}")

    args.output.mkdir(parents=True, exist_ok=True)
    results = {}
    with tempfile.TemporaryDirectory() as work:
        for part in args.parts or PARTS:
            results[part] = run_part(part, args, Path(work))
            (args.output / "benchmarks.json").write_text(json.dumps(results, indent=1))
    print(tables.render(results, "Marmousi" if args.velocity else "layered model"))
    if "marmousi" in results:
        tables.plot_break_even(results["marmousi"], args.output / "break_even.png")
    return results


if __name__ == "__main__":
    main()
