"""The benchmark harness, at a tiny size: its peers must be right and its tables complete."""

import subprocess
import sys
from pathlib import Path

RUN = Path(__file__).resolve().parents[1] / "benchmarks" / "run.py"


def test_a_small_run_reports_ratios_and_errors(tmp_path):
    options = ["--scale", "0.125", "--no-pardiso", "--output", tmp_path]
    done = subprocess.run(
        [sys.executable, RUN, "marmousi", *options], capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    rows = [line.split("|") for line in done.stdout.splitlines() if "layered model" in line]
    assert len(rows) == 5
    for row in rows:
        assert float(row[5]) > 0
        assert 0 < float(row[8]) < 1e-3
    assert (tmp_path / "break_even.png").stat().st_size > 0
