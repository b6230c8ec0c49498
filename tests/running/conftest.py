import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

# -(a u')' = f with u = x (1 - x) / 4 means a = 2 f.
CASE = """
model.python = "model.py:rod"
mesh = { box = [[0], [1]], cells = [16] }
data.file = "u.csv"
parameter.initial = 1.0
regularization.weight = 1e-8
"""
MODEL = """
import fem_inverse as fi
{head}

def rod(domain):
    {body}
    return fi.diffusion(domain, source=SOURCE, values={{"all": 0}})
"""
DATA = "x,u\n" + "".join(f"{i / 16},{i / 16 * (1 - i / 16) / 4}\n" for i in range(1, 16))


@pytest.fixture
def study(tmp_path):
    """Writes a case whose model file sets SOURCE in its `head` or `body`, with other `files`."""

    def write(head="SOURCE = 1", body="pass", files=None, name="study"):
        model = MODEL.format(head=head, body=body)
        texts = {"case.toml": CASE, "model.py": model, "u.csv": DATA, **(files or {})}
        for file, text in texts.items():
            (tmp_path / name / file).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name / file).write_text(text)
        return tmp_path / name / "case.toml"

    return write


class Process(subprocess.Popen):
    def finish(self, *statuses):
        """Its output and its errors, once it has ended with one of the statuses, or with 0."""
        output, errors = self.communicate(timeout=200)
        assert self.returncode in (statuses or [0]), errors
        return output, errors

    def wait_for(self, path):
        while not path.exists():
            assert self.poll() is None, self.communicate()
            time.sleep(0.005)


@pytest.fixture
def python(tmp_path):
    """Starts Python in the test's folder. A variable that is None is removed."""
    started = []

    def start(*arguments, ranks=1, ignoring=(), stdout=subprocess.PIPE, **variables):
        def set_signals():  # a job in the background hands on an ignored Ctrl-C
            for number in signal.SIGINT, signal.SIGHUP, signal.SIGQUIT:
                signal.signal(number, signal.SIG_IGN if number in ignoring else signal.SIG_DFL)

        mpiexec = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks)]
        process = Process(
            [*mpiexec * (ranks > 1), sys.executable, *map(str, arguments)],
            cwd=tmp_path,
            env={k: str(v) for k, v in (os.environ | variables).items() if v is not None},
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=set_signals,
        )
        started.append(process)
        return process

    yield start
    for process in started:
        process.kill()


@pytest.fixture
def command(python):
    return lambda *arguments, **keywords: python("-m", "fem_inverse", *arguments, **keywords)
