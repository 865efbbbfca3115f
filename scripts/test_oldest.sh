#!/usr/bin/env bash
# Run the tests that use the dependencies and the extras, with the oldest version of each that
# pyproject.toml allows and that has a wheel for this Python, in build/oldest.
# Usage: test_oldest.sh [ARGUMENT...], where the arguments go to pytest in place of those tests.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

prefix=$PWD/build/oldest/env
wanted=$(cat pyproject.toml constraints.txt | cksum)
if [[ ! -f $prefix/.installed || $(<"$prefix/.installed") != "$wanted" ]]; then
    echo "Building the environment of the oldest versions"
    "$(scripts/find_python.sh)" -m venv --clear "$prefix"
    "$prefix/bin/pip" install --quiet --constraint constraints.txt \
        cython hypothesis pytest setuptools uv
    "$prefix/bin/uv" pip install --python "$prefix" --resolution lowest-direct --only-binary :all: \
        --requirements pyproject.toml --extra dolfinx,plot,gmsh,segy,touchstone
    echo "$wanted" >"$prefix/.installed"
fi

# The modules are compiled against this SciPy, so that is done in a copy.
rm -rf build/oldest/checkout
mkdir build/oldest/checkout
git ls-files -z --cached --others --exclude-standard |
    tar --null --files-from - --ignore-failed-read --create | tar --extract --directory build/oldest/checkout
# The tests look for real data beside their checkout.
ln -sfn "$PWD/../shared" build/oldest/shared
cd build/oldest/checkout

export PATH=$prefix/bin:$PATH
unset PYTHONPATH
python -m pip install --quiet --no-build-isolation --no-deps --editable .
if (($# == 0)); then
    set -- tests/view tests/ports/test_ports.py tests/physics/test_mpi.py \
        tests/support/test_resources.py tests/examples/test_models.py \
        tests/examples/test_demos.py::test_in_serial
fi
exec python -m pytest "$@"
