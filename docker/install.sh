#!/usr/bin/env bash
# Install the package into the official DOLFINx image, beside the DOLFINx that is there.
set -eo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

source docker/complex_mode.sh

# pip compiles the package's loops with the C compiler that the image has for its forms.
# The image's petsc4py is compiled against its NumPy, so pip must keep that one. Gmsh is there too.
numpy_version=$(python3 -c 'import numpy; print(numpy.__version__)')
python3 -m pip install --no-cache-dir ".[plot]" "numpy==$numpy_version"

rm -rf build ./*.egg-info
# COPY keeps the modes of the checkout, which may be private, and `docker run --user` is not root.
chmod -R a+rX .

# Fail now if the compiled modules do not load. -P keeps the sources in this folder off the path.
python3 -P -c 'import slod_fenicsx'
