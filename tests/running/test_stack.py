"""Which builds are taken, and what the package takes from the machine."""

import importlib

import dolfinx
import numpy as np
import pytest

import fem_inverse as fi
from fem_inverse import stack
from fem_inverse.environment import own_compiler

THREADS = """
import fem_inverse as fi, threadpoolctl
fi.diffusion(fi.box([[0], [1]], 8), source=1, values={"all": 0}).solve(1.0)
import scipy.linalg
assert {pool["num_threads"] for pool in threadpoolctl.threadpool_info()} == {%d}
"""
UNSET = dict.fromkeys(f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL"))


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("__version__", "0.10.0", "This is DOLFINx 0.10.0, and fem_inverse supports only 0.11"),
        ("__version__", "0.12.0.dev0", "supports only 0.11"),
        ("default_scalar_type", np.complex128, "built for complex numbers"),
        ("default_scalar_type", np.float32, "needs real numbers in double precision"),
    ],
)
def test_another_build_is_refused_on_first_use(monkeypatch, name, value, words):
    stack.load_dolfinx.cache_clear()
    monkeypatch.setattr(dolfinx, name, value)
    with pytest.raises(fi.SetupError, match=words):
        importlib.reload(importlib.import_module("fem_inverse.fem"))  # as any first use of a mesh
    assert fi.read_result  # needs no DOLFINx


def test_the_command_refuses_another_version_in_one_line(python):
    program = """
from mpi4py import MPI
import dolfinx, runpy, sys
dolfinx.__version__, sys.argv = "0.9.0", ["fem-inverse", "run", "diffusion"]
runpy.run_module("fem_inverse", run_name="__main__")
"""
    errors = python("-c", program, ranks=2).finish(2)[1]
    assert errors.startswith("Error: This is DOLFINx 0.9.0") and errors.count("\n") == 1


@pytest.mark.skipif(own_compiler() is None, reason="needs a conda environment")
def test_an_environment_that_is_not_active_finds_its_compiler(python, tmp_path):
    program = """
import os; os.environ.pop("CC", None)
import fem_inverse as fi
print(fi.diffusion(fi.box([[0], [1]], 8), source=1, values={"all": 0}).solve(1.0).x.array.max())
"""
    output = python("-c", program, PATH=tmp_path, XDG_CACHE_HOME=tmp_path).finish()[0]
    assert float(output) == pytest.approx(1 / 8)


@pytest.mark.parametrize(
    ("ranks", "variables", "count"),
    [(2, {}, 1), (1, {"OPENBLAS_NUM_THREADS": 1}, 1), (2, {"OPENBLAS_NUM_THREADS": 2}, 2)],
)
def test_ranks_take_one_thread_unless_the_user_chooses(python, ranks, variables, count):
    python("-c", THREADS % count, ranks=ranks, **UNSET | variables).finish()
