#!/usr/bin/env bash
# Build .venv with the versions in constraints.txt, and the package installed in editable mode.
# Later runs redo only what is out of date: the packages, or the compiled modules.
# Usage: setup.sh [EXTRA], where EXTRA is installed on top of the usual extras.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

extras=dolfinx,plot,gmsh,segy,touchstone,jax,docs,dev${1:+,$1}
stamp=.venv/.installed${1:+-$1}
wanted=$(cat pyproject.toml constraints.txt | cksum)

# A virtual environment holds absolute paths: it survives neither a move nor the loss of its Python.
if [[ -f .venv/.location && $(<.venv/.location) != "$(pwd -P)" ]] ||
    [[ -f .venv/pyvenv.cfg && ! -x .venv/bin/python ]]; then
    echo "The checkout or its Python has moved: rebuilding .venv"
    rm -rf .venv
fi

# Contents are compared and not dates, which say nothing of a file that was removed or moved back.
checksums() {
    find slod_fenicsx -type f \( "$@" \) -exec cksum {} + | LC_ALL=C sort
}
sources=$(cksum setup.py && checksums -name '_[!_]*.py' -o -name '*.pxd')
build_state() {
    echo "$sources"
    checksums -name '*.so'
}

# Python prefers a compiled module to its source, and imports one whose source is gone.
remove_build() {
    rm -rf build
    find slod_fenicsx -name '*.so' -delete
}

holds() {
    [[ -f $1 && $(<"$1") == "$2" ]]
}

if holds "$stamp" "$wanted" && holds .venv/.built "$(build_state)"; then
    exit 0
fi

compiler=${CC:-cc}
if ! command -v "${compiler%% *}" >/dev/null; then
    echo "Found no C compiler ($compiler), which this package and DOLFINx's forms need." >&2
    echo "Install one (Debian or Ubuntu: sudo apt-get install gcc libc6-dev), or set CC." >&2
    exit 1
fi

if holds "$stamp" "$wanted"; then
    echo "Rebuilding the compiled modules"
    remove_build
    .venv/bin/python setup.py --quiet build_ext --inplace
    build_state >.venv/.built
    exit 0
fi

# pip is the last thing that venv writes, so an interrupted attempt is made again.
if [[ ! -x .venv/bin/pip ]]; then
    python=$(scripts/find_python.sh)
    echo "Creating .venv with $python"
    "$python" -m venv .venv
fi
pwd -P >.venv/.location

scripts/system_libraries.sh || echo "Going on without them."

echo "Installing the pinned packages (1.5 GB on disk; the first time takes a few minutes)"
install=(.venv/bin/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt)
# The pins do not reach pip's isolated build environment, so the build takes its tools from .venv.
"${install[@]}" cython scipy setuptools
remove_build
"${install[@]}" --no-build-isolation --editable ".[$extras]"

build_state >.venv/.built
echo "$wanted" >"$stamp"
echo "Set-up is done. To work in the environment: source .venv/bin/activate"
