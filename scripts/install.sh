#!/usr/bin/env bash
# Builds .venv, a conda environment with DOLFINx, PETSc, MPI, a C compiler and this package.
# Does nothing when it is up to date.
set -euo pipefail
cd -P "$(dirname "$0")/.."

prefix=$PWD/.venv
# Each stamp is written after its step has succeeded, and says what the step was made from.
conda_stamp=.venv/.conda-installed
pip_stamp=.venv/.pip-installed

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

made_from() {
    pwd
    cat "$@" | cksum
}

conda_sources() { made_from environment.yml conda-pins.txt; }
pip_sources() { made_from pyproject.toml constraints.txt scripts/activation.py; }
has_conda() { [[ -x .venv/bin/python && -f $conda_stamp && $(<$conda_stamp) == "$(conda_sources)" ]]; }
has_pip() { [[ -f $pip_stamp && $(<$pip_stamp) == "$(pip_sources)" ]]; }

# Linking a pinned list checks neither the processor nor glibc, but solving it does.
solves() { "${create[@]}" --dry-run --prefix "$scratch/trial" --file "$1" >"$scratch/log" 2>&1; }

build_environment() {
    local micromamba packages=conda-pins.txt
    micromamba=$(bash scripts/micromamba.sh)
    create=("$micromamba" create --yes --quiet --override-channels --channel conda-forge)
    scratch=$(mktemp -d)
    trap 'rm -rf "$scratch"' EXIT

    echo "Installing DOLFINx, PETSc and MPI from conda-forge into .venv (4 GB, a few minutes)."
    if [[ $(uname -sm) != "Linux x86_64" ]] || ! solves $packages; then
        echo "The pinned versions do not fit this machine. Solving environment.yml."
        packages=$scratch/environment.yml
        sed '/- pip:/,$d' environment.yml >"$packages"
        solves "$packages" || fail "$(<"$scratch/log")" \
            "micromamba failed, for the reason above. Run 'make install' again once that is put right."
    fi
    rm -rf .venv # only now, so that a machine without a network keeps what it had
    "${create[@]}" --prefix "$prefix" --file "$packages" ||
        fail "micromamba failed, for the reason above. Run 'make install' again once that is put right."
    conda_sources >$conda_stamp
}

install_package() {
    echo "Installing fem-inverse and the tools for its tests."
    rm -f $pip_stamp
    # -I, so that packages in the home folder or on PYTHONPATH do not pass for installed ones.
    .venv/bin/python -I -m pip install --quiet --disable-pip-version-check --root-user-action ignore \
        --constraint constraints.txt --editable ".[dev]" ||
        fail "pip failed, for the reason above. Run 'make install' again once that is put right."
    .venv/bin/python -I scripts/activation.py
    .venv/bin/python -I -c 'import fem_inverse.fem' ||
        fail "DOLFINx is installed but does not load, for the reason above. See docs/install.md."
    pip_sources >$pip_stamp
}

if has_conda && has_pip; then exit 0; fi

if command -v flock >/dev/null; then
    exec 9<scripts/install.sh
    flock 9 || true # waits for another set-up of this checkout; some file systems have no locks
fi

has_conda || build_environment
has_pip || install_package
echo "Ready. Activate the environment with: source .venv/bin/activate"
