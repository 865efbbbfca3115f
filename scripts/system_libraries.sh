#!/usr/bin/env bash
# Provide the shared libraries that Gmsh and off-screen rendering load, which no wheel ships.
# As root with apt, install those that are missing. Otherwise say what to install, and fail.
set -euo pipefail

# Each entry is library:package, with the package names of Debian and Ubuntu.
needed=(
    libGL.so.1:libgl1
    libGLU.so.1:libglu1-mesa
    libOSMesa.so:libosmesa6
    libXcursor.so.1:libxcursor1
    libXft.so.2:libxft2
    libXinerama.so.1:libxinerama1
    libgomp.so.1:libgomp1
)

present=$(PATH=$PATH:/sbin:/usr/sbin ldconfig -p 2>/dev/null || true)
libraries=()
packages=()
for entry in "${needed[@]}"; do
    if [[ $present != *"${entry%:*}"* ]]; then
        libraries+=("${entry%:*}")
        packages+=("${entry#*:}")
    fi
done
((${#packages[@]})) || exit 0

if [[ $(id -u) == 0 ]] && command -v apt-get >/dev/null; then
    echo "Installing system libraries: ${packages[*]}"
    export DEBIAN_FRONTEND=noninteractive
    # One unreachable source fails the update, yet the others may well hold what is needed.
    apt-get -qq update || true
    apt-get -qq install -y --no-install-recommends "${packages[@]}" >/dev/null && exit
fi

cat >&2 <<END
Gmsh and off-screen pictures need libraries that are missing: ${libraries[*]}
The solver works without them. On Debian or Ubuntu, get them with
  sudo apt-get install ${packages[*]}
END
exit 1
