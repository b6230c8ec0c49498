#!/usr/bin/env bash
# Installs the last commit outside the checkout, from a wheel and from its git URL, on top of the
# DOLFINx in .venv, and runs a built-in case of every task there. Then runs one case on the DOLFINx
# of the extra `binary`, where that exists. Takes several minutes.
set -euo pipefail
checkout=$(cd -P "$(dirname "$0")/.." && pwd)
conda=$checkout/.venv
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH

# Makes the environment $1 with the options that follow $2, installs $2 into it, and activates it.
install() {
    echo "== $2"
    "$conda/bin/python" -m venv "${@:3}" "$1"
    export PATH=$work/$1/bin:$PATH
    pip install --quiet --disable-pip-version-check "$2"
    python - <<'PYTHON'
import sys
from importlib.resources import files

assert files("fem_inverse").is_relative_to(sys.prefix), "the checkout is used, not the installation"
assert (files("fem_inverse") / "py.typed").is_file()
PYTHON
}

run() {
    "$@" --out "$work/result" --force >log || { cat log; exit 1; }
    test -s result/report.html
    echo "ok: $*"
}

each_task() {
    run fem-inverse run diffusion --set 'mesh.cells=[16, 16]'
    run fem-inverse run sensors --set 'mesh.cells=[32, 32]'
    run fem-inverse run topology --set 'mesh.cells=[16, 16]'
    run fem-inverse run slit --set adapt.tolerance=1e-2
    run fem-inverse run semg --set responses.size=0.0025
    run fem-inverse run via-point
    run "$conda/bin/mpirun" -n 2 fem-inverse run sensors --set 'mesh.cells=[32, 32]'
}

git clone --quiet "$checkout" source
"$conda/bin/python" -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir dist ./source
rm -rf source
wheel=$(echo "$work"/dist/*.whl)

(install wheel "$wheel" --system-site-packages; each_task)
(install git "fem-inverse @ git+file://$checkout" --system-site-packages; each_task)
if [[ $(uname -sm) == "Linux x86_64" ]]; then
    (install binary "${wheel}[binary]"; run mpirun -n 2 fem-inverse run diffusion --set 'mesh.cells=[16, 16]')
fi
echo "All installations work."
