#!/usr/bin/env bash
# Print the path of a Python that can build the environment: $PYTHON if set, else the first on
# PATH, else one that pyenv has installed.
set -euo pipefail

# DOLFINx compiles each form as a C extension, so the headers are needed as much as venv is.
# Running the candidate also weeds out pyenv shims of versions that are not selected.
usable() {
    "$1" -c '
import ensurepip, os, sys, sysconfig, venv
headers = os.path.join(sysconfig.get_path("include"), "Python.h")
if sys.version_info < (3, 12) or not os.path.exists(headers):
    sys.exit(1)
print(sys.executable)
' 2>/dev/null
}

if [[ -n ${PYTHON:-} ]]; then
    usable "$PYTHON" && exit
    echo "PYTHON=$PYTHON is not a Python >= 3.12 with the venv module and the C headers." >&2
    exit 1
fi

# 3.12 comes first because the pinned versions are tested on it.
for name in python3.12 python3 python python3.{13..19}; do
    while IFS= read -r candidate; do
        usable "$candidate" && exit
    done < <(type -aP "$name")
done

pyenv_root=${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "${HOME:-}/.pyenv")}
for candidate in "$pyenv_root"/versions/*/bin/python3; do
    usable "$candidate" && exit
done

cat >&2 <<'END'
Found no Python >= 3.12 with the venv module and the C headers, on PATH or through pyenv.
Install one, then run make again:
  Ubuntu 24.04, Debian 13 or newer:  sudo apt-get install python3-venv python3-dev
  Fedora:                            sudo dnf install python3-devel
  anywhere, with pyenv:              pyenv install 3.12
Or name one yourself:                make setup PYTHON=/path/to/python
END
exit 1
