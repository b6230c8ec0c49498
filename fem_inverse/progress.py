"""A progress bar for long calls in Jupyter, with the latest line of the log beside it."""

import html
import logging
import sys
from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from time import monotonic
from typing import Any

from fem_inverse.parallel import logger

_PAUSE = 0.25  # s between two updates
_shown: ContextVar[bool] = ContextVar("progress", default=False)


def in_progress[**P, R](task: Callable[P, R]) -> Callable[P, R]:
    """Show a bar while the task runs in a notebook, unless one shows already."""

    @wraps(task)
    def run(*arguments: P.args, **keywords: P.kwargs) -> R:
        shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
        if _shown.get() or not hasattr(shell, "kernel"):
            return task(*arguments, **keywords)
        token, level, bar = _shown.set(True), logger.level, _Bar(task.__name__)
        logger.setLevel(min(bar.usual, logging.INFO))
        logger.addFilter(bar)
        try:
            return task(*arguments, **keywords)
        finally:
            logger.removeFilter(bar)
            logger.setLevel(level)
            _shown.reset(token)
            bar.close()

    return run


class _Bar(logging.Filter):
    """Sees each line of the log, and lets through those that would have passed without it."""

    def __init__(self, title: str) -> None:
        from IPython.display import display

        super().__init__()
        self.usual, self._title = logger.getEffectiveLevel(), title
        self._start = self._last = monotonic()
        self._handle: Any = display(self._bundle(""), raw=True, display_id=True)

    def _bundle(self, line: str) -> dict[str, str]:
        text = f"{self._title}, {monotonic() - self._start:.0f} s  {line}"
        return {"text/html": f"<progress></progress> <code>{html.escape(text)}</code>"}

    def filter(self, record: logging.LogRecord) -> bool:
        if monotonic() - self._last > _PAUSE:
            self._last = monotonic()
            self._handle.update(self._bundle(record.getMessage().partition("\n")[0]), raw=True)
        return record.levelno >= self.usual

    def close(self) -> None:
        self._handle.update({"text/plain": ""}, raw=True)
