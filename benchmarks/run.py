"""Run the benchmarks and print their tables. `make bench` calls this.

Each solver gets a process of its own with one thread, one after the other. Keep the machine
otherwise idle. The figures are merged into benchmarks.json in the output folder, so a part can be
run again alone.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import break_even
import tables
from parts import AGAINST_PEERS, PARTS, ROUTE_CASES, Runner
from records import Records


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; default: all")
    add("--velocity", type=Path, help="the Marmousi file; default: a layered model")
    add("--output", type=Path, default=Path("output"), help="default: output")
    add("--work", type=Path, help="keeps the solutions of MUMPS; default: a temporary folder")
    add("--scale", type=float, default=1.0, help="multiplies each side of every mesh")
    add("--ranks", type=int, nargs="+", default=[2, 4, 8], help="compared with one rank")
    add("--pardiso", nargs="+", default=[], metavar="PART", help="run PARDISO too in these parts")
    add("--only", choices=["slod", "PARDISO"], help="run this alone, against the stored MUMPS run")
    add("--cases", nargs="+", default=ROUTE_CASES, metavar="CASE", help="of the part routes")
    add("--fixed-H", action="store_true", help="use each problem's fixed H, not the default one")
    add("--quick", action="store_true", help="check the harness: no warm-ups, and no repeats")
    add("--print", action="store_true", help="run nothing, and print all stored tables")
    return parser


def run_parts(parser: argparse.ArgumentParser, args: argparse.Namespace, records: Records) -> list:
    """Run the parts, and return those that failed. One failure does not cost the others."""
    parts, failed = args.parts or (AGAINST_PEERS if args.only == "PARDISO" else PARTS), []
    with tempfile.TemporaryDirectory() as temporary:
        work = args.work or Path(temporary)
        for folder in (work, args.output):
            folder.mkdir(parents=True, exist_ok=True)
        runner = Runner(args, work, records)
        for part in (part for part in parts if args.only and part in AGAINST_PEERS):
            if not (
                runner.has_solutions(part) and records.find(part, "MUMPS", runner.setting(part))
            ):
                parser.error(
                    f"--only needs a stored MUMPS run of {part}. Run it once without --only, with "
                    "the same --work, --output, --scale and --velocity."
                )
        for part in parts:
            try:
                runner.run(part)
            except subprocess.CalledProcessError:
                failed.append(part)
    return failed


def main() -> None:
    parser = make_parser()
    args = parser.parse_args()
    with_pardiso = {*args.pardiso, *(args.parts if args.only == "PARDISO" else ())}
    for given, known in ((set(args.parts), PARTS), (with_pardiso, AGAINST_PEERS)):
        if unknown := given - set(known):
            parser.error(f"there is no part {', '.join(unknown)}; choose from {', '.join(known)}")
    if unknown := set(args.cases) - set(ROUTE_CASES):
        parser.error(f"there is no case {', '.join(unknown)}; choose from {', '.join(ROUTE_CASES)}")
    if args.velocity and not args.velocity.is_file():
        parser.error(f"there is no file {args.velocity}")
    records = Records(args.output / "benchmarks.json")
    if args.print and not records.parts:
        parser.error(f"there are no stored figures in {args.output}")

    failed = [] if args.print else run_parts(parser, args, records)
    results = {k: v for k, v in records.parts.items() if k in (args.parts or PARTS)}
    print(tables.render(results))
    if {"slod", "MUMPS"} <= results.get("marmousi", {}).keys():
        break_even.plot(results["marmousi"], args.output / "break_even.png")
    if failed:
        sys.exit(
            f"These parts failed, and any earlier figures of theirs remain: {' '.join(failed)}"
        )


if __name__ == "__main__":
    main()
