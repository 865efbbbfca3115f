"""Install the package as users do, into new environments outside the checkout.

These checks are slow and need a package index: run them with `make test-packaging`. The wheel and
the sdist are built from the working tree, whereas the git route installs the last commit.
"""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import tomllib
import zipfile
from dataclasses import dataclass
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
#: The README's example may compile this many forms, its own included.
MAX_FORMS = 4


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, timeout=900, **options)
    assert result.returncode == 0, f"{command}\n{result.stdout}\n{result.stderr}"
    return result.stdout


@dataclass(frozen=True)
class Environment:
    """A virtual environment in `home/env`, whose commands run in `home`."""

    home: Path

    @property
    def interpreter(self):
        return self.home / "env/bin/python"

    @property
    def site_packages(self):
        return next(self.home.glob("env/lib/python*/site-packages"))

    def write_pins(self, free=()):
        """Pin all versions, but leave pip free to replace what is already there."""
        present = [path.name.split("-")[0] for path in self.site_packages.glob("*.dist-info")]
        free = {canonicalize_name(name) for name in (*free, *present)}
        lines = (ROOT / "constraints.txt").read_text().splitlines()
        pins = [line for line in lines if canonicalize_name(line.split("==")[0]) not in free]
        (self.home / "pins.txt").write_text("\n".join(pins))
        return self.home / "pins.txt"

    def install(self, *requirements):
        """Install with pinned versions, except where a requirement names its own."""
        pins = self.write_pins(text.split("==")[0] for text in requirements if "==" in text)
        pip = (sys.executable, "-m", "pip", "--python", self.interpreter)
        self.run(*pip, "install", "--no-compile", "--constraint", pins, *requirements)

    def run(self, *command, **variables):
        env = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        env["PATH"] = os.pathsep.join([str(self.interpreter.parent), env["PATH"]])
        env = {key: value for key, value in (env | variables).items() if value is not None}
        return run(*command, cwd=self.home, env=env)

    def run_as_newcomer(self, *command):
        """Run with the home `home/user`, so that forms compiled elsewhere hide nothing."""
        (self.home / "user").mkdir(exist_ok=True)
        unset = dict.fromkeys(["XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR"])
        places = {"HOME": self.home / "user", "TMPDIR": self.home / "tmp"}
        places["TMPDIR"].mkdir(exist_ok=True)
        return self.run(*command, PYTHONDONTWRITEBYTECODE="1", **places, **unset)

    def import_error(self, code):
        """The message of the ImportError that a line of code raises; empty if there is none."""
        script = f"try:\n    {code}\nexcept ImportError as error:\n    print(error)"
        return self.run(self.interpreter, "-c", script)

    def files(self, folder="env"):
        """The identity of every file: replacing one changes it, even by an equal one."""
        stats = {path: path.stat() for path in (self.home / folder).rglob("*") if path.is_file()}
        return {path: (stat.st_ino, stat.st_mtime_ns) for path, stat in stats.items()}

    def changes_since(self, before):
        return [path for path, now in self.files(".").items() if before.get(path) != now]

    def run_readme_example(self):
        """Run the example twice. The first run writes a few forms, and the second nothing."""
        example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
        # These environments lack the extra for pictures.
        example = re.sub(r"^slod\.plot_field.*", "", example, flags=re.MULTILINE)
        (self.home / "example.py").write_text(
            f"{example}\nimport sys\nprint(sys.modules['slod_fenicsx'].__file__)\n"
        )
        before = self.files(".")
        package = Path(self.run_as_newcomer(self.interpreter, "example.py").splitlines()[-1]).parent
        assert package == self.site_packages / "slod_fenicsx"
        assert (package / "py.typed").is_file()

        written = self.changes_since(before)
        assert {path.parent for path in written} == {self.home / "user/.cache/fenics"}
        assert len([path for path in written if path.suffix == ".so"]) <= MAX_FORMS
        before = self.files(".")
        self.run_as_newcomer(self.interpreter, "example.py")
        assert self.changes_since(before) == []


def copy_checkout(target, keep=lambda name: True):
    """Copy the working tree without what git ignores, such as stale build products."""
    listing = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in listing.split("\0"):
        if (ROOT / name).is_file() and keep(name):
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, target / name)


def oldest_dependencies():
    """The first release of each dependency that pyproject.toml allows."""
    for requirement in map(Requirement, PROJECT["dependencies"]):
        (bound,) = requirement.specifier
        yield f"{requirement.name}=={bound.version}"


@pytest.fixture
def environment(tmp_path):
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "env")
    yield Environment(tmp_path)
    shutil.rmtree(tmp_path / "env")  # pytest keeps its folders, and this one is large


@pytest.fixture(scope="session")
def dist(tmp_path_factory):
    """The sdist, and the wheel built from it with the newest Cython and SciPy."""
    source = tmp_path_factory.mktemp("source")
    copy_checkout(source)
    run(sys.executable, "-m", "build", cwd=source)
    return {"wheel": next(source.glob("dist/*.whl")), "sdist": next(source.glob("dist/*.tar.gz"))}


def test_archives_hold_the_whole_package_and_its_licence(dist):
    def names(pattern):
        return {path.relative_to(ROOT).as_posix() for path in ROOT.glob(f"slod_fenicsx/{pattern}")}

    sources = names("**/*.py") | names("**/*.pxd") | {"slod_fenicsx/py.typed"}
    suffix = sysconfig.get_config_var("EXT_SUFFIX")
    compiled = {name.removesuffix(".py") + suffix for name in names("**/_[!_]*.py")}
    assert compiled
    with zipfile.ZipFile(dist["wheel"]) as wheel:
        files = {name for name in wheel.namelist() if not name.endswith("/")}
        assert {name for name in files if ".dist-info/" not in name} == sources | compiled
        assert any(name.endswith("/LICENSE") for name in files)
    with tarfile.open(dist["sdist"]) as sdist:
        files = {name.partition("/")[2] for name in sdist.getnames()}
        assert sources | {"LICENSE", "setup.py"} <= files
        assert [name for name in files if name.endswith((".c", ".so"))] == []


def test_git_url_installs_with_the_dolfinx_extra(environment):
    # Older versions of pip refuse `name @ git+file:///path`, for its lack of a host.
    url = "git+" + ROOT.as_uri().replace("file://", "file://localhost", 1)
    environment.install(f"slod_fenicsx[dolfinx] @ {url}")
    environment.run_readme_example()

    for module, extra in [("pyvista", "plot"), ("matplotlib", "plot"), ("gmsh", "gmsh")]:
        code = f"from slod_fenicsx.support.errors import require; require({module!r}, {extra!r})"
        assert f"[{extra}]" in environment.import_error(code)


@pytest.mark.parametrize(
    ("archive", "present"),
    [("wheel", list(oldest_dependencies())), ("sdist", [])],
    ids=["wheel-oldest", "sdist-pinned"],
)
def test_install_beside_an_existing_dolfinx_replaces_nothing(environment, dist, archive, present):
    """With the oldest SciPy this also shows that it exports the BLAS that the wheel calls."""
    environment.install("dolfinx-solver-complex", *present)
    before = environment.files()
    assert environment.site_packages / "dolfinx/__init__.py" in before

    environment.install(dist[archive].as_uri())
    assert before.items() <= environment.files().items()
    environment.run_readme_example()


def test_plain_install_brings_no_dolfinx_and_the_import_says_how_to_get_it(environment, dist):
    environment.install(dist["wheel"].as_uri())
    for module in ("dolfinx", "mpi4py", "petsc4py", "ufl", "basix"):
        assert not (environment.site_packages / module).exists()
    assert "[dolfinx]" in environment.import_error("import slod_fenicsx")


def test_the_image_scripts_build_the_package_and_run_a_demo_with_a_read_only_home(environment):
    """The environment stands for the base image, and holds only what .dockerignore lets in."""
    home, checkout = environment.home, environment.home / "opt"
    kept = re.findall(r"^!(.+)$", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    copy_checkout(checkout, lambda name: name.split("/")[0] in kept)
    environment.install("dolfinx-solver-complex", "pip")
    shutil.copy(ROOT / "tests/image/stand_in/dolfinx-complex-mode", home / "env/bin")
    before = environment.files()

    environment.run(checkout / "docker/install.sh", PIP_CONSTRAINT=environment.write_pins())
    assert before.items() <= environment.files().items()

    (home / "user").mkdir(mode=0o555)
    # Without its capabilities, root obeys permissions like any other user.
    user = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] if os.geteuid() == 0 else []
    before = environment.files()
    entrypoint = checkout / "docker/entrypoint.sh"
    environment.run_as_newcomer(*user, entrypoint, "-n", "2", "quickstart", "--small")
    assert (home / "output/quickstart.png").stat().st_size > 0
    assert list(home.glob("tmp/*/.cache/fenics/*.so"))
    assert list((home / "user").iterdir()) == []
    assert environment.files() == before
