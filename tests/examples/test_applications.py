"""The demos of applications at small size, in serial and on two ranks.

For two ranks, the test starts this file as a script under ``mpiexec``.
"""

import sys
import warnings
from pathlib import Path

from mpi4py import MPI

from fixtures import cases

import numpy as np
import pytest
from checks import evaluate, misfit
from launch import under_mpiexec
from run_demo import check_files, run

import slod_fenicsx as slod
from slod_fenicsx.view import drawing


def check_elastic(results):
    assert results["data"].shape == (6, 71, 2, 2)
    assert all(0 < error < 1e-3 for error in results["errors"].values())


def check_photonic_crystal(results):
    errors, intensities = zip(*results["results"].values(), strict=True)
    assert all(0 < error < 1e-3 for error in errors)
    assert abs(intensities[1] / intensities[0] - 1) > 0.01, "the solver saw the disorder"


def check_inversion(results):
    before, after = results["errors"]
    assert after < 0.95 * before
    for misfits, gradient_error in results["outcomes"]:
        assert (np.diff(misfits) < 0).all()
        assert misfits[-1] < misfits[0] / 4
        assert 0 < gradient_error < 1e-3


def check_mode_converter(results):
    assert results["design"].dtype == bool
    assert results["reflection"] < -20
    assert results["transmission"] > -0.5
    assert results["error"] < 1e-3


def check_muffler(results):
    losses = results["losses"]
    power, from_plane_waves = results["results"].values()
    assert power < 1e-3
    assert from_plane_waves < 1
    assert (losses["lined"][10:] > losses["empty"][10:]).mean() > 0.8


def check_cavity(results):
    resonances = results["resonances"]
    assert len(resonances) == 1
    # In a large crystal this mode lies at 0.38.
    assert abs(resonances[0].real - 0.38) < 0.01
    assert 0 < max(results["errors"]) < 1e-3


def check_shot_gather(results):
    times, traces = results["times"], results["traces"]
    offsets = results["x"] - results["width"] / 2
    assert 0 < results["error"] < 1e-3
    assert 0 < results["field_error"] < 2e-3
    snapshots = np.array([evaluate(u, results["receivers"]).real for u in results["snapshots"]])
    assert misfit(snapshots, traces[results["shown"]]) < 3e-3
    # The wavelet is centred at 1.125 s. Far away nothing arrives before it starts.
    centres = times @ traces**2 / (traces**2).sum(axis=0)
    assert abs(centres[abs(offsets).argmin()] - 1.125) < 0.03
    far = abs(offsets) > 600
    assert (centres[far] > 1.125 + abs(offsets[far]) / 1500).all()
    assert abs(traces[times < 0.5][:, far]).max() < 0.01 * abs(traces[:, far]).max()


def check_salt_3d(results):
    assert results["solver"].report.patches == "tiles"
    assert results["data"].shape == (16, 64 * 64)
    assert 0 < results["error"] < 1e-3


#: For each demo, the check of its results and the files that it writes.
EXPECTED = {
    "elastic": (check_elastic, ["elastic.png", "elastic.vtu", "elastic_survey.png"]),
    "photonic_crystal": (
        check_photonic_crystal,
        ["crystal.vtu", "crystal_disordered.png", "crystal_perfect.png"],
    ),
    "muffler": (check_muffler, ["muffler.png", "muffler.s2p"]),
    "cavity": (check_cavity, ["cavity.png", "cavity_mode.png"]),
    "shot_gather": (check_shot_gather, ["gather.png", "pulse", "pulse.gif"]),
    "mode_converter": (check_mode_converter, ["mode_converter.png"]),
    "salt_3d": (check_salt_3d, ["salt_3d.png"]),
    "inversion": (check_inversion, ["inversion.npy", "inversion.png"]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPECTED)
def test_in_serial(name, tmp_path):
    check, files = EXPECTED[name]
    check(run(name, tmp_path))
    check_files(tmp_path, files)


@pytest.mark.mpi
def test_on_two_ranks(tmp_path):
    result = under_mpiexec(2, "-m", "mpi4py", __file__, tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr
    for name, (_, files) in EXPECTED.items():
        check_files(tmp_path / name, files)
        assert all(result.stdout.count(f"{tmp_path / name / file}\n") == 1 for file in files)


@pytest.fixture
def no_renderer(monkeypatch):
    def fail():
        raise RuntimeError("no usable OpenGL")

    monkeypatch.setattr(drawing, "_check_opengl", fail)


@pytest.mark.usefixtures("no_renderer")
def test_elastic_marmousi(tmp_path, data_file):
    speed, density = (data_file(f"marmousi2_500x174_20m.{ending}") for ending in ("vp", "rho"))
    check_elastic(run("elastic", tmp_path, "--velocity", speed, "--density", density))


@pytest.mark.usefixtures("no_renderer")
def test_cubic_elements_on_a_model_of_another_shape(tmp_path, capsys):
    np.save(tmp_path / "model.npy", cases.layered_model()[:70, :38].T / 1000)
    results = run("marmousi", tmp_path, "--q3", "--velocity", tmp_path / "model.npy")
    assert results["data"].shape == (8, 30)
    assert all(0 < error < 1e-3 for error in results["errors"].values())
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("transposed", "km/s", f"{211 * 115:,}", "on tiles"))


@pytest.mark.parametrize(
    ("name", "speed", "message"),
    [
        ("elastic", 1500.0, "nothing but water"),
        ("inversion", 1500.0, "nothing to find"),
        ("inversion", 2500.0, "nothing to find"),
    ],
)
def test_a_uniform_model_is_refused(name, speed, message, tmp_path, capsys):
    np.save(tmp_path / "model.npy", np.full((100, 50), speed))
    with pytest.raises(SystemExit, match="2"):
        run(name, tmp_path, "--velocity", tmp_path / "model.npy")
    assert message in capsys.readouterr().err


if __name__ == "__main__":
    assert MPI.COMM_WORLD.size == 2
    warnings.simplefilter("error", slod.AccuracyWarning)
    for demo, (check_results, _) in EXPECTED.items():
        check_results(run(demo, Path(sys.argv[1]) / demo))
