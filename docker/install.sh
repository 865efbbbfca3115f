#!/usr/bin/env bash
# Install the package into the official DOLFINx image, beside the DOLFINx that is there.
# No `set -u`: the image's mode script extends variables that may be unset.
set -eo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

# The image starts in real mode. Its switch is on PATH, where `source` finds it.
source dolfinx-complex-mode

# The image's petsc4py is compiled against its NumPy, so pip must keep that one. Gmsh is there too.
numpy_version=$(python3 -c 'import numpy; print(numpy.__version__)')
python3 -m pip install --no-cache-dir ".[plot]" "numpy==$numpy_version"

mkdir -p "${NUMBA_CACHE_DIR:?}"
python3 scripts/warm_up.py
# Numba ignores a cache that it cannot write to, and `docker run --user` is not root.
chmod -R a+rwX "$NUMBA_CACHE_DIR"
