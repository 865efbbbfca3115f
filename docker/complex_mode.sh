# shellcheck shell=bash
# Source this to switch the official DOLFINx image to complex numbers.
# The caller must not `set -u`: the image's switch extends variables that may be unset.

# The image starts in real mode. Its switch is on PATH, where `source` finds it.
source dolfinx-complex-mode

# The image's PYTHONPATH ends in a colon. Python reads an empty entry as the current folder, and
# would import the unbuilt sources of a checkout there in place of the installed package.
PYTHONPATH=$(tr ':' '\n' <<<"$PYTHONPATH" | sed '/^$/d' | paste -sd:)
export PYTHONPATH
