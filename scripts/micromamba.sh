#!/usr/bin/env bash
# Prints the path of a micromamba: the one that is installed, or else one that it fetches from
# conda-forge into .micromamba, by pixi or by py-rattler, the conda project's own installer.
set -euo pipefail
cd -P "$(dirname "$0")/.."

home=$PWD/.micromamba

for found in "$(type -P micromamba || true)" "${MAMBA_EXE:-}" "$home/bin/micromamba"; do
    if [[ $found == *micromamba ]] && "$found" --version &>/dev/null; then
        echo "$found"
        exit
    fi
done

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

by_pixi() {
    command -v pixi >/dev/null &&
        pixi exec --channel conda-forge --spec micromamba -- sh -c 'command -v micromamba'
}

# Runs the interpreter, because a pyenv shim is on PATH even when its version is inactive.
find_python() {
    local name
    for name in ${PYTHON:+"$PYTHON"} python3 python3.1{4,3,2,1,0} python \
        "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/*/bin/python3; do
        if "$name" -c 'import sys, ssl; sys.exit(sys.version_info < (3, 10))' </dev/null &>/dev/null &&
            "$name" -m venv --clear "$scratch/venv" </dev/null &>/dev/null; then
            return
        fi
    done
    return 1
}

by_rattler() {
    find_python && "$scratch/venv/bin/python" -m pip install --quiet --disable-pip-version-check \
        --only-binary :all: py-rattler >&2 || return
    rm -rf "$home"
    "$scratch/venv/bin/python" - "$home" >&2 <<'PYTHON' || true # judged by what it has installed
import asyncio
import sys

from rattler import VirtualPackage, install, solve


async def fetch(folder):
    packages = await solve(["conda-forge"], ["micromamba"], virtual_packages=VirtualPackage.detect())
    await install(packages, folder, show_progress=False)


asyncio.run(fetch(sys.argv[1]))
PYTHON
    "$home/bin/micromamba" --version &>/dev/null && echo "$home/bin/micromamba"
}

echo "There is no micromamba on PATH. Fetching one from conda-forge." >&2
by_pixi || by_rattler || {
    printf '%s\n' "Could not fetch micromamba. That needs a network, and pixi or Python 3.10 or newer" \
        "with its venv module (name yours: make install PYTHON=/path/to/python)." \
        "Or install micromamba yourself, or use conda: conda env create -f environment.yml" >&2
    exit 1
}
