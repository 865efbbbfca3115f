"""Install the package as users do, into new environments outside the checkout.

These checks are slow and need a package index: run them with `make test-packaging`. The wheel and
the sdist are built from the working tree, whereas the git route installs the last commit.
"""

import os
import re
import shutil
import subprocess
import sys
import tarfile
import zipfile
from dataclasses import dataclass
from pathlib import Path

import pytest
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]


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

    def install(self, requirement):
        """Install with pinned versions, but leave pip free to replace what is already there."""
        present = {
            canonicalize_name(path.name.split("-")[0])
            for path in self.site_packages.glob("*.dist-info")
        }
        lines = (ROOT / "constraints.txt").read_text().splitlines()
        pins = [line for line in lines if canonicalize_name(line.split("==")[0]) not in present]
        (self.home / "pins.txt").write_text("\n".join(pins))
        pip = (sys.executable, "-m", "pip", "--python", self.interpreter)
        self.run(*pip, "install", "--no-compile", "--constraint", "pins.txt", requirement)

    def run(self, *command):
        env = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        env["PATH"] = f"{self.interpreter.parent}{os.pathsep}{env['PATH']}"
        # Forms that were compiled elsewhere must not hide a broken compilation here.
        env["XDG_CACHE_HOME"] = str(self.home / "cache")
        return run(*command, cwd=self.home, env=env)

    def import_error(self, code):
        """The message of the ImportError that a line of code raises; empty if there is none."""
        script = f"try:\n    {code}\nexcept ImportError as error:\n    print(error)"
        return self.run(self.interpreter, "-c", script)

    def files(self):
        """The identity of every installed file: replacing one changes it, even by an equal one."""
        stats = {path: path.stat() for path in self.home.glob("env/**/*") if path.is_file()}
        return {path: (stat.st_ino, stat.st_mtime_ns) for path, stat in stats.items()}

    def run_readme_example(self):
        example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
        (self.home / "example.py").write_text(
            f"{example}\nimport sys\nprint(sys.modules['slod_fenicsx'].__file__)\n"
        )
        package = Path(self.run(self.interpreter, "example.py").splitlines()[-1]).parent
        assert package == self.site_packages / "slod_fenicsx"
        assert (package / "py.typed").is_file()


@pytest.fixture
def environment(tmp_path):
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "env")
    yield Environment(tmp_path)
    shutil.rmtree(tmp_path / "env")  # pytest keeps its folders, and this one is large


@pytest.fixture(scope="session")
def dist(tmp_path_factory):
    """The sdist and the wheel built from it, from a copy that holds no stale build products."""
    source = tmp_path_factory.mktemp("source")
    listing = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in listing.split("\0"):
        if (ROOT / name).is_file():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, source / name)
    run(sys.executable, "-m", "build", cwd=source)
    return {"wheel": next(source.glob("dist/*.whl")), "sdist": next(source.glob("dist/*.tar.gz"))}


@pytest.fixture
def url(request, dist):
    """Where pip finds the package on the route that the test asks for."""
    if request.param == "git":
        # Older versions of pip refuse `name @ git+file:///path`, for its lack of a host.
        return "git+" + ROOT.as_uri().replace("file://", "file://localhost", 1)
    return dist[request.param].as_uri()


def test_archives_hold_the_whole_package_and_its_licence(dist):
    modules = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("slod_fenicsx/**/*.py")}
    package = modules | {"slod_fenicsx/py.typed"}
    with zipfile.ZipFile(dist["wheel"]) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == package
        assert any(name.endswith("/LICENSE") for name in wheel.namelist())
    with tarfile.open(dist["sdist"]) as sdist:
        assert package | {"LICENSE"} <= {name.partition("/")[2] for name in sdist.getnames()}


@pytest.mark.parametrize("url", ["wheel", "git"], indirect=True)
def test_install_with_the_dolfinx_extra(environment, url):
    environment.install(f"slod_fenicsx[dolfinx] @ {url}")
    environment.run_readme_example()

    for module, extra in [("pyvista", "plot"), ("matplotlib", "plot"), ("gmsh", "gmsh")]:
        code = f"from slod_fenicsx.support.errors import require; require({module!r}, {extra!r})"
        assert f"[{extra}]" in environment.import_error(code)


@pytest.mark.parametrize("url", ["wheel", "sdist"], indirect=True)
def test_install_beside_an_existing_dolfinx_replaces_nothing(environment, url):
    environment.install("dolfinx-solver-complex")
    before = environment.files()
    assert environment.site_packages / "dolfinx/__init__.py" in before

    environment.install(f"slod_fenicsx @ {url}")
    after = environment.files()
    assert [path for path in before if after.get(path) != before[path]] == []
    environment.run_readme_example()


def test_plain_install_brings_no_dolfinx_and_the_import_says_how_to_get_it(environment, dist):
    environment.install(dist["wheel"])
    for module in ("dolfinx", "mpi4py", "petsc4py", "ufl", "basix"):
        assert not (environment.site_packages / module).exists()
    assert "[dolfinx]" in environment.import_error("import slod_fenicsx")
