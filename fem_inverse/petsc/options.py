"""Passing options to PETSc's solvers, and reading their verdicts."""

import itertools
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from fem_inverse.doubts import doubt
from fem_inverse.errors import InputError, last_line
from fem_inverse.parallel import global_any

Options = Mapping[str, Any]

_numbers = itertools.count()


def _forget(keys: list[str]) -> None:
    if not PETSc.Sys.isFinalized():
        database = PETSc.Options()
        for key in keys:
            database.delValue(key)


def apply_options(
    target: PETSc.KSP | PETSc.SNES | PETSc.TAO, options: Options, owner: object
) -> list[str]:
    """Configure a PETSc solver by options that last as long as `owner`. Returns their names."""
    prefix = f"fem_inverse_{next(_numbers)}_"
    database = PETSc.Options()
    entries = {prefix + key.lstrip("-"): value for key, value in options.items()}
    for key, value in entries.items():
        database[key] = value
    weakref.finalize(owner, _forget, list(entries))
    target.setOptionsPrefix(prefix)
    try:
        with raising_from_callbacks():
            target.setFromOptions()
    except PETSc.Error as error:
        raise InputError(f"PETSc refuses the solver options: {last_line(error)}") from error
    return list(entries)


def report_unused(comm: PETSc.Comm, names: list[str], given: Options) -> None:
    """After a solve, doubt the `given` options that PETSc has read under none of these names."""
    database = PETSc.Options()
    for key in given:
        own = [name for name in names if name.endswith("_" + key.lstrip("-"))]
        if own and not global_any(comm.tompi4py(), [*map(database.used, own)]):
            doubt(
                comm.tompi4py(),
                "PETSc has not used the option '%s'. It is misspelt, or belongs to another solver.",
                key,
            )


@contextmanager
def raising_from_callbacks() -> Iterator[None]:
    """Let what Python raises inside a PETSc solver, Ctrl-C included, come out as itself."""
    try:
        yield
    except PETSc.Error as error:
        origin: BaseException = error
        while isinstance(origin, PETSc.Error) and origin.__cause__ is not None:
            origin = origin.__cause__
        if origin is error:
            raise
        raise origin from origin.__cause__


def reason_name(reasons: type, code: int) -> str:
    """PETSc's name for why a solver stopped."""
    names = [name for name, value in vars(reasons).items() if value == code]
    return names[0] if names else str(code)
