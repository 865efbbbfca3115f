"""The set-up scripts, on imitation machines whose PATH holds only what a test puts there."""

import shutil
import subprocess
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
PROJECT = PYPROJECT["project"]
BUILD_TOOLS = PYPROJECT["build-system"]["requires"]
LIBRARIES = (
    "libGL.so.1 libGLU.so.1 libOSMesa.so.8 libXcursor.so.1 libXft.so.2 libXinerama.so.1 "
    "libgomp.so.1"
)

# Passes for a suitable Python, and records its calls. Its environments hold copies of itself,
# and its compiled modules are copies of their sources.
RECORDING_PYTHON = """
case "$1 $2" in
"-c "*) echo "$0"; exit ;;
"-m venv") mkdir -p "$3/bin"; cp "$0" "$3/bin/python"; cp "$0" "$3/bin/pip"; : >"$3/pyvenv.cfg" ;;
esac
echo "python $*" >>"$CALLS"
[[ $2 != pip || -z $PIP_STATUS ]] || exit "$PIP_STATUS"
if [[ $* == *--editable* || $* == *build_ext* ]]; then
    [[ -z $BUILD_STATUS ]] || exit "$BUILD_STATUS"
    for source in slod_fenicsx/*/_[!_]*.py; do cp "$source" "${source%.py}.so"; done
fi
"""


@dataclass(frozen=True)
class Machine:
    """A folder with a PATH (`bin`), a home and a checkout of its own."""

    root: Path

    @property
    def package(self):
        return self.root / "checkout/slod_fenicsx/fine"

    def provide(self, name, body):
        path = self.root / "bin" / name
        path.write_text(f"#!/usr/bin/env bash\n{body}\n")
        path.chmod(0o755)

    def run(self, script, *args, checkout="checkout", **env):
        """Run a script, and return its result and the calls that it made."""
        calls = self.root / "calls"
        calls.write_text("")
        env |= {"PATH": self.root / "bin", "HOME": self.root, "CALLS": calls}
        command = [self.root / checkout / "scripts" / script, *args]
        result = subprocess.run(command, env=env, capture_output=True, text=True, timeout=60)
        return result, calls.read_text()


@pytest.fixture
def machine(tmp_path):
    """A machine with a compiler and all libraries, but no Python; the user is not root."""
    (tmp_path / "bin").mkdir()
    for tool in ("bash", "cat", "cksum", "cp", "dirname", "find", "mkdir", "rm", "sort"):
        (tmp_path / "bin" / tool).symlink_to(shutil.which(tool))
    shutil.copytree(ROOT / "scripts", tmp_path / "checkout" / "scripts")
    for name in ("pyproject.toml", "constraints.txt", "setup.py"):
        shutil.copy(ROOT / name, tmp_path / "checkout")
    machine = Machine(tmp_path)
    machine.package.mkdir(parents=True)
    for name in ("__init__.py", "_one.py", "_one.pxd", "_two.py", "plain.py"):
        (machine.package / name).write_text(f"# {name}\n")
    machine.provide("cc", "")
    machine.provide("id", "echo 1000")
    machine.provide("ldconfig", f"echo {LIBRARIES}")
    machine.provide("apt-get", 'echo "apt-get $*" >>"$CALLS"; exit "${APT_STATUS:-0}"')
    return machine


@pytest.fixture
def ready(machine):
    """A machine with all that the set-up needs."""
    machine.provide("python3", RECORDING_PYTHON)
    return machine


def provide_old_python(machine):
    """Put a real interpreter on PATH that gives its version as 3.11."""
    script = "import sys, ensurepip, venv; sys.version_info = (3, 11, 7); exec(sys.argv[1])"
    machine.provide("python3", f'exec "{sys.executable}" -c "{script}" "$2"')


def test_python_is_found_on_path_past_unsuitable_ones(machine):
    provide_old_python(machine)
    machine.provide("python3.12", "echo 'pyenv: python3.12: command not found' >&2; exit 127")
    machine.provide("python3.13", f'exec "{sys.executable}" "$@"')
    result, _ = machine.run("find_python.sh")
    assert (result.returncode, result.stdout, result.stderr) == (0, f"{sys.executable}\n", "")


def test_python_is_found_through_pyenv(machine):
    provide_old_python(machine)
    python = machine.root / "elsewhere/versions/3.12.1/bin/python3"
    python.parent.mkdir(parents=True)
    python.symlink_to(Path(sys.executable).resolve())
    machine.provide("pyenv", f'echo "{machine.root}/elsewhere"')
    result, _ = machine.run("find_python.sh")
    assert result.stdout == f"{python}\n"


def test_without_a_recent_python_setup_says_what_to_install(machine):
    provide_old_python(machine)
    result, _ = machine.run("setup.sh")
    assert result.returncode == 1
    assert "pyenv install 3.12" in result.stderr
    assert not (machine.root / "checkout/.venv").exists()


def test_an_unsuitable_choice_of_python_is_not_overruled(ready):
    result, _ = ready.run("find_python.sh", PYTHON="python2")
    assert result.returncode == 1
    assert "PYTHON=python2" in result.stderr


def test_without_a_compiler_setup_stops_before_installing(ready):
    (ready.root / "bin/cc").unlink()
    result, calls = ready.run("setup.sh")
    assert (result.returncode, calls) == (1, "")
    assert "C compiler" in result.stderr


def test_setup_installs_the_pins_and_builds_with_pinned_tools_once(ready):
    result, calls = ready.run("setup.sh")
    assert result.returncode == 0, result.stderr
    create, tools, install = calls.splitlines()
    assert create == "python -m venv .venv"
    names = tools.partition("--constraint constraints.txt")[2].split()
    assert set(names) == {Requirement(tool).name for tool in BUILD_TOOLS}
    assert "--constraint constraints.txt --no-build-isolation" in install
    extras = Requirement(install.split()[-1].replace(".", "package")).extras
    assert extras == set(PROJECT["optional-dependencies"]) - {"bench", "torch"}

    result, calls = ready.run("setup.sh")
    assert (result.returncode, result.stdout, calls) == (0, "", "")


@pytest.mark.parametrize(
    "change",
    [
        "echo edit >>_one.py",
        "echo edit >>_one.py && touch -t 200001010000 _one.py",
        "echo edit >>_one.pxd",
        "echo edit >>../../setup.py",
        "echo new >_three.py",
        "mv _two.py _three.py",
        "rm _two.py",
        "rm _one.so",
        "echo damage >_one.so",
    ],
)
def test_stale_modules_are_rebuilt_once_and_nothing_is_installed(ready, change):
    ready.run("setup.sh")
    subprocess.run(change, shell=True, cwd=ready.package, check=True)
    result, calls = ready.run("setup.sh")
    assert result.returncode == 0, result.stderr
    (build,) = calls.splitlines()
    assert "build_ext --inplace" in build
    built, sources = (
        {path.stem: path.read_text() for path in ready.package.glob(pattern)}
        for pattern in ("*.so", "_[!_]*.py")
    )
    assert built == sources
    assert ready.run("setup.sh")[1] == ""


def test_nothing_is_rebuilt_for_plain_modules_or_new_dates(ready):
    ready.run("setup.sh")
    for name in ("plain.py", "__init__.py"):
        (ready.package / name).write_text("edit")
    (ready.package / "_one.py").touch()
    result, calls = ready.run("setup.sh")
    assert (result.returncode, calls) == (0, "")


def test_a_failed_build_leaves_no_stale_module_and_is_tried_again(ready):
    ready.run("setup.sh")
    (ready.package / "_one.py").write_text("edit")
    assert ready.run("setup.sh", BUILD_STATUS="1")[0].returncode == 1
    assert not (ready.package / "_one.so").exists()
    assert "build_ext" in ready.run("setup.sh")[1]


def test_changed_pins_are_installed_into_the_same_environment(ready):
    ready.run("setup.sh")
    (ready.root / "checkout/constraints.txt").write_text("numpy==2.0.0\n")
    _, calls = ready.run("setup.sh")
    assert "pip install" in calls
    assert "-m venv" not in calls


def test_a_failed_installation_is_tried_again(ready):
    assert ready.run("setup.sh", PIP_STATUS="1")[0].returncode == 1
    assert "pip install" in ready.run("setup.sh")[1]


def test_a_moved_checkout_gets_a_new_environment(ready):
    ready.run("setup.sh")
    (ready.root / "checkout").rename(ready.root / "new place")
    result, calls = ready.run("setup.sh", checkout="new place")
    assert result.returncode == 0, result.stderr
    assert "-m venv" in calls


def test_an_extra_is_added_on_request(ready):
    ready.run("setup.sh")
    assert ",torch]" in ready.run("setup.sh", "torch")[1]
    assert ready.run("setup.sh", "torch")[1] == ready.run("setup.sh")[1] == ""


def test_root_gets_just_the_missing_libraries(machine):
    machine.provide("id", "echo 0")
    assert machine.run("system_libraries.sh")[1] == ""

    machine.provide("ldconfig", f"echo {LIBRARIES.replace('libGLU.so.1', '')}")
    result, calls = machine.run("system_libraries.sh")
    assert result.returncode == 0
    assert calls.endswith("install -y --no-install-recommends libglu1-mesa\n")
    assert machine.run("system_libraries.sh", APT_STATUS="100")[0].returncode == 1


def test_other_users_are_told_which_libraries_to_install_and_setup_goes_on(ready):
    ready.provide("ldconfig", f"echo {LIBRARIES.replace('libOSMesa.so.8', '')}")
    result, calls = ready.run("setup.sh")
    assert result.returncode == 0
    assert "sudo apt-get install libosmesa6\n" in result.stderr
    assert "pip install" in calls
    assert "apt-get" not in calls


def test_every_requirement_is_pinned_within_its_bounds():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pairs = (line.split("==") for line in lines if not line.startswith("#"))
    pins = {canonicalize_name(name): version for name, version in pairs}
    for group in (BUILD_TOOLS, PROJECT["dependencies"], *PROJECT["optional-dependencies"].values()):
        for requirement in map(Requirement, group):
            assert pins[canonicalize_name(requirement.name)] in requirement.specifier


def test_no_part_of_dolfinx_is_a_hard_dependency():
    names = " ".join(PROJECT["dependencies"]).lower()
    parts = ("dolfinx", "fenics", "mpi", "petsc", "slepc", "ufl", "basix")
    assert [part for part in parts if part in names] == []
