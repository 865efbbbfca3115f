"""A basis that is stored under one DOLFINx opens under another.

`make test-conda` names the Python of the other one in OTHER_PYTHON, which runs this file.
"""

import os
import subprocess
import sys
from pathlib import Path

from fixtures import cases

import dolfinx
import pytest
from checks import error, medium, noise, ripples, triangles, with_flow

import slod_fenicsx as slod
from tests.slod.test_vector import dielectric, solid


def in_a_pml():
    case = medium(cases.unit_box(48), 12, ripples)
    a = slod.helmholtz_form(case.V, case.kappa, A=case.A, pml=slod.PML(1 / 6))
    return cases.Case(case.V, a, case.kappa, case.A, bcs=[slod.dirichlet_bc(case.V)])


PROBLEMS = {
    "flow": lambda: with_flow(medium(cases.unit_box(48), 12, ripples)),
    "pml": in_a_pml,
    "solid": lambda: solid(triangles(32), 10.0, degree=2),
    "dielectric": lambda: dielectric(triangles(32), degree=2),
}


def save_all(folder):
    folder.mkdir()
    for name, make in PROBLEMS.items():
        make().slod_solver(1 / 16).save(folder / f"{name}.npz")


def check_all(folder):
    for name, make in PROBLEMS.items():
        case = make()
        solver = slod.Solver.load(folder / f"{name}.npz", case.a, case.bcs)
        assert solver.report.patches == "tiles"
        assert error(case, solver, noise(case.V)) < 3e-3
        # Only Nédélec functions depend on how DOLFINx numbers the mesh.
        assert name == "dielectric" or solver.report.patches_solved == 0


@pytest.mark.skipif("OTHER_PYTHON" not in os.environ, reason="`make test-conda` runs this.")
def test_each_opens_the_files_of_the_other(tmp_path):
    save_all(tmp_path / "ours")
    python = Path(os.environ["OTHER_PYTHON"])
    env = os.environ | {"PATH": os.pathsep.join([str(python.parent), os.defpath])}
    tests = Path(__file__).parents[1]
    # The folder above the tests would hide the other Python's own build of the package.
    (tmp_path / "tests").symlink_to(tests)
    env["PYTHONPATH"] = os.pathsep.join([str(tests), str(tmp_path)])
    command = [python, __file__, tmp_path]
    result = subprocess.run(command, env=env, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stderr
    assert result.stdout.split()[-1] != dolfinx.__version__
    check_all(tmp_path / "theirs")


if __name__ == "__main__":
    check_all(Path(sys.argv[1]) / "ours")
    save_all(Path(sys.argv[1]) / "theirs")
    print(dolfinx.__version__)
