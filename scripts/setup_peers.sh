#!/usr/bin/env bash
# Install the bench extra into .venv/peers. Devito needs an older NumPy than .venv has.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

pins=$(grep -E '^(ceviche-challenges|devito|mkl)==' constraints.txt)
.venv/bin/python -m venv .venv/peers
xargs .venv/peers/bin/python -m pip install --quiet --disable-pip-version-check <<<"$pins"
