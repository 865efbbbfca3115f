#!/usr/bin/env bash
# Run the tests in the environment of environment.yml, which is built in .conda.
# Usage: test_conda.sh [ARGUMENT...], where the arguments go to pytest.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

if ! conda=$(type -P micromamba || type -P mamba || type -P conda); then
    echo "Found none of micromamba, mamba and conda on PATH. Install one, then run make again." >&2
    exit 1
fi

prefix=$PWD/.conda/env
if ! cmp -s environment.yml "$prefix/.environment.yml"; then
    echo "Building the conda environment (the first time takes a few minutes)"
    rm -rf .conda
    "$conda" env create --quiet --yes --prefix "$prefix" --file environment.yml
    cp environment.yml "$prefix/.environment.yml"
fi

# The tests import the sources beside them, so this Python compiles its modules in a copy.
rm -rf .conda/checkout
mkdir .conda/checkout
git ls-files -z --cached --others --exclude-standard |
    tar --null --files-from - --ignore-failed-read --create | tar --extract --directory .conda/checkout
export OTHER_PYTHON=$PWD/.venv/bin/python
cd .conda/checkout

export PATH=$prefix/bin:$PATH CONDA_PREFIX=$prefix
unset PYTHONPATH
python -m pip install --quiet --no-build-isolation --no-deps --editable .
# The folder `project` tests how the other environments are set up.
exec python -m pytest -n 2 --dist loadfile --ignore tests/project "$@"
