#!/usr/bin/env bash
# Solves environment.yml anew on Linux x86-64, and writes the versions to conda-pins.txt and
# constraints.txt. The latter names only what pip installs, or pip would replace conda's packages.
set -euo pipefail
cd -P "$(dirname "$0")/.."

micromamba=$(bash scripts/micromamba.sh)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
python=("$scratch/env/bin/python" -I)

# The old sysroot is smaller, and lets the pins serve every glibc from 2.28 on.
sed '/- pip:/,$d' environment.yml >"$scratch/environment.yml"
echo "  - sysroot_linux-64=2.28" >>"$scratch/environment.yml"
CONDA_OVERRIDE_GLIBC=2.28 "$micromamba" create --yes --quiet --override-channels \
    --channel conda-forge --prefix "$scratch/env" --file "$scratch/environment.yml"
"$micromamba" list --prefix "$scratch/env" --export | grep -E '^[^ ]+=[^ ]+=' | grep -v 'pypi_0$' \
    >"$scratch/conda"

"${python[@]}" -m pip list --format freeze | sort >"$scratch/before"
"${python[@]}" -m pip install --quiet --root-user-action ignore --editable ".[dev]"
"${python[@]}" -m pip list --format freeze --exclude-editable | sort >"$scratch/after"

{
    echo "# What 'make install' takes from conda-forge on Linux x86-64. Written by 'make pins'."
    cat "$scratch/conda"
} >conda-pins.txt
{
    echo "# What 'make install' adds with pip. Written by 'make pins'."
    comm -13 "$scratch/before" "$scratch/after"
} >constraints.txt
