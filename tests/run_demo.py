"""Run a demo at its small size, and look at the files that it writes."""

import importlib
import runpy
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from slod_fenicsx.view import drawing

pyvista = pytest.importorskip("pyvista")
imread = pytest.importorskip("matplotlib.image").imread

DEMOS = Path(__file__).resolve().parents[1] / "demos"


def run(name, folder, *options):
    """Return the results of a study, or all variables of a tutorial."""
    script = DEMOS / f"{name}.py"
    arguments = [str(argument) for argument in ("--small", "--output", folder, *options)]
    # At full resolution the pictures would take longer than the problems.
    with mock.patch.multiple(drawing, _PIXELS=300, _DPI=50):
        if "# %%" not in script.read_text():
            return importlib.import_module(f"demos.{name}").main(arguments)
        with mock.patch.object(sys, "argv", [name, *arguments]):
            variables = runpy.run_path(str(script))
    measured = variables.get("sweep") or variables.get("solver")
    assert measured is None or measured.report.patches != "whole"
    return variables


def check_files(folder, names):
    assert sorted(path.name for path in folder.iterdir()) == names
    for path in folder.glob("*.png"):
        image = imread(path)[..., :3]
        # Axes, labels and colour bars lie outside the middle.
        rows, columns = np.array(image.shape[:2]) // 4
        assert (image[rows:-rows, columns:-columns].min(axis=2) < 0.8).mean() > 2e-3, path
    for path in folder.glob("*.vtu"):
        assert np.ptp(pyvista.read(path)["abs"]) > 0, path
