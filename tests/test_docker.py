"""The Docker image's scripts, run without an engine in an imitation of the image."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
DOCKERFILE = (ROOT / "docker/Dockerfile").read_text()
PREFIX = "/opt/slod_fenicsx/"

# Like the official image's switch, this extends a variable that may be unset.
COMPLEX_MODE = "export PETSC_ARCH=complex CMAKE_PREFIX_PATH=/complex:$CMAKE_PREFIX_PATH\n"

# A demo that writes down how it was run, in a file per rank.
PROBE = """
import argparse, json, os, pathlib
from mpi4py import MPI

parser = argparse.ArgumentParser()
parser.add_argument("--output", type=pathlib.Path)
parser.add_argument("--title")
args = parser.parse_args()
seen = dict(os.environ, title=args.title, ranks=MPI.COMM_WORLD.size)
kept = {key: seen[key] for key in ("title", "ranks", "PETSC_ARCH", "HOME")}
name = f"{pathlib.Path(__file__).stem}-{MPI.COMM_WORLD.rank}.json"
(args.output / name).write_text(json.dumps(kept))
"""


def instruction(name):
    """The arguments of an instruction of the Dockerfile that is in JSON form."""
    return json.loads(re.search(rf"^{name} (.*)$", DOCKERFILE, re.MULTILINE)[1])


@pytest.fixture
def image(tmp_path):
    """The image's copy of the checkout, with probes for demos and a mounted folder."""
    shutil.copytree(ROOT / "docker", tmp_path / "docker")
    for folder in ("bin", "demos", "mounted folder"):
        (tmp_path / folder).mkdir()
    (tmp_path / "bin/dolfinx-complex-mode").write_text(COMPLEX_MODE)
    for demo in ("quickstart", "other"):
        (tmp_path / f"demos/{demo}.py").write_text(PROBE)
    return tmp_path


def run(image, *command, **env):
    path = [str(image / "bin"), str(Path(sys.executable).parent), os.environ["PATH"]]
    defaults = {
        "PATH": os.pathsep.join(path),
        "PETSC_ARCH": "real",
        "SLOD_OUTPUT": image / "mounted folder",
        "NUMBA_CACHE_DIR": image / "cache",
    }
    env = {**os.environ, **defaults, **env}
    return subprocess.run(command, env=env, cwd=image, capture_output=True, text=True, timeout=120)


def docker_run(image, *args, **env):
    """Do what `docker run IMAGE ARGS` does."""
    (entrypoint,) = instruction("ENTRYPOINT")
    return run(image, image / entrypoint.removeprefix(PREFIX), *(args or instruction("CMD")), **env)


def written(image):
    return {path.stem: json.loads(path.read_text()) for path in image.glob("mounted folder/*")}


def test_default_command_runs_the_main_demo_in_complex_mode_into_the_mounted_folder(image):
    result = docker_run(image)
    assert result.returncode == 0, result.stderr
    assert list(written(image)) == ["quickstart-0"]
    assert written(image)["quickstart-0"]["PETSC_ARCH"] == "complex"


@pytest.mark.parametrize("name", ["other", "other.py"])
def test_any_demo_runs_under_mpirun_with_its_options(image, name):
    result = docker_run(image, "-n", "2", name, "--title", "two words")
    assert result.returncode == 0, result.stderr
    seen = {key: (value["ranks"], value["title"]) for key, value in written(image).items()}
    assert seen == {"other-0": (2, "two words"), "other-1": (2, "two words")}


def test_other_commands_run_in_complex_mode_and_keep_their_status(image):
    result = docker_run(image, "bash", "-c", "echo $PETSC_ARCH; exit 7")
    assert (result.returncode, result.stdout) == (7, "complex\n")


def test_a_user_without_a_home_is_given_one(image):
    docker_run(image, HOME=image / "absent", TMPDIR=image)
    assert Path(written(image)["quickstart-0"]["HOME"]).is_dir()


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["quickstrat"], "'quickstrat' is neither a demo nor a command"),
        (["-n", "0", "other"], "positive number of ranks"),
        (["-n", "other"], "positive number of ranks"),
        (["-n"], "positive number of ranks"),
    ],
)
def test_bad_arguments_are_refused_with_the_list_of_demos(image, args, message):
    result = docker_run(image, *args)
    assert result.returncode == 2
    assert message in result.stderr
    assert result.stderr.endswith("  other\n  quickstart\n")


def test_install_keeps_numpy_and_warms_a_cache_that_any_user_can_write(image):
    python = image / "bin/python3"
    python.write_text(
        "#!/usr/bin/env bash\n"
        f'[[ $1 == -c ]] && exec {shlex.quote(sys.executable)} "$@"\n'
        'echo "$PETSC_ARCH $*"\n'
    )
    python.chmod(0o755)
    result = run(image, image / "docker/install.sh")
    assert result.returncode == 0, result.stderr
    assert result.stdout.splitlines() == [
        f"complex -m pip install --no-cache-dir .[plot] numpy=={np.__version__}",
        "complex scripts/warm_up.py",
    ]
    assert (image / "cache").stat().st_mode & 0o777 == 0o777


def test_the_scripts_that_the_dockerfile_runs_are_executable_and_in_the_build_context():
    kept = re.findall(r"^!(.+)$", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    scripts = re.findall(rf"{PREFIX}(\S+\.sh)", DOCKERFILE)
    assert len(scripts) == 3
    for script in scripts:
        assert os.access(ROOT / script, os.X_OK)
        assert Path(script).parts[0] in kept
    assert {"pyproject.toml", "README.md", "LICENSE", "slod_fenicsx", "demos"} <= set(kept)


def test_the_base_image_is_the_dolfinx_release_that_the_tests_run_on():
    pins = (ROOT / "constraints.txt").read_text()
    release = re.search(r"dolfinx-solver-complex==(\d+\.\d+\.\d+)", pins)[1]
    assert f"\nFROM dolfinx/dolfinx:v{release}\n" in DOCKERFILE
