"""A user's own model, named in a case as "file.py:function"."""

import inspect
import runpy
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Annotated, Any

from pydantic import PlainValidator, ValidationInfo

import fem_inverse as fi
from fem_inverse.cases.helpers import helpers_of
from fem_inverse.cases.schema import Finder
from fem_inverse.cases.source import spell
from fem_inverse.errors import FemInverseError, InputError, SetupError, unknown


def _locate(value: object, info: ValidationInfo) -> str:
    path, _, function = str(value).rpartition(":")
    if not (isinstance(value, str) and path and function.isidentifier()):
        raise ValueError(f'Expected "file.py:function", not {spell(value)}.')
    assert isinstance(info.context, Finder)
    return f"{info.context.find(type(value)(path))}:{function}"


PythonFunction = Annotated[str, PlainValidator(_locate)]


@contextmanager
def user_code(reference: str | None) -> Iterator[None]:
    """The block in which a user's model runs, if the case has one, with the modules beside it.

    An exception that passed through the user's file becomes one message with its line.
    """
    path = reference and reference.rpartition(":")[0]
    try:
        with helpers_of(Path(path)) if path else nullcontext():
            yield
    except SetupError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [(frame.lineno, frame.line) for frame in frames if frame.filename == path]
        cause = str(error)
        if isinstance(error, SyntaxError) and path and error.filename == path:
            lines, cause = [(error.lineno, (error.text or "").strip())], error.msg
        if not lines:
            raise
        if not isinstance(error, FemInverseError):
            cause = f"{type(error).__name__}: {cause}"
        number, code = lines[-1]
        raise InputError(f"{path}, line {number}: {cause}\n    {code}") from error


def load_function(
    reference: str, kind: type = object, *, or_list: bool = False, given: str = ""
) -> Callable[..., Any]:
    """Run the user's file, and return its function, which must give a `kind`.

    Call it inside `user_code`, with the domain if the task has one, and the table of options.
    If it gets other arguments, `given` names them for a message.
    """
    path, _, name = reference.rpartition(":")
    defined = runpy.run_path(path, run_name="user_model")
    function = defined.get(name)
    if not callable(function):
        own = [k for k, v in defined.items() if getattr(v, "__module__", None) == "user_model"]
        raise InputError(f"{path}: {unknown('function', name, own)}")
    signature = inspect.signature(function)

    def call(*arguments: Any) -> Any:
        *domain, options = arguments
        try:
            signature.bind(*domain, **options)
        except TypeError as error:
            passed = given or ("the domain and model.options" if domain else "model.options")
            raise InputError(
                f"{path}: {name}{signature} cannot be called with {passed}: {error}. "
                "Make the two agree."
            ) from None
        value = function(*domain, **options)
        several = or_list and isinstance(value, list | tuple) and value
        if not all(isinstance(own, kind) for own in several or [value]):
            raise InputError(
                f"{path}: {name} returned {type(value).__name__}. Return a {kind.__name__}."
            )
        return value

    return call


def require_problem(problem: object, reference: str, wanted: str) -> None:
    """Refuse what the user's function has returned, unless it is a model and one or two more."""
    if not (
        isinstance(problem, tuple | list)
        and len(problem) in (2, 3)
        and isinstance(problem[0], fi.Model)
    ):
        raise InputError(f"{reference} returned {type(problem).__name__}. Return {wanted}.")
