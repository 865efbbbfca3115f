"""The Docker image's scripts, run without an engine in an imitation of the image.

The package here is a toy. `tests/packaging` runs the same scripts on the real one, and
`tests/image` the whole Dockerfile.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pip
import pytest

ROOT = Path(__file__).parents[2]
DOCKERFILE = (ROOT / "docker/Dockerfile").read_text()
PREFIX = "/opt/slod_fenicsx/"

COMPLEX_MODE = (ROOT / "tests/image/stand_in/dolfinx-complex-mode").read_text()

# A demo that writes down how it was run, in a file per rank.
PROBE = """
import argparse, json, os, pathlib
from mpi4py import MPI

parser = argparse.ArgumentParser()
parser.add_argument("--output", type=pathlib.Path)
parser.add_argument("--title")
args = parser.parse_args()
seen = dict(os.environ, title=args.title, ranks=MPI.COMM_WORLD.size)
kept = {key: seen[key] for key in ("title", "ranks", "PETSC_ARCH")}
name = f"{pathlib.Path(__file__).stem}-{MPI.COMM_WORLD.rank}.json"
(args.output / name).write_text(json.dumps(kept))
"""

# A build backend that hands out the wheel lying beside it.
TOY_PROJECT = '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n'
TOY_BACKEND = """
import glob, shutil

def build_wheel(folder, *args, **options):
    (name,) = glob.glob("*.whl")
    shutil.copy(name, folder)
    return name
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
        "HOME": image,
        "PETSC_ARCH": "real",
        "PYTHONPATH": "/usr/local/dolfinx-real:",
        "SLOD_OUTPUT": image / "mounted folder",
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


@pytest.mark.parametrize(
    "name", ["HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR", ".cache"]
)
def test_caches_can_be_written_when_their_usual_place_cannot(image, name):
    # A file where a folder is wanted stops root too, which permissions would not.
    (image / name).touch()
    env = {"XDG_CACHE_HOME": "", "XDG_CONFIG_HOME": "", "MPLCONFIGDIR": "", "TMPDIR": image}
    if name.isupper():
        env[name] = image / name
    script = (
        'mkdir -p "${XDG_CACHE_HOME:-$HOME/.cache}/fenics" '
        '"${MPLCONFIGDIR:-${XDG_CONFIG_HOME:-$HOME/.config}/matplotlib}"'
    )
    result = docker_run(image, "bash", "-c", script, **env)
    assert (result.returncode, result.stderr) == (0, "")


def test_the_current_folder_is_not_on_the_path_of_python(image):
    path = docker_run(image, "printenv", "PYTHONPATH").stdout
    assert path == "/usr/local/dolfinx-complex:/usr/local/dolfinx-real\n"


def test_a_mounted_cache_is_kept(image):
    cache = image / "mounted folder"
    env = {"HOME": image / "absent", "TMPDIR": image, "XDG_CACHE_HOME": cache}
    assert docker_run(image, "printenv", "XDG_CACHE_HOME", **env).stdout == f"{cache}\n"


def test_with_nowhere_to_write_the_cure_is_named(image):
    result = docker_run(image, HOME=image / "absent", TMPDIR=image / "absent")
    assert result.returncode == 1
    assert "--tmpfs /tmp:exec" in result.stderr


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


def write_wheel(folder, name, version, code="", metadata=""):
    """Write a wheel of one module, which knows its version."""
    info = f"{name}-{version}.dist-info"
    head = f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"
    with zipfile.ZipFile(folder / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
        wheel.writestr(f"{name}.py", f"__version__ = '{version}'\n{code}")
        wheel.writestr(f"{info}/METADATA", head + metadata)
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr(f"{info}/RECORD", "")


def install_toy(image, code):
    """Run install.sh with the real pip, on an image with NumPy 1 and an index that has NumPy 2."""
    index, bin_folder = image / "index", image / "env/bin"
    index.mkdir()
    for version in (1, 2):
        write_wheel(index, "numpy", version)
        write_wheel(index, "pyvista", version, metadata=f"Requires-Dist: numpy>={version}\n")
    plot = 'Provides-Extra: plot\nRequires-Dist: pyvista; extra == "plot"\n'
    write_wheel(image, "slod_fenicsx", 1, code, plot)
    (image / "pyproject.toml").write_text(TOY_PROJECT)
    (image / "backend.py").write_text(TOY_BACKEND)
    (image / "slod_fenicsx.py").touch()  # Sources that import, whatever was installed.

    subprocess.run([sys.executable, "-m", "venv", "--without-pip", image / "env"], check=True)
    (packages,) = image.glob("env/lib/python*/site-packages")
    (packages / "pip").symlink_to(Path(pip.__file__).parent)
    shutil.unpack_archive(index / "numpy-1-py3-none-any.whl", packages, "zip")
    path = os.pathsep.join([str(bin_folder), str(image / "bin"), os.environ["PATH"]])
    env = {"PATH": path, "PIP_NO_INDEX": "1", "PIP_FIND_LINKS": index}
    return run(image, image / "docker/install.sh", **env)


def test_install_brings_the_plot_extra_keeps_numpy_and_lets_any_user_read_the_demos(image):
    demo = image / "demos/quickstart.py"
    demo.chmod(0o600)
    result = install_toy(image, "import os; assert os.environ['PETSC_ARCH'] == 'complex'")
    assert result.returncode == 0, result.stderr
    installed = {path.stem for path in image.glob("env/lib/*/site-packages/*.dist-info")}
    assert installed == {"numpy-1", "pyvista-1", "slod_fenicsx-1"}
    assert demo.stat().st_mode & 0o004


def test_install_fails_if_the_installed_package_does_not_import(image):
    result = install_toy(image, "raise ImportError('not built')")
    assert result.returncode == 1
    assert "ImportError: not built" in result.stderr


def test_the_scripts_that_the_dockerfile_runs_are_executable_and_in_the_build_context():
    kept = re.findall(r"^!(.+)$", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    scripts = re.findall(rf"{PREFIX}(\S+\.sh)", DOCKERFILE)
    assert len(scripts) == 3
    for script in scripts:
        assert os.access(ROOT / script, os.X_OK)
        assert Path(script).parts[0] in kept
    needed = {"pyproject.toml", "setup.py", "README.md", "LICENSE", "slod_fenicsx", "demos"}
    assert needed <= set(kept)


def test_the_base_image_is_the_dolfinx_release_that_the_tests_run_on():
    pins = (ROOT / "constraints.txt").read_text()
    release = re.search(r"dolfinx-solver-complex==(\d+\.\d+\.\d+)", pins)[1]
    assert f"\nFROM dolfinx/dolfinx:v{release}\n" in DOCKERFILE
