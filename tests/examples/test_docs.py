"""The Python blocks of the README and of the how-to pages run as they are printed.

For two ranks, the test starts this file as a script under ``mpiexec``.
"""

import re
from pathlib import Path

from mpi4py import MPI

import pytest
from launch import under_mpiexec

import slod_fenicsx as slod

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs" / "howto").glob("*.md"))]


def run_page(page):
    """Run the blocks of a page as one script, and return its variables.

    Every file that it names exists afterwards.
    """
    text = page.read_text(encoding="utf-8")
    names = {"__name__": "__main__"}
    blocks = list(re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))
    assert blocks
    for block in blocks:
        # Blank lines in front make a traceback point at the right line of the page.
        code = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        exec(compile(code, str(page), "exec"), names)
        for name in re.findall(r'"([\w/]+\.(?:png|gif|vtu|pvd|npz|s4p))"', block[1]):
            assert Path(name).stat().st_size > 0
    if page.name == "README.md":
        assert names["solver"].report.patches == "tiles"
        assert 0 < names["error"] < 1e-3
    return names


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page)


@pytest.mark.mpi
def test_code_runs_on_two_ranks(tmp_path):
    result = under_mpiexec(2, "-m", "mpi4py", __file__, cwd=tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count("page passed") == len(PAGES)


@pytest.mark.parametrize("page", [*PAGES, *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r'(?:\]\(|src=")(?!https?:)([^)#"]+)', page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^   (\w+)$", (ROOT / "docs" / "reference.rst").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(slod.__all__)


if __name__ == "__main__":
    for each in PAGES:
        run_page(each)
        if MPI.COMM_WORLD.rank == 0:
            print(each.name, "page passed", flush=True)
