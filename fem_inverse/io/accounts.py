"""How a file was understood: told in the log, in the report and by ``fem-inverse inspect``."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import SupportsInt

from mpi4py import MPI

from fem_inverse.doubts import doubt
from fem_inverse.parallel import from_root, inform

_lists: ContextVar[tuple[list["Account"], ...]] = ContextVar("accounts", default=())


@dataclass
class Account:
    """What was taken from a file, and what was not.

    Attributes
    ----------
    facts : dict
        Such as the format, the columns and their units, as text.
    dropped : dict
        For each reason, how many rows were left out.
    notes, doubts : list of str
        What else the reader has decided; and those decisions that deserve a warning.
    """

    path: str
    facts: dict[str, str] = field(default_factory=dict)
    dropped: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def drop(self, reason: str, count: SupportsInt) -> None:
        if int(count):
            self.dropped[reason] = self.dropped.get(reason, 0) + int(count)

    def entries(self) -> list[tuple[str, str]]:
        """Pairs of a heading and a text, which holds nothing that a terminal would obey."""
        pairs = [
            *self.facts.items(),
            *(("dropped", f"{count:,}: {reason}") for reason, count in self.dropped.items()),
            *(("note", note) for note in dict.fromkeys(self.notes)),
        ]
        return [(heading, printable(text)) for heading, text in pairs]

    def __str__(self) -> str:
        entries = self.entries()
        width = max((len(heading) for heading, _ in entries), default=0)
        return "\n".join([self.path, *(f"  {head:<{width}}  {text}" for head, text in entries)])


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def listed(names: Iterable[object], most: int = 8, between: str = ", ") -> str:
    """The names for a message. Of many, the middle ones are left out."""
    words = [str(name)[:80] for name in names]
    if len(words) > most:
        words[most - 2 : -1] = [f"... ({len(words) - most + 1} more)"]
    return between.join(words)


def tell(comm: MPI.Intracomm, account: Account) -> None:
    """Log an account with its warnings, and keep it for the report. Does not communicate."""
    if not any(account in known for known in _lists.get()):
        inform(comm, "Read %s", account)
    for known in _lists.get():
        if account not in known:
            known.append(account)
    for sentence in warnings_of(account):
        doubt(comm, "%s", sentence)


def warnings_of(account: Account) -> list[str]:
    return [printable(f"{account.path}: {sentence}") for sentence in account.doubts]


def read_and_tell[T](comm: MPI.Intracomm, read: Callable[[], tuple[T, Account]]) -> T:
    """Read on rank 0, and give every rank the value. Collective."""
    value, account = from_root(comm, read)
    tell(comm, account)
    return value


@contextmanager
def collecting_accounts() -> Iterator[list[Account]]:
    """The accounts of the files that this block reads."""
    token = _lists.set((*_lists.get(), []))
    try:
        yield _lists.get()[-1]
    finally:
        _lists.reset(token)
