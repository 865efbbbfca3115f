"""Every demo at small size, with the same checks in serial and on two ranks.

For two ranks, the test starts this file as a script under ``mpiexec``.
"""

import sys
import warnings
from pathlib import Path

from mpi4py import MPI

from fixtures import cases
from fixtures.common import poor_on_purpose

import numpy as np
import pytest
from dolfinx import fem
from launch import under_mpiexec
from run_demo import DEMOS, check_files, pyvista, run

import slod_fenicsx as slod
from demos import adaptivity
from slod_fenicsx.view import drawing
from tests.examples.test_applications import EXPECTED as APPLICATIONS

pytest.importorskip("gmsh")


def check_quickstart(results):
    assert 0 < results["error"] < 5e-4
    assert 0 < results["misfit"] < 5e-4


def check_slod_from_scratch(results):
    """The tutorial shares no code with the package, and must come to the same solutions."""
    case = cases.impedance(results["domain"], results["kappa"])
    ways = {"flux": {}, "sampling": {"local_solver": "submesh", "selection": "sampling"}}
    loads = [case.load(f) for f in results["right_sides"]]
    references = [case.reference(L) for L in loads]
    errors = {}
    for ell, solutions in results["solutions"].items():
        with poor_on_purpose():
            solvers = {
                name: case.slod_solver(results["H"], patches="cells", oversampling=ell, **options)
                for name, options in ways.items()
            }
        for L, reference, values in zip(loads, references, solutions.T, strict=True):
            u = fem.Function(case.V)
            u.x.array[:] = values
            error = case.error(u, reference)
            errors.setdefault(ell, []).append(error)
            apart = {
                name: case.error(u, solver.solve(L, source_correction=False))
                for name, solver in solvers.items()
            }
            assert apart["flux"] < 0.5 * error
            # At ℓ = 1 the package's samples are too few to span all harmonic functions.
            assert apart["sampling"] < (0.5 if ell == 1 else 5e-3) * error
    for_one, for_smooth = np.transpose([errors[ell] for ell in (1, 2, 3)])
    assert (for_one < [3e-2, 2e-4, 1e-7]).all()
    assert (for_smooth[1:] < 1e-2).all()
    np.testing.assert_allclose(results["errors"], errors[3], rtol=1e-2)


def check_accuracy(errors):
    for source in "f = 1", "random f":
        assert errors[source, 3] < 1e-7 < errors[source, 2] < 1e-4


def check_hard_cases(results):
    resonance, flow = results
    assert resonance[1e-7] < 2 * resonance[10.0] < 5e-4
    assert 0.0 not in resonance, "an exact hit is refused"
    assert flow["means"] < 1e-5
    assert flow["field"] > 1e-3, "else any test space would get the means right"


def check_bases(results):
    supports, error = results
    assert supports["SLOD, ℓ = 1, interior cell"] <= 3
    assert supports["ideal LOD, interior cell"] > 15
    assert error < 1e-10


def check_singular_values(spectra):
    values = spectra["κ = 16"]
    assert [len(sigma) for sigma in values.values()] == [9, 25, 49, 81]
    assert all(sigma[-1] < sigma[-2] / 10 for sigma in values.values()), "well separated"
    gains = -np.diff(np.log10([values[order][-1] for order in (1, 2, 3)]))
    assert gains[1] > 1.5 * gains[0] > 3, "super-exponential decay"


def check_localization(results):
    slod_errors, lod_errors = (np.array(results["κ = 12"][m, 12]) for m in ("slod", "lod"))
    assert (slod_errors < lod_errors * [1 / 5, 1e-2, 1e-4]).all()
    assert (lod_errors[1:] < lod_errors[:-1] / 3).all(), "the baseline converges too"


def check_convergence(orders):
    assert orders[4, "slod", 2] == pytest.approx(2, abs=0.2)
    assert orders[4, "lod", 1] < 1


def check_inclusions(errors):
    assert errors["slod"] < errors["lod", 2] < 0.2
    assert errors["corrected"] < 5e-4


def check_pml(errors):
    plain, corrected, hankel = errors.values()
    assert plain < 2e-2
    # H is too coarse for the source here. Corrected, only the localization error is left.
    assert corrected < min(6.5e-3, plain / 3)
    assert hankel < 1e-2


def check_pollution(errors):
    standard, plain, corrected = (np.array(list(e.values())) for e in errors.values())
    assert (np.diff(standard) > 0).all()
    assert plain.max() == plain[0] < standard[0] / 10
    assert corrected.max() < 5e-4


def check_adaptivity(results):
    error, orders, centres = results
    distance = np.linalg.norm(centres - 0.375, axis=1)
    assert error < adaptivity.TOLERANCE
    assert orders.max() > orders.min() == 2
    assert orders[distance < 0.1].min() > 2
    assert orders[distance > 0.3].max() == 2


def check_periodic_3d(results):
    assert results["results"]["residual after iterating"] < 1e-9
    assert results["results"]["error of SLOD against that"] < 1e-3


def check_marmousi(results):
    assert results["data"].shape == (15, 60)
    assert all(0 < error < 1e-3 for error in results["errors"].values())


def check_scattering(results):
    assert 0 < results["error"] < 1e-3


def check_campaign(outcomes):
    assert len(outcomes) == 6
    assert all(0 < outcome.error < 3e-3 and not outcome.warned for outcome in outcomes)


def check_sweep_campaign(outcomes):
    assert len(outcomes) == 2
    assert all(0 < outcome.silent < 1 and not outcome.warned for outcome in outcomes)


def check_gradient_campaign(outcomes):
    assert len(outcomes) == 2
    assert all(ratio < 1 for outcome in outcomes for ratio in outcome.ratios.values())


def check_eigenmode_campaign(outcomes):
    assert len(outcomes) == 2
    assert all(outcome.found == outcome.exact > 0 and outcome.error < 1e-8 for outcome in outcomes)


#: For each demo, the check of its results and the files that it writes.
EXPECTED = {
    "quickstart": (check_quickstart, ["quickstart.png", "quickstart.vtu"]),
    "slod_from_scratch": (check_slod_from_scratch, []),
    "campaign": (check_campaign, []),
    "sweep_campaign": (check_sweep_campaign, []),
    "gradient_campaign": (check_gradient_campaign, []),
    "eigenmode_campaign": (check_eigenmode_campaign, []),
    "accuracy": (check_accuracy, []),
    "hard_cases": (check_hard_cases, []),
    "bases": (check_bases, ["bases_1d.png", "basis_2d.png", "patches.png"]),
    "singular_values": (check_singular_values, ["singular_values.png"]),
    "localization": (check_localization, ["localization.png"]),
    "convergence": (check_convergence, ["convergence.png"]),
    "inclusions": (check_inclusions, ["inclusions.png", "inclusions.vtu", "inclusions_medium.png"]),
    "pml": (check_pml, ["pml.png", "pml.vtu", "pml_error.png"]),
    "pollution": (check_pollution, ["pollution.png"]),
    "adaptivity": (check_adaptivity, ["adaptivity.png"]),
    "periodic_3d": (check_periodic_3d, ["periodic_3d.png", "periodic_3d.vtu"]),
    "marmousi": (check_marmousi, ["marmousi.png", "marmousi.vtu", "marmousi_survey.png"]),
    "scattering": (check_scattering, ["scattering.png", "scattering.vtu"]),
}


def test_every_demo_is_checked_and_documented():
    scripts = {path.stem for path in DEMOS.glob("[!_]*.py")}
    assert scripts == {*EXPECTED, *APPLICATIONS}
    page = (DEMOS.parent / "docs" / "demos.md").read_text()
    assert [name for name in scripts if f"`{name}.py" not in page] == []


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
    assert result.stdout.count("Relative error against MUMPS") == 1
    assert result.stderr.count("error: cannot use") == 1


def test_quickstart_without_pyvista_writes_the_rest(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "pyvista", None)
    check_quickstart(run("quickstart", tmp_path))
    assert "needs pyvista" in capsys.readouterr().out
    assert [path.name for path in tmp_path.iterdir()] == ["quickstart.vtu"]


@pytest.fixture
def no_renderer(monkeypatch):
    def fail():
        raise RuntimeError("no usable OpenGL")

    monkeypatch.setattr(drawing, "_check_opengl", fail)


@pytest.mark.usefixtures("no_renderer")
def test_quickstart_without_a_renderer_writes_the_rest(tmp_path, capsys):
    check_quickstart(run("quickstart", tmp_path))
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("no usable OpenGL", "slod: ", "estimated error"))
    assert [path.name for path in tmp_path.iterdir()] == ["quickstart.vtu"]


@pytest.mark.usefixtures("no_renderer")
def test_marmousi_with_density_and_attenuation(tmp_path, data_file):
    options = ["--velocity", data_file("marmousi2_500x174_20m.vp"), "--frequency", 3.5]
    options += ["--density", data_file("marmousi2_500x174_20m.rho")]
    lossless, lossy = (run("marmousi", tmp_path, *options, *q) for q in ([], ["--quality", 10]))
    check_marmousi(lossless)
    check_marmousi(lossy)
    assert np.linalg.norm(lossy["data"]) < 0.8 * np.linalg.norm(lossless["data"])


@pytest.mark.slow
@pytest.mark.usefixtures("no_renderer")
def test_scattering_on_the_given_mesh(tmp_path, data_file):
    check_scattering(run("scattering", tmp_path, data_file("cylinder_pml_2d.msh")))
    assert pyvista.read(tmp_path / "scattering.vtu").n_cells == 89_180


@pytest.mark.parametrize(
    ("name", "option", "content", "message"),
    [
        ("marmousi", "--velocity", None, "No such file"),
        ("marmousi", "--velocity", b"short", "has 5 bytes"),
        ("marmousi", "--density", bytes(4 * 500 * 174), "values outside"),
        ("marmousi", "--frequency", None, "invalid positive value"),
        ("scattering", "--", None, "No such file"),
        ("scattering", "--", b"Point(1) = {0, 0, 0};", "not a Gmsh .msh file"),
        (
            "scattering",
            "--",
            b"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n",
            "needs cells with the tags",
        ),
        ("scattering", "--", b"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1", "cannot use"),
        ("quickstart", "--output", b"", "must be a folder"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_bad_input_is_named(name, option, content, message, tmp_path, capsys):
    path = tmp_path / "input.msh"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(SystemExit, match="2"):
        run(name, tmp_path, option, path)
    printed = capsys.readouterr().err
    assert message in printed
    assert str(path) in printed


if __name__ == "__main__":
    assert MPI.COMM_WORLD.size == 2
    warnings.simplefilter("error", slod.AccuracyWarning)
    output = Path(sys.argv[1])
    for demo, (check_results, _) in EXPECTED.items():
        check_results(run(demo, output / demo))
    # Only rank 0 reads the file, and the other must not wait for it.
    with pytest.raises(SystemExit, match="2"):
        run("scattering", output, output / "missing.msh")
