"""Tests of the installation. Each runs in its own process, so a crash fails only that test."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from fem_inverse.environment import child_environment
from fem_inverse.stack import INSTALL

_TIME_LIMIT = 60

_DOLFINX = """
import warnings
warnings.simplefilter("ignore")
from fem_inverse.stack import load_dolfinx
load_dolfinx()
import dolfinx
print(dolfinx.__version__)
"""
_COMPILER = """
import cffi, os
from fem_inverse.environment import compiler
os.environ["CC"] = compiler()
builder = cffi.FFI()
builder.set_source("probe", "int probe(void) { return 0; }")
builder.compile()
print(compiler().partition(" -")[0])
"""
_MUMPS = """
from mpi4py import MPI
from petsc4py import PETSc
assert PETSc.Sys.hasExternalPackage("mumps"), "PETSc was built without MUMPS"
others = (
    ("with " if PETSc.Sys.hasExternalPackage(name.lower()) else "without ") + name
    for name in ("CHOLMOD", "hypre")
)
print("in PETSc " + ".".join(map(str, PETSc.Sys.getVersion())), *others, sep=", ")
"""
_GMSH = """
import gmsh
gmsh.initialize()
gmsh.finalize()
print(gmsh.__version__)
"""
_RANKS = """
from mpi4py import MPI
assert MPI.COMM_WORLD.allreduce(1) == 2, "the launcher belongs to another MPI than mpi4py"
if MPI.COMM_WORLD.rank == 0:
    name, version = MPI.get_vendor()
    print(name, ".".join(map(str, version)), "starts 2 ranks")
"""
_RENDERING = """
import pyvista
plotter = pyvista.Plotter(off_screen=True, window_size=(64, 64))
plotter.add_mesh(pyvista.Sphere())
assert plotter.screenshot().std() > 0, "the picture is blank"
print("PyVista", pyvista.__version__, "draws off screen")
"""


class Check(NamedTuple):
    """The state of one requirement. It has a cure only if it does not work."""

    name: str
    detail: str
    cure: str | None


def examine() -> Iterator[Check]:
    """Try each requirement in turn."""
    yield _probe("DOLFINx", _DOLFINX, INSTALL)
    yield _probe(
        "C compiler", _COMPILER, "sudo apt install gcc python3-dev, or conda install c-compiler"
    )
    yield _probe("MUMPS", _MUMPS, INSTALL)
    yield _probe(
        "gmsh",
        _GMSH,
        "sudo apt install libglu1-mesa libxcursor1 libxft2 libxinerama1 libxrender1 libgomp1",
    )
    yield _launcher()
    yield _probe("Rendering", _RENDERING, "sudo apt install libegl1 libgl1-mesa-dri libosmesa6")


def _launcher() -> Check:
    """Try the mpirun that the user's shell finds, or else the one beside the interpreter."""
    home = Path(sys.executable).parent
    own = shutil.which("mpirun", path=home)
    launcher = shutil.which("mpirun") or own
    cure = f"put {home} first on PATH" if own and own != launcher else INSTALL
    if launcher is None:
        return Check("MPI launcher", "there is no mpirun", cure)
    check = _probe("MPI launcher", _RANKS, cure, [launcher, "-n", "2"])
    if "as root" in check.detail:
        check = check._replace(cure="work as another user, or pass --allow-run-as-root")
    return check._replace(detail=f"{check.detail} ({launcher})")


def _probe(name: str, program: str, cure: str, launcher: Sequence[str] = ()) -> Check:
    try:
        with tempfile.TemporaryDirectory() as scratch:
            done = subprocess.run(
                [*launcher, sys.executable, "-c", program],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_TIME_LIMIT,
                cwd=scratch,
                env=child_environment(),
            )
    except subprocess.TimeoutExpired:
        return Check(name, f"no answer in {_TIME_LIMIT} s", cure)
    except OSError as error:
        return Check(name, str(error), cure)
    if done.returncode == 0:
        return Check(name, done.stdout.strip().rpartition("\n")[2], None)
    lines = done.stderr.strip("-\n ").splitlines() or [""]
    ruled = done.stderr.rstrip().endswith("---")  # as Open MPI complains, with the cause first
    cause = lines[0 if ruled else -1]
    cause = cause.removeprefix("AssertionError: ").removeprefix("fem_inverse.errors.SetupError: ")
    cause = cause.partition(" To get")[0]
    if cause.startswith("ModuleNotFoundError"):
        cure = INSTALL
    return Check(name, cause or f"ended with status {done.returncode}", cure)
