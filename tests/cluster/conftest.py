import os
import subprocess
import sys
from pathlib import Path

import pytest
from mpi4py import MPI

from fem_inverse.environment import child_environment


@pytest.fixture
def folder(tmp_path):
    """The same on all ranks, with a name that MPI and PETSc would misread."""
    shared = MPI.COMM_WORLD.bcast(tmp_path) / "größe 12:30 ${HOME}"
    shared.mkdir(exist_ok=True)
    yield shared
    MPI.COMM_WORLD.Barrier()


@pytest.fixture
def launch(tmp_path):
    """Runs Python on some ranks in the test's folder, and returns the finished process."""

    def run(ranks, *arguments, check=True):
        launcher = [Path(sys.executable).with_name("mpiexec"), "-n", ranks] if ranks > 1 else []
        command = [*map(os.fspath, map(str, (*launcher, sys.executable, *arguments)))]
        options = {"cwd": tmp_path, "env": child_environment(), "timeout": 280, "text": True}
        done = subprocess.run(command, capture_output=True, **options)
        assert not (check and done.returncode), done.stderr
        return done

    return run
