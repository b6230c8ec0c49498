"""What rank 0 shows. Text is never read as markup."""

import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache

from rich.console import Console, RenderableType
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from fem_inverse.cli.ranks import is_root

_PIPE_WIDTH = 140


@cache  # One console, so that lines and tables appear above its spinner.
def _console(*, stderr: bool = False) -> Console:
    return Console(
        stderr=stderr,
        quiet=not is_root(),
        # Open MPI gives each rank a terminal, even if the job's output goes to a file.
        force_terminal=False if "OMPI_COMM_WORLD_SIZE" in os.environ else None,
        markup=False,
        emoji=False,
        highlight=False,
        soft_wrap=True,
    )


def say(text: str, style: str | None = None) -> None:
    """Print a line on rank 0."""
    _console().print(text, style=style)


def draw(renderable: RenderableType) -> None:
    """Print a table or a paragraph on rank 0, folded to the width of the terminal."""
    console = _console()
    if not console.is_terminal:
        console.width = _PIPE_WIDTH
    console.print(renderable, soft_wrap=False)


def show(figures: Mapping[str, object]) -> None:
    """Print names and values in two columns."""
    width = max(map(len, figures), default=0)
    for name, value in figures.items():
        say(f"  {name:<{width}}  {_brief(value)}")


def _brief(value: object) -> str:
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{name} = {_brief(own)}' for name, own in value.items())}}}"
    if hasattr(value, "tolist"):
        return _brief(value.tolist())
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_brief, value))}]"
    return format(value, ".6g") if isinstance(value, float) else str(value)


class _Lines(logging.Handler):
    def __init__(self, console: Console) -> None:
        super().__init__()
        self._console = console

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.WARNING:
            self._console.print(record.getMessage())
        else:
            console = self._console if self._console.is_terminal else _console(stderr=True)
            console.print(f"Warning: {record.getMessage()}", style="yellow")


@contextmanager
def progress(title: str, level: int = logging.INFO) -> Iterator[None]:
    """Show the library's log from `level` up; on a terminal, above a spinner and a clock."""
    console = _console()
    logger, handler = logging.getLogger("fem_inverse"), _Lines(console)
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    spinner = Progress(*columns, console=console, transient=True)
    spinner.add_task(title, total=None)
    usual = logger.level
    logger.setLevel(level)
    logger.addHandler(handler)
    try:
        if console.is_terminal and is_root():
            with spinner:
                yield
        else:
            say(title)
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(usual)
