"""Builds the compiled loops: the modules whose names start with one underscore."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

extensions = [
    Extension(
        ".".join(path.with_suffix("").parts),
        [str(path)],
        # C's own complex product calls a library function, to get infinities right.
        define_macros=[("CYTHON_CCOMPLEX", "0")],
        extra_compile_args=["-O3", "-g0"],
    )
    for path in sorted(Path("slod_fenicsx").rglob("_[!_]*.py"))
]
directives = {
    "boundscheck": False,
    "cdivision": True,
    "infer_types": True,
    "initializedcheck": False,
    "language_level": 3,
    "wraparound": False,
}
setup(
    ext_modules=cythonize(extensions, build_dir="build", compiler_directives=directives),
    options={"build_ext": {"parallel": min(os.cpu_count() or 1, 4)}},
)
