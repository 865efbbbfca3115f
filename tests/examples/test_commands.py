"""The commands, started as a user starts them: by their path, from another folder."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
DEMOS = sorted(path.stem for path in ROOT.glob("demos/*.py"))


def help_text(command, folder):
    result = subprocess.run(
        [*command, "--help"], cwd=folder, capture_output=True, text=True, timeout=120
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.slow
@pytest.mark.parametrize("name", DEMOS)
def test_every_demo_answers_help(name, tmp_path):
    text = help_text([sys.executable, ROOT / "demos" / f"{name}.py"], tmp_path)
    assert text.startswith(f"usage: {name}.py ")
    for flag in ["--output", "--full", "--small"]:
        assert flag in text.split()


def test_the_benchmarks_answer_help(tmp_path):
    text = help_text([sys.executable, ROOT / "benchmarks" / "run.py"], tmp_path)
    assert text.startswith("usage: run.py ")


def test_the_entrypoint_lists_the_commands_and_no_other_module(tmp_path):
    text = help_text([ROOT / "docker" / "entrypoint.sh"], tmp_path)
    listed = text.partition("Demos:")[2].split()
    assert sorted(listed) == DEMOS
