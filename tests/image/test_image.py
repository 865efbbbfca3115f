"""Build the real Dockerfile without an engine, on a stand-in for its base image, and run it.

This needs root, buildah, debootstrap and the package indexes: run it with `make test-image`.
"""

import json
import os
import re
import shutil
import ssl
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
#: This Debian has a Python that the DOLFINx wheel supports.
SUITE = "trixie"
#: What the official image has too.
PACKAGES = "ca-certificates,gcc,libc6-dev,python3-dev,python3-venv"
#: No account in the image has this number.
STRANGER = 54321


def run(*command):
    result = subprocess.run(command, capture_output=True, text=True, timeout=3000)
    assert result.returncode == 0, f"{command}\n{result.stdout}\n{result.stderr}"
    return result.stdout


class Image:
    """The image, in a storage of its own."""

    def __init__(self, folder):
        self._storage = ("--root", folder / "storage", "--runroot", folder / "run")
        context = folder / "context"
        shutil.copytree(Path(__file__).with_name("stand_in"), context)
        run("debootstrap", "--variant=minbase", f"--include={PACKAGES}", SUITE, context / "root")
        shutil.copy(ROOT / "constraints.txt", context)
        # pip must trust what this machine does, in case its index lies behind a proxy.
        shutil.copy(ssl.get_default_verify_paths().cafile, context / "certificates.crt")
        self._build("stand_in", context)
        dockerfile = ROOT / "docker/Dockerfile"
        self._build("slod_fenicsx", "--from", "localhost/stand_in", "--file", dockerfile, ROOT)
        self._container = self._buildah("from", "--pull-never", "localhost/slod_fenicsx").strip()
        self._config = json.loads(self._buildah("inspect", self._container))["OCIv1"]["config"]

    def _buildah(self, *arguments):
        return run("buildah", "--storage-driver", "vfs", *self._storage, *arguments)

    def _build(self, name, *arguments):
        self._buildah("build", "--isolation", "chroot", "--pull-never", "--tag", name, *arguments)

    def run(self, mounted, *arguments, user=0):
        """Do what `docker run --user USER -v MOUNTED:/output IMAGE ARGUMENTS` does."""
        options = ("--user", f"{user}:{user}", "--volume", f"{mounted}:/output")
        command = (*self._config["Entrypoint"], *(arguments or self._config["Cmd"]))
        return self._buildah("run", "--isolation", "chroot", *options, self._container, *command)


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    missing = [tool for tool in ("buildah", "debootstrap") if not shutil.which(tool)]
    if missing or os.geteuid() != 0:
        pytest.fail("Run this as root, after `apt-get install buildah debootstrap`.", pytrace=False)
    folder = tmp_path_factory.mktemp("image")
    try:
        yield Image(folder)
    finally:
        shutil.rmtree(folder)  # pytest keeps its folders, and this one is large


def test_the_default_demo(image, tmp_path):
    image.run(tmp_path)
    assert (tmp_path / "quickstart.png").stat().st_size > 0


def test_a_demo_on_two_ranks_in_a_mounted_checkout(image, tmp_path):
    (tmp_path / "slod_fenicsx").mkdir()
    (tmp_path / "slod_fenicsx/__init__.py").write_text("raise ImportError('unbuilt sources')")
    assert "2 ranks" in image.run(tmp_path, "-n", "2", "quickstart", "--small")
    assert (tmp_path / "quickstart.png").stat().st_size > 0


def test_a_script_of_a_user_without_an_account(image, tmp_path):
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    (tmp_path / "script.py").write_text(f"{example}\nopen('finished', 'w').close()\n")
    tmp_path.chmod(0o777)
    assert "SLOD on" in image.run(tmp_path, "python3", "script.py", user=STRANGER)
    assert (tmp_path / "finished").stat().st_uid == STRANGER
