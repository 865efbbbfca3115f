#!/usr/bin/env bash
# Build .venv with the versions in constraints.txt, and the package installed in editable mode.
# Usage: setup.sh [EXTRA], where EXTRA is installed on top of the usual extras.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

extras=dolfinx,plot,gmsh,dev${1:+,$1}
stamp=.venv/.installed${1:+-$1}
wanted=$(cat pyproject.toml constraints.txt | cksum)

# A virtual environment holds absolute paths: it survives neither a move nor the loss of its Python.
if [[ -f .venv/.location && $(<.venv/.location) != "$(pwd -P)" ]] ||
    [[ -f .venv/pyvenv.cfg && ! -x .venv/bin/python ]]; then
    echo "The checkout or its Python has moved: rebuilding .venv"
    rm -rf .venv
fi

if [[ -f $stamp && $(<"$stamp") == "$wanted" ]]; then
    exit 0
fi

compiler=${CC:-cc}
if ! command -v "${compiler%% *}" >/dev/null; then
    echo "Found no C compiler ($compiler), which DOLFINx needs to compile forms." >&2
    echo "Install one (Debian or Ubuntu: sudo apt-get install gcc libc6-dev), or set CC." >&2
    exit 1
fi

# pip is the last thing that venv writes, so an interrupted attempt is made again.
if [[ ! -x .venv/bin/pip ]]; then
    python=$(scripts/find_python.sh)
    echo "Creating .venv with $python"
    "$python" -m venv .venv
fi
pwd -P >.venv/.location

scripts/system_libraries.sh || echo "Going on without them."

echo "Installing the pinned packages (1.7 GB on disk; the first time takes a few minutes)"
.venv/bin/python -m pip install --quiet --disable-pip-version-check \
    --constraint constraints.txt --editable ".[$extras]"

echo "$wanted" >"$stamp"
echo "Set-up is done. To work in the environment: source .venv/bin/activate"
