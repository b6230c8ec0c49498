"""The library leaves the process's signals alone, and the command ends in order on any."""

import os
import signal
import sys
import threading
import time

import numpy as np
import pytest

import fem_inverse as fi
from fem_inverse import interrupts, sensorimotor

SOLVE = 'fi.diffusion(fi.box([[0], [1]], 8), source=1, values={"all": 0}).solve(1.0)'
WAITING = "Path('started').touch(); [time.sleep(0.02) for _ in iter(Path('go').exists, True)]"
INTERRUPTED = "Interrupted. A run or sweep goes on with --resume.\n"


@pytest.fixture
def ctrl_c():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: os.kill(os.getpid(), signal.SIGINT)
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("first", ["", "from mpi4py import MPI; import dolfinx.fem.petsc"])
def test_a_program_keeps_its_signals(python, first):
    program = f"""
import os, signal
signal.signal(signal.SIGTERM, lambda *_: print("mine"))
{first}
import fem_inverse as fi
{SOLVE}
os.kill(os.getpid(), signal.SIGHUP)
os.kill(os.getpid(), signal.SIGTERM)
reader, writer = os.pipe()
os.close(reader)
try:
    os.write(writer, b"x")
except BrokenPipeError:
    print("broken")
"""
    assert python("-c", program, ignoring=[signal.SIGHUP]).finish() == ("mine\nbroken\n", "")


def test_the_first_use_may_be_in_a_thread(python):
    program = f"""
import concurrent.futures, os, signal
def work():
    import fem_inverse as fi
    return {SOLVE}.x.array.max()
print(concurrent.futures.ThreadPoolExecutor().submit(work).result().round(6), flush=True)
os.kill(os.getpid(), signal.SIGTERM)
"""
    assert python("-c", program).finish(-signal.SIGTERM) == ("0.125\n", "")


@pytest.fixture
def waiting(study):
    return study("import time; from pathlib import Path; SOURCE = 1", WAITING)


def test_a_run_under_nohup_outlives_its_terminal(waiting, command, tmp_path):
    process = command("run", waiting, "--out", "out", ignoring=[signal.SIGHUP])
    process.wait_for(tmp_path / "started")
    process.send_signal(signal.SIGHUP)
    (tmp_path / "go").touch()
    process.finish()
    assert fi.read_result(tmp_path / "out").converged


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_in_the_set_up_ends_the_command_at_once(waiting, command, tmp_path, number):
    process = command("run", waiting, "--out", "out")
    process.wait_for(tmp_path / "started")
    process.send_signal(number)
    assert process.finish(130)[1] == INTERRUPTED and not (tmp_path / "out").exists()


def test_a_held_signal_arrives_after_the_block(ctrl_c):
    finished = []
    with pytest.raises(KeyboardInterrupt), interrupts.held():
        ctrl_c()
        time.sleep(0.01)
        finished.append(True)
    assert finished and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def interrupt_often(ctrl_c, work, count):
    for delay in np.random.default_rng(0).uniform(0.005, 0.1, count):
        timer = threading.Timer(delay, ctrl_c)
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            while timer.is_alive():
                work()
            time.sleep(0.2)
            ctrl_c()  # Python drops an exception in a destructor, and a user then presses again
        timer.join()


def test_ctrl_c_inside_numba_is_a_keyboard_interrupt(ctrl_c):
    system = sensorimotor.System(
        [[1, 0.02], [0, 1]],
        [[0], [0.02]],
        steps=200,
        start=[-0.1, 0],
        measured={"x": 0, "v": 1},
        parameters=[
            sensorimotor.Cost("miss", terminal=[[1, 0], [0, 0.1]]),
            sensorimotor.Cost("effort", control=[[1]], upper=0.01),
        ],
    )
    values = {"miss": 1, "effort": 1e-4}
    system.solve(values)
    interrupt_often(ctrl_c, lambda: system.solve(values), 20)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("bounds", [{}, {"lower": 0.1}])
def test_a_model_is_as_good_as_new_after_ctrl_c(ctrl_c, bounds):
    model = fi.diffusion(fi.box([[0, 0], [1, 1]], 12), source=10, values={"all": 0})
    data = fi.simulate(model, "1 + x", points=np.random.default_rng(0).random((50, 2)))

    def invert():
        return fi.identify(model, data, initial=1.0, weight=1e-5, **bounds).objective

    expected = invert()
    interrupt_often(ctrl_c, invert, 20)
    assert invert() == pytest.approx(expected, rel=1e-9)


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.skipif(sys.platform != "linux", reason="the moments suit Linux")
@pytest.mark.parametrize(
    ("case", "ranks"),
    [
        ("diffusion --set mesh.cells=[20,20]", 1),
        ("diffusion --set mesh.cells=[20,20]", 2),
        ("sensors --set mesh.cells=[32,32]", 1),
        ("slit --set adapt.tolerance=1e-2", 1),
        ("semg --set responses.size=0.004 --set fit.shape=straight", 1),
        ("via-point", 1),
    ],
)
def test_a_signal_at_any_moment_ends_in_order(command, tmp_path, case, ranks):
    def start(*flags):
        return command("run", *case.split(), *flags, ranks=ranks)

    start("--out", "warm").finish()
    began = time.monotonic()
    start("--out", "whole").finish()
    moments = np.linspace(0.3, time.monotonic() - began, 8, endpoint=False)
    for moment, number in zip(moments, 4 * [signal.SIGINT, signal.SIGTERM], strict=True):
        process = start("--out", "out", "--resume")
        time.sleep(moment)
        process.send_signal(number)
        errors = process.communicate(timeout=100)[1]
        assert process.returncode in (0, 130) or ranks > 1, errors
        assert "Traceback" not in errors and "PETSC" not in errors, errors
    start("--out", "out", "--resume").finish()
    assert fi.read_result(tmp_path / "out").converged
