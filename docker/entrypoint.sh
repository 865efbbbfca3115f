#!/usr/bin/env bash
# Run a demo, or any other command, with DOLFINx in complex mode.
set -eo pipefail

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
demos=$checkout/demos
output=${SLOD_OUTPUT:-output}

usage() {
    echo "Usage: [-n RANKS] [DEMO [OPTION...]]    run a demo; results go to $output"
    echo "       [-n RANKS] COMMAND [ARGUMENT...] run anything else, such as python3 or bash"
    echo "Demos:"
    (cd "$demos" && find . -maxdepth 1 -name '*.py' | sed 's|^\./|  |; s|\.py$||' | sort)
}

refuse() {
    echo "$1" >&2
    usage >&2
    exit 2
}

launcher=()
case $1 in
-h | --help)
    usage
    exit
    ;;
-n)
    [[ $2 =~ ^[1-9][0-9]*$ ]] || refuse "-n needs a positive number of ranks, not '$2'."
    launcher=(mpirun -n "$2")
    shift 2
    ;;
esac
(($#)) || set -- quickstart

source "$checkout/docker/complex_mode.sh"

export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1} OPENBLAS_NUM_THREADS=${OPENBLAS_NUM_THREADS:-1}
# Open MPI refuses root, a container's usual user. MPICH ignores these.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

# DOLFINx keeps compiled forms in the home folder, Matplotlib its fonts and Mesa its shaders.
# `docker run --user` and `--read-only` leave none to write to.
writable() {
    mkdir -p "$1" 2>/dev/null && [[ -w $1 ]]
}
for name in XDG_CACHE_HOME XDG_CONFIG_HOME MPLCONFIGDIR; do
    writable "${!name}" || unset "$name"
done
if ! { [[ -w $HOME ]] && writable "$HOME/.cache" && writable "$HOME/.config"; }; then
    if ! HOME=$(mktemp -d); then
        echo "Compiled forms need a folder to go to. With --read-only, add --tmpfs /tmp:exec." >&2
        exit 1
    fi
    export HOME
fi

demo=$demos/${1%.py}.py
if [[ -f $demo ]]; then
    exec "${launcher[@]}" python3 "$demo" --output "$output" "${@:2}"
fi
type -P -- "$1" >/dev/null || refuse "'$1' is neither a demo nor a command."
exec "${launcher[@]}" "$@"
