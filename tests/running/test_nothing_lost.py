"""Other jobs, full disks and read-only folders cost no result, and give no traceback."""

import errno
import os
import shutil
from pathlib import Path

import pytest

import fem_inverse as fi
from fem_inverse.results import locks

WAITING = "Path('started').touch(); [time.sleep(0.02) for _ in iter(Path('go').exists, True)]"


def test_a_second_job_in_the_folder_is_refused_before_it_solves(study, command, tmp_path):
    slow = study("import time; from pathlib import Path; SOURCE = 1", WAITING, name="slow")
    first = command("run", slow, "--out", "out")
    first.wait_for(tmp_path / "started")
    case, out = study(body="1 / 0"), tmp_path / "out"
    design = fi.place_sensors([[1.0, 0], [0, 1]], budget=1.0)
    for rival in (
        lambda: fi.run(case, out=out),
        lambda: fi.run(case, out=out, force=True),
        lambda: fi.run(case, out=out, resume=True),
        lambda: fi.sweep(case, {"regularization.weight": [1e-6]}, out=out),
        lambda: design.save(out, force=True),
    ):
        with pytest.raises(fi.InputError, match="Another run is writing"):
            rival()
    (tmp_path / "go").touch()
    first.finish()
    stored = fi.read_result(out)
    assert stored.converged and {path.name for path in out.iterdir()} == set(stored.files)


def test_without_locks_the_later_result_goes_beside_the_earlier(study, tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(locks.fcntl, "flock", no_locks)
    out = tmp_path / "out"
    rival = f"fi.place_sensors([[1.0]], budget=1.0).save({str(out)!r}, force=True, figures=False)"
    fi.run(study(body=rival), out=out)
    assert fi.read_result(out).task == "sensors"
    assert fi.read_result(out / "other-run-001").task == "identify"


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_log_costs_no_result(study, command, tmp_path):
    with Path("/dev/full").open("w") as log:
        errors = command("run", study(body="print('x')"), "--out", "out", stdout=log).finish()[1]
    assert errors == "Warning: The log cannot be written: No space left on device.\n"
    assert fi.read_result(tmp_path / "out").converged


def test_a_closed_pipe_costs_no_result(study, command, tmp_path):
    reader, writer = os.pipe()
    process = command("run", study(), "--out", "out", stdout=writer)
    os.close(reader), os.close(writer)
    assert process.finish()[1] == "" and fi.read_result(tmp_path / "out").converged


def test_with_no_room_anywhere_one_message_names_the_cure(study, python, tmp_path):
    program = f"""
from mpi4py import MPI
import resource, runpy, sys
resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
sys.argv = ["fem-inverse", "check", {str(study())!r}]
runpy.run_module("fem_inverse", run_name="__main__")
"""
    places = {"XDG_CACHE_HOME": tmp_path / "cache", "TMPDIR": tmp_path}
    errors = python("-B", "-c", program, **places).finish(2)[1]
    assert errors.count("\n") == 1 and "XDG_CACHE_HOME" in errors and str(tmp_path) in errors


@pytest.mark.parametrize("ranks", [1, 2])
def test_forms_are_compiled_elsewhere_if_the_cache_is_read_only(python, tmp_path, ranks):
    """A file in a folder's place stops root too."""
    (tmp_path / "file").touch()
    program = """
import fem_inverse as fi, numpy as np
u = fi.diffusion(fi.box([[0], [1]], 8), source=1, values={"all": 0}).solve(1.0)
x = u.function_space.tabulate_dof_coordinates()[:, 0]
assert np.allclose(u.x.array, x * (1 - x) / 2)
"""
    places = {"XDG_CACHE_HOME": tmp_path / "file" / "cache", "TMPDIR": tmp_path}
    errors = python("-c", program, ranks=ranks, **places).finish()[1]
    assert errors.count("Cannot write to the form cache") == 1


@pytest.fixture
def read_only(tmp_path):
    """The variables of a user who can write neither to the package nor to the home folder."""
    source, package = Path(fi.__file__).parent, tmp_path / "site" / "fem_inverse"
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(source.with_name("problems"), package / "_problems")
    for module in list(package.rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    (tmp_path / "file").touch()
    caches = dict.fromkeys(("XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "MPLCONFIGDIR"))
    home = tmp_path / "file" / "home"
    return {"PYTHONPATH": package.parent, "HOME": home, "TMPDIR": tmp_path, **caches}


def test_a_kernel_of_a_read_only_package_is_compiled_without_a_cache(python, read_only):
    (read_only["PYTHONPATH"] / "fem_inverse" / "double.py").write_text(
        "from fem_inverse.jit import kernel\n@kernel()\ndef double(x):\n    return 2 * x\n"
    )
    program = "import fem_inverse.sensorimotor, fem_inverse.double as d; print(d.double(21))"
    output, errors = python("-c", program, **read_only).finish()
    assert output == "42\n" and "NUMBA_CACHE_DIR" in errors


@pytest.mark.long
@pytest.mark.parametrize("case", ["via-point", "diffusion --set mesh.cells=[8,8]"])
def test_a_read_only_installation_runs(command, read_only, tmp_path, case):
    # The home is made read-only by a file in its path, where DOLFINx cannot look for its options.
    variables = read_only | {"XDG_CONFIG_HOME": tmp_path / "none"}
    errors = command("run", *case.split(), "--out", "out", **variables).finish()[1]
    assert "Traceback" not in errors and fi.read_result(tmp_path / "out").converged
