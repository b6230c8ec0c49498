"""Formulas in x, y and z, parsed against a list of allowed operations and never executed."""

import ast
import math
import operator
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_inverse.arrays import AXES, Array
from fem_inverse.errors import InputError, unknown

MAX_LENGTH = 10_000
MAX_DEPTH = 150

_CONSTANTS = {"pi": math.pi, "e": math.e}
_UNARY = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log", "sqrt")
_ARITY = dict.fromkeys((*_UNARY, "abs", "sign"), 1) | {"atan2": 2, "min": 2, "max": 2, "where": 3}
_OTHER_NAMES = {"ln": "log", "pow": "a**b"}
_TYPOGRAPHY = str.maketrans(
    {
        "^": "**",
        "\N{MINUS SIGN}": "-",
        "\N{EN DASH}": "-",
        "\N{MULTIPLICATION SIGN}": "*",
        "\N{MIDDLE DOT}": "*",
        "\N{GREEK SMALL LETTER PI}": "pi",
    }
)
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_ORDERS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "==", ast.NotEq: "!="}
_HINTS = {
    ast.Tuple: "Write decimals with a point, and give one value a formula.",
    ast.IfExp: "Write where(condition, a, b).",
    ast.Attribute: "Write functions and constants without a prefix, as in sin(pi*x).",
    ast.Subscript: "The coordinates are x, y and z.",
}
_NUMPY: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _ARITY} | {
    "min": np.minimum,
    "max": np.maximum,
    "lt": lambda a, b: np.less(a, b).astype(float),
    "le": lambda a, b: np.less_equal(a, b).astype(float),
    "gt": lambda a, b: np.greater(a, b).astype(float),
    "ge": lambda a, b: np.greater_equal(a, b).astype(float),
}


@dataclass(frozen=True, slots=True)
class _Leaf:
    kind: str  # "coordinate", "number" and "name" hold an index, "exponent" the integer itself
    value: int


@dataclass(frozen=True, slots=True)
class _Operation:
    name: str
    operands: tuple["_Leaf | _Operation", ...]


class Formula:
    """A scalar function of position, such as ``"1 + 4*(x^2 + y^2 < 0.1)"``, or a number.

    Attributes
    ----------
    text : str
        The formula on one line.
    numbers : tuple of float
        Its literals, pi and e, from left to right, each with its leading minus sign. Integer
        exponents are part of the formula's structure, and not among them.
    dimension : int
        How many coordinates it needs: 0 for a constant, 3 if it uses z.
    names : tuple of str
        Those of the further `names`, such as "q" or "g[0]", that it uses.
    """

    def __init__(self, text: str | float, names: Sequence[str] = ()) -> None:
        if isinstance(text, bool) or not isinstance(text, str | Real):
            raise InputError(f"A formula is a number or text such as '1 + x', not {text!r}.")
        self.text = " ".join(str(text).split())
        parser = _Parser(names)
        try:
            self._tree = parser.parse(self.text)
        except InputError as error:
            raise self._error(str(error)) from None
        self.numbers = tuple(parser.numbers)
        self.dimension, self.names = parser.dimension, tuple(parser.used)

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"

    def __call__(self, x: ArrayLike) -> Array:
        """The values, of shape (n,), at points of shape (dim, n). All of them must be finite."""
        points = np.asarray(x, dtype=float)
        if points.ndim != 2:
            raise self._error(f"Points must have the shape (dim, n), not {points.shape}.")
        with np.errstate(all="ignore"):
            value = self.build(list(points), list(np.array(self.numbers)), _NUMPY)
        values = np.full(points.shape[1], value, dtype=float)
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            point = ", ".join(f"{coordinate:g}" for coordinate in points[:, bad[0]])
            raise self._error(
                f"Its value at ({point}) is {values[bad[0]]}, but must be finite. "
                "Guard divisions, roots and logarithms with where(condition, a, b)."
            )
        return values

    def build(
        self,
        coordinates: Sequence[Any],
        numbers: Sequence[Any],
        functions: Mapping[str, Callable[..., Any]],
        symbols: Mapping[str, Any] | None = None,
    ) -> Any:
        """Evaluate the formula in another algebra, whose values support ``+ - * / **``.

        `numbers` stand for ``self.numbers``. `functions` has the functions of the language, of
        which "min" and "max" take two arguments and "where" a number as its condition, and also
        "lt", "le", "gt" and "ge", which return 0 or 1 and may get a plain 0 as second argument.
        `symbols` has the values of ``self.names``.
        """
        if len(coordinates) < self.dimension:
            raise self._error(
                f"It uses {AXES[self.dimension - 1]}, but the points have only "
                f"{' and '.join(AXES[: len(coordinates)]) or 'no coordinates'}."
            )
        operations = {**functions, **_derived(functions)}

        def value(node: _Leaf | _Operation) -> Any:
            if isinstance(node, _Operation):
                return operations[node.name](*[value(operand) for operand in node.operands])
            if node.kind == "name":
                return (symbols or {})[self.names[node.value]]
            if node.kind == "exponent":
                return node.value
            return (numbers if node.kind == "number" else coordinates)[node.value]

        return value(self._tree)

    def _error(self, cause: str) -> InputError:
        return InputError(f"Formula '{_shorten(self.text)}': {cause}")


def _derived(functions: Mapping[str, Callable[..., Any]]) -> dict[str, Callable[..., Any]]:
    """The operations that follow from arithmetic and the given functions."""

    def differ(a: Any, b: Any) -> Any:
        return functions["lt"](a, b) + functions["gt"](a, b)

    return {
        "+": operator.add,
        "-": operator.sub,
        "*": operator.mul,
        "/": operator.truediv,
        "**": operator.pow,
        "negative": operator.neg,
        "==": lambda a, b: functions["le"](a, b) * functions["ge"](a, b),
        "!=": differ,
        "not": lambda a: 1 - differ(a, 0),
        "and": lambda *terms: math.prod(differ(term, 0) for term in terms),
        "or": lambda *terms: 1 - math.prod(1 - differ(term, 0) for term in terms),
        "min": lambda *terms: reduce(functions["min"], terms),
        "max": lambda *terms: reduce(functions["max"], terms),
    }


class _Parser:
    """Translates the allowed part of Python's syntax, and collects the numbers on the way."""

    def __init__(self, names: Sequence[str]) -> None:
        self.numbers: list[float] = []
        self.used: list[str] = []
        self._names = [name for name in names if name not in AXES]
        self.dimension = 0

    def parse(self, text: str) -> _Leaf | _Operation:
        if not text:
            raise InputError("It is empty. Give a number or an expression in x, y and z.")
        if len(text) > MAX_LENGTH:
            raise InputError(f"It is longer than {MAX_LENGTH} characters. Shorten it.")
        if "#" in text:
            raise InputError("'#' is not allowed. Put comments outside the formula.")
        source = text.translate(_TYPOGRAPHY)
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError) as error:
            start = max((getattr(error, "offset", None) or len(source)) - 3, 0)
            raise InputError(
                f"It cannot be read near '{source[start : start + 20]}'. Check that brackets "
                "match, and that each product has its *, as in 2*x."
            ) from None
        except (RecursionError, MemoryError):
            raise _too_deep() from None
        if _depth(tree) > MAX_DEPTH:
            raise _too_deep()
        return self.visit(tree)

    def visit(self, node: ast.expr) -> _Leaf | _Operation:
        if self._names and isinstance(node, ast.Name | ast.Subscript):
            if (name := ast.unparse(node)) in self._names:
                self.used.append(name)
                return _Leaf("name", len(self.used) - 1)
            if isinstance(node, ast.Subscript):
                raise unknown("name", name, [*AXES, *self._names])
        signed_name = getattr(getattr(node, "operand", None), "id", None) in self._names
        if not signed_name and (literal := _literal(node)) is not None:
            self.numbers.append(literal)
            return _Leaf("number", len(self.numbers) - 1)
        match node:
            case ast.Name(name) if name in AXES:
                self.dimension = max(self.dimension, AXES.index(name) + 1)
                return _Leaf("coordinate", AXES.index(name))
            case ast.Name(name) if name in _ARITY:
                raise InputError(f"'{name}' is a function. Put its argument in brackets.")
            case ast.Name(name):
                raise unknown("name", name, [*AXES, *_CONSTANTS, *self._names])
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.visit(operand)
            case ast.UnaryOp(ast.USub() | ast.Not() as sign, operand):
                return self.apply("not" if isinstance(sign, ast.Not) else "negative", operand)
            case ast.BinOp(base, ast.Pow(), power) if (n := _integer(power)) is not None:
                return _Operation("**", (self.visit(base), _Leaf("exponent", n)))
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return self.apply(_OPERATORS[type(sign)], left, right)
            case ast.BoolOp(word, terms):
                return self.apply("and" if isinstance(word, ast.And) else "or", *terms)
            case ast.Compare(left, signs, others) if all(type(s) in _ORDERS for s in signs):
                return self.compare([_ORDERS[type(sign)] for sign in signs], [left, *others])
            case ast.Call(ast.Name(name), arguments, []):
                _check_call(name, len(arguments))
                return self.apply(name, *arguments)
        culprit = node.func if isinstance(node, ast.Call) and not node.keywords else node
        hint = _HINTS.get(type(culprit), "Use + - * / **, comparisons, and, or, not and functions.")
        raise InputError(f"'{_shorten(ast.unparse(node))}' is not allowed. {hint}")

    def apply(self, name: str, *operands: ast.expr) -> _Operation:
        return _Operation(name, tuple([self.visit(operand) for operand in operands]))

    def compare(self, names: list[str], terms: list[ast.expr]) -> _Operation:
        # Inner terms are evaluated twice, so chains within chains would take exponential time.
        inner = (node for term in terms[1:-1] for node in ast.walk(term))
        if any(isinstance(node, ast.Compare) and len(node.ops) > 1 for node in inner):
            raise InputError("A chain such as a < b < c has another in its middle. Use 'and'.")
        pairs = pairwise([self.visit(term) for term in terms])
        links = tuple(map(_Operation, names, pairs))
        return links[0] if len(links) == 1 else _Operation("and", links)


def _literal(node: ast.expr) -> float | None:
    """The value of a number or named constant with its signs, or None for anything else."""
    match node:
        case ast.Constant(int() | float() as value) if not isinstance(value, bool):
            if abs(value) > np.finfo(float).max.item():
                raise InputError("One of its numbers is too large. The limit is 1.8e308.")
            return float(value)
        case ast.Name(name):
            return _CONSTANTS.get(name)
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            inner = _literal(operand)
            return -inner if inner is not None and isinstance(sign, ast.USub) else inner
    return None


def _integer(node: ast.expr) -> int | None:
    value = _literal(node)
    return int(value) if value is not None and value.is_integer() and abs(value) < 2**31 else None


def _check_call(name: str, count: int) -> None:
    if name in _OTHER_NAMES:
        raise InputError(f"Unknown function '{name}'. Write {_OTHER_NAMES[name]}.")
    if name not in _ARITY:
        raise unknown("function", name, _ARITY)
    arity, more = _ARITY[name], name in ("min", "max")
    if count < arity or (count > arity and not more):
        expected = f"{arity}{' or more' * more} argument{'s' * (arity > 1)}"
        raise InputError(f"'{name}' takes {expected}, not {count}.")


def _depth(tree: ast.expr) -> int:
    depth, level = 0, [tree]
    while level:
        children = (child for node in level for child in ast.iter_child_nodes(node))
        depth, level = depth + 1, [child for child in children if isinstance(child, ast.expr)]
    return depth


def _too_deep() -> InputError:
    return InputError(
        f"It is more than {MAX_DEPTH} operations deep. Simplify it, or group long sums in brackets."
    )


def _shorten(text: str) -> str:
    return text if len(text) <= 80 else text[:77] + "..."
