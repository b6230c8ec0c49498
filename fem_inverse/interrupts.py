"""Ctrl-C and SIGTERM, put off until the work can end in order.

Only the command takes the signals. In a script or a notebook they stay Python's own, and `held`
merely delays them past code that an exception must not cut through.
"""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import inf
from time import monotonic
from traceback import walk_stack
from types import FrameType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpi4py import MPI

REASON = "it was interrupted"

_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
_ECHO = 0.1  # seconds; a launcher passes on a signal that the process has just got itself
_LONGEST_IMPORT = 3.0  # seconds for which a signal waits


@dataclass
class _State:
    enabled: bool = False
    raising: bool = False
    saving: bool = False  # whether the command can make use of an unfinished result
    depth: int = 0
    holding: bool = False
    put_off: bool = False
    received: int = 0
    moment: float = -inf


_state = _State()


def enable() -> None:
    """Note the signals from now on, but for those that are ignored, as under nohup."""
    _state.enabled = True
    for number in _SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _handle)
    # A signal may land in a destructor, which `requested` makes up for, or in a constructor.
    report = sys.unraisablehook
    sys.unraisablehook = lambda lost: _state.received or report(lost)


def save_last_iterate() -> None:
    """From now on, let a signal in a `deferred` block end the iteration with a result."""
    _state.saving = True


@contextmanager
def raising() -> Iterator[None]:
    """The command's work, where a signal raises KeyboardInterrupt. Later ones are ignored."""
    try:
        _state.raising = True
        if _state.received:
            raise KeyboardInterrupt
        yield
    finally:
        _state.raising = False
        for number in _SIGNALS:
            signal.signal(number, signal.SIG_IGN)


def _handle(number: int, frame: FrameType | None) -> None:
    waited = monotonic() - _state.moment
    if not _state.put_off:
        if waited < _ECHO:
            return
        repeated = number == _state.received == signal.SIGINT
        _state.received, _state.moment, waited = number, monotonic(), 0.0
        if not repeated and _state.saving and _state.depth:
            return
    _state.put_off = _state.raising and waited < _LONGEST_IMPORT and _importing(frame)
    if _state.put_off:
        again = threading.Timer(0.02, _thread.interrupt_main, [number])
        again.daemon = True
        again.start()
    elif _state.raising:
        raise KeyboardInterrupt


def _importing(frame: FrameType | None) -> bool:
    """Whether a module is being loaded. A compiled one that is cut short can crash Python."""
    return any(at.f_code.co_name == "_find_and_load" for at, _ in walk_stack(frame))


@contextmanager
def deferred() -> Iterator[None]:
    """In this block a signal is only noted, for `requested`. A second Ctrl-C ends it at once."""
    _state.depth += 1
    try:
        yield
    finally:
        _state.depth -= 1


def received() -> int:
    """The number of the signal that this rank has got, or 0."""
    return _state.received


def requested(comm: "MPI.Intracomm") -> bool:
    """Whether any rank has got a signal. All then know of it. Collective."""
    if not _state.enabled:
        return False
    from fem_inverse.parallel import global_max  # late, since `enable` comes before MPI

    number = int(global_max(comm, _state.received))
    _state.received = _state.received or number
    if number and not _state.saving:
        raise KeyboardInterrupt
    return number > 0


@contextmanager
def held() -> Iterator[None]:
    """Run Python's handlers of the signals only after this short block, whoever has set them."""
    if _state.holding or threading.current_thread() is not threading.main_thread():
        yield
        return
    noted: list[int] = []
    handlers = {int(n): handler for n in _SIGNALS if callable(handler := signal.getsignal(n))}
    try:
        for number in handlers:
            signal.signal(number, lambda number, _: noted.append(number))
        _state.holding = True
        yield
    finally:
        _state.holding = False
        for number, handler in reversed(handlers.items()):  # Ctrl-C last, as it raises
            signal.signal(number, handler)
        for number in noted:
            handlers[number](number, None)
