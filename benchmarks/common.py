"""What the benchmarks share: measurements in fresh processes, the peers' environment, tables."""

import io
import json
import os
import resource
import subprocess
import sys
import tarfile
from pathlib import Path
from time import process_time

HERE = Path(__file__).resolve().parent
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


def measure(script, *arguments, ranks=1, python=sys.executable):
    """Run a script in a new process, and return the JSON on its last line of output."""
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", ranks] if ranks > 1 else []
    python = python if isinstance(python, list) else [python]
    command = [str(word) for word in (*launcher, *python, script, *arguments)]
    done = subprocess.run(command, env=os.environ | ONE_THREAD, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def best(ours, other, python, repeats=2):
    """Measure our command and a peer's in turn, and keep the fastest run of each."""
    runs = [(measure(*ours), measure(*other, python=python)) for _ in range(repeats)]
    return [min(own, key=lambda run: sum(run["times"].values())) for own in zip(*runs, strict=True)]


class Stopwatch:
    """A callback that notes the CPU time at which J first comes within a share of the least."""

    def __init__(self, least):
        self.least, self.began, self.times = least, process_time(), {}

    def __call__(self, step):
        for share in 1e-3, 1e-6:
            if step.objective <= (1 + share) * self.least:
                self.times.setdefault(f"{share:g}", process_time() - self.began)


def peak_memory():
    """In MiB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main(rows, jobs):
    """Print the named `rows` of the table, or all. Or run the job that `measure` named."""
    if set(sys.argv[1:]) <= set(rows):
        header()
        for name in sys.argv[1:] or rows:
            rows[name]()
        return
    from mpi4py import MPI

    answer = jobs[sys.argv[1]](*sys.argv[2:])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(answer))


def peer(name, packages, *, on_ours=False):
    """The Python of a peer's own environment, which is built on first use.

    With `on_ours` it sees our packages too, and so runs on the same DOLFINx.
    """
    home = HERE.parent / f".venv-{name}"
    python, ready = home / "bin" / "python", home / "ready"
    recipe = repr((sys.base_prefix, packages, on_ours))
    if not ready.exists() or ready.read_text() != recipe:
        print(f"Installing {name} in {home}", file=sys.stderr)
        options = ["--clear", *["--system-site-packages"] * on_ours]
        subprocess.run([sys.executable, "-m", "venv", *options, home], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)
        ready.write_text(recipe)
    return python


def first_release(folder):
    """The command of our Python with version 0.1.0, which is unpacked into `folder`."""
    archive = subprocess.check_output(["git", "archive", "359096c"], cwd=HERE.parent)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(f"{folder}/first", filter="data")
    return ["env", f"PYTHONPATH={folder}/first", sys.executable]


def dolfinx_adjoint():
    return peer("dolfinx-adjoint", ["dolfinx-adjoint==0.4.0"], on_ours=True)


def legacy_fenics():
    """The command of a Python with legacy FEniCS, dolfin-adjoint, hIPPYlib and cashocs."""
    mamba = subprocess.check_output(["bash", HERE.parent / "scripts" / "micromamba.sh"], text=True)
    mamba, home = mamba.strip(), HERE.parent / ".venv-legacy"
    python, ready = [mamba, "run", "-p", home, "python"], home / "ready"
    conda = ["fenics=2019.1.0", "dolfin-adjoint=2023.0.0", "matplotlib-base", "meshio", "pip"]
    pip = ["hippylib==3.2.0", "cashocs==2.11.0"]
    if not ready.exists() or ready.read_text() != repr((conda, pip)):
        print(f"Installing legacy FEniCS in {home}", file=sys.stderr)
        channel = ["--override-channels", "--channel", "conda-forge"]
        for command in (
            [mamba, "create", "--yes", "--quiet", "-p", home, *channel, *conda],
            [*python, "-m", "pip", "install", "--quiet", *pip],
        ):
            subprocess.run(command, stdout=sys.stderr, check=True)
        ready.write_text(repr((conda, pip)))
    return python


def header():
    print("| Measure | Measured | Ratio | Target | Met |\n|---|---|---|---|---|", flush=True)


def row(name, measured, ratio, *, at_least=None, at_most=None):
    """One line of the table that `header` began."""
    target, met = "", ""
    if at_least is not None:
        target, met = f"at least {at_least}", "yes" if ratio >= at_least else "NO"
    if at_most is not None:
        target, met = f"at most {at_most}", "yes" if ratio <= at_most else "NO"
    print(f"| {name} | {measured} | {ratio:.3g} | {target} | {met} |", flush=True)
