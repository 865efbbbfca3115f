"""The Python blocks of the README and of the how-to pages run as they are printed.

For two ranks, the test starts this file as a script under ``mpiexec``.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs" / "howto").glob("*.md"))]


def run_page(page):
    """Run the blocks of a page as one script. Every file that it names exists afterwards."""
    text = page.read_text(encoding="utf-8")
    names = {"__name__": "__main__"}
    blocks = list(re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))
    assert blocks
    for block in blocks:
        # Blank lines in front make a traceback point at the right line of the page.
        code = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        exec(compile(code, str(page), "exec"), names)
        for name in re.findall(r'"([\w/]+\.(?:png|vtu|npz|s4p))"', block[1]):
            assert Path(name).stat().st_size > 0
    if page.name == "README.md":
        assert names["solver"].report.patches == "tiles"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page)


def test_code_runs_on_two_ranks(tmp_path):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    environment = os.environ | {
        "MPIEXEC_TIMEOUT": "500",  # so that a hang leaves no ranks behind
        "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",  # There may be more ranks than cores.
    }
    # Under "-m mpi4py" a failure on one rank ends all of them.
    command = [mpiexec, "-n", "2", sys.executable, "-m", "mpi4py", __file__]
    result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, env=environment)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count("page passed") == len(PAGES)


@pytest.mark.parametrize("page", [*PAGES, *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r'(?:\]\(|src=")(?!https?:)([^)#"]+)', page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


if __name__ == "__main__":
    for each in PAGES:
        run_page(each)
        if MPI.COMM_WORLD.rank == 0:
            print(each.name, "page passed", flush=True)
