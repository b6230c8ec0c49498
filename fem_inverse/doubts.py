"""Reasons to doubt an answer: logged where they arise, and kept by the result that they concern."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import wraps
from typing import Any

from mpi4py import MPI

from fem_inverse.parallel import concatenate, warn

_lists: ContextVar[tuple[list[str], ...]] = ContextVar("doubts", default=())
_quiet: ContextVar[bool] = ContextVar("quiet", default=False)


def doubt(comm: MPI.Intracomm, sentence: str, *arguments: object) -> None:
    """Warn on rank 0, once in a task, and tell the task's result. Does not communicate."""
    sentence, lists = sentence % arguments if arguments else sentence, _lists.get()
    if not _quiet.get() and not any(sentence in known for known in lists):
        warn(comm, "%s", sentence)
    record_doubt(sentence)


def record_doubt(sentence: str) -> None:
    """Tell the task's result of a doubt that has been logged before."""
    for known in _lists.get():
        if sentence not in known:
            known.append(sentence)


@contextmanager
def collecting_doubts() -> Iterator[list[str]]:
    """The doubts of this block. Those of any block around it hear of them too."""
    token = _lists.set((*_lists.get(), []))
    try:
        yield _lists.get()[-1]
    finally:
        _lists.reset(token)


@contextmanager
def ignoring_doubts() -> Iterator[None]:
    """A block whose doubts concern no answer, such as a trial run or a start on a coarse mesh."""
    lists, quiet = _lists.set(()), _quiet.set(True)
    try:
        yield
    finally:
        _lists.reset(lists)
        _quiet.reset(quiet)


def with_doubts[R](result: R, doubts: list[str]) -> R:
    """A result whose `warnings` begin with these, alike on all ranks. Collective."""
    given: Any = result
    sentences = concatenate(given.comm, [*doubts, *given.warnings, ""]).tolist()
    merged = [*filter(None, dict.fromkeys(sentences))]
    return given if merged == given.warnings else replace(given, warnings=merged)


def doubting[**P, R](task: Callable[P, R]) -> Callable[P, R]:
    """Give a task's result the doubts that arise while it runs."""

    @wraps(task)
    def run(*arguments: P.args, **keywords: P.kwargs) -> R:
        with collecting_doubts() as doubts:
            return with_doubts(task(*arguments, **keywords), doubts)

    return run
