"""Inverse problems, experiment design and optimal control on FEniCSx.

The names in `__init__.pyi` are imported on first use, so that the command starts without DOLFINx.
"""

import sys
import warnings
from contextlib import suppress
from pathlib import Path

from lazy_loader import attach_stub

from fem_inverse import stack as _stack

__version__ = "0.1.0"

_imported, __dir__, _names = attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("semg", "sensorimotor")]

_PROGRAM = Path(sys.argv[0]).name if sys.argv else ""
_IS_COMMAND = _PROGRAM == "fem-inverse" or (_PROGRAM == "-m" and "fem_inverse" in sys.orig_argv)

if not _IS_COMMAND:  # which takes its signals first, and says itself what is missing
    if not _stack.has_dolfinx():
        warnings.warn(_stack.NO_DOLFINX, stacklevel=2)
    with suppress(ImportError, RuntimeError):  # the first use will say why
        _stack.load_mpi()


def __getattr__(name: str) -> object:
    if name in ("run", "sweep", "Sweep", "taylor_test"):  # the others' packages load what they need
        _stack.load_dolfinx()
    return _imported(name)
