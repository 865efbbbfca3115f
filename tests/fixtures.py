"""The package `demos/fixtures`, for the files of this folder: `from fixtures import cases`.

A script sees only its own folder and what is installed, and the fixtures are not installed.
A module with a `__path__` is a package, whose modules Python looks for there.
"""

from pathlib import Path

__path__ = [str(Path(__file__).resolve().parents[1] / "demos" / "fixtures")]
