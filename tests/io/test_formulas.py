import math
import re
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from fem_inverse.errors import InputError
from fem_inverse.io.formulas import Formula

POINTS = np.array([[0.25, 0.5, 2.0], [-1.0, 0.0, 3.0]])
SCALAR = {"min": min, "max": max, "abs": abs} | {
    "where": lambda c, a, b: a if c else b,
    "lt": lambda a, b: float(a < b),
    "le": lambda a, b: float(a <= b),
    "gt": lambda a, b: float(a > b),
    "ge": lambda a, b: float(a >= b),
}
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (2, [2, 2, 2]),
        (np.float64(-1e-3), [-1e-3] * 3),
        ("1 + 2*y^2", [3, 1, 19]),
        ("-2^2 + 2^3^2", [508] * 3),
        ("x**-1", [4, 2, 0.5]),
        ("  x\n + y\n", [-0.75, 0.5, 5]),
        ("0.25 < x <= 0.5", [0, 1, 0]),
        ("(x > 0) + (y >= 0) - (y == 3) + (y != 0)", [2, 2, 2]),
        ("x and y", [1, 0, 1]),
        ("y < 0 or x > 0.3 and not y", [1, 1, 0]),
        ("where(y > 0, log(y), sign(y))", [-1, 0, math.log(3)]),
        ("max(x, y, 0.3) + min(x, y)", [-0.7, 0.5, 5]),
        ("atan2(1, 0) + log(e) \N{MINUS SIGN} \N{GREEK SMALL LETTER PI}/2", [1, 1, 1]),
    ],
)
def test_values(text, expected):
    np.testing.assert_allclose(Formula(text)(POINTS), expected, rtol=1e-15)


@pytest.mark.parametrize(
    "name", ["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "sqrt"]
)
def test_functions(name):
    assert Formula(f"{name}(x)")([[0.3]]) == pytest.approx([getattr(math, name)(0.3)], rel=1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sinn(x)", "Did you mean 'sin'"),
        ("X + 1", "Did you mean 'x'"),
        ("ln(x)", "Write log"),
        ("2x", "near '2x'"),
        ("(x + 1", "brackets"),
        ("1,5", "decimals with a point"),
        ("np.sin(x)", "without a prefix"),
        ("x[0]", "'x[0]' is not allowed"),
        ("1 if x else 2", "where(condition"),
        ("open('file')", "Unknown function 'open'"),
        ("x % 2", "'x % 2' is not allowed"),
        ("2j", "not allowed"),
        ("sin", "is a function"),
        ("sin(x, y)", "takes 1 argument, not 2"),
        ("x # one\n + y", "'#'"),
        ("0 < (0 < x < 1) < 2", "chain"),
        (" ", "empty"),
        ("1e999", "too large"),
        (True, "a number or text"),
        pytest.param("x+" * 6000 + "x", "longer than", id="long"),
        pytest.param("x+" * 4000 + "x", "deep", id="long sum"),
        pytest.param("-" * 9000 + "x", "deep", id="deep"),
    ],
)
def test_bad_formulas_are_explained(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Formula(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [("1/y", "at (0.5, 0) is inf"), ("9^9^9^9", "is inf"), ("z", "uses z, but the points")],
)
def test_bad_values_are_explained(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Formula(text)(POINTS)


def test_a_rank_without_points_gets_no_values():
    assert Formula("1/x")(np.empty((2, 0))).shape == (0,)


def test_numbers_can_be_replaced():
    formula = Formula("-3*x^2 - 4*y^0.5 + pi*x^-1")
    assert formula.numbers == (-3, 4, 0.5, math.pi)
    assert formula.build([2.0, 3.0], [1, 2, 3, 4], SCALAR) == 4 - 2 * 27 + 2


FORMS = {
    "({} + {} * {})": lambda a, b, c: a + b * c,
    "({} - {} - {})": lambda a, b, c: a - b - c,
    "(-{}^2 / 4)": lambda a, b, c: -(a * a) / 4,
    "min({}, max({}, {}))": lambda a, b, c: min(a, max(b, c)),
    "abs({})": lambda a, b, c: abs(a),
    "({} < x <= {})": lambda a, b, c: float(a < 0.25 <= b),
    "({} != {})": lambda a, b, c: float(a != b),
    "({} or {} and not {})": lambda a, b, c: float(bool(a or (b and not c))),
    "where({}, {}, {})": SCALAR["where"],
}
LEAVES = [("x", 0.25), ("y", -1.0), ("0", 0.0), ("2", 2.0), ("(-0.5)", -0.5), ("1e-1", 0.1)]


def combine(form, *terms):
    texts, values = zip(*terms, strict=True)
    return form.format(*texts), FORMS[form](*values)


def grow(terms):
    return st.builds(combine, st.sampled_from(list(FORMS)), terms, terms, terms)


@seeded
@given(st.recursive(st.sampled_from(LEAVES), grow, max_leaves=12))
def test_random_formulas_have_the_value_they_were_built_with(term):
    formula, expected = Formula(term[0]), pytest.approx(term[1], rel=1e-12)
    assert formula([[0.25], [-1.0]])[0] == expected
    assert formula.build([0.25, -1.0], formula.numbers, SCALAR) == expected


@seeded
@given(st.text("xyz019.e+-*/^()<>=, \n[]'\\#:sinot_\0\N{DEGREE SIGN}", max_size=12))
def test_any_text_gives_finite_values_or_a_message(text):
    with suppress(InputError):
        assert np.isfinite(Formula(text)(POINTS)).all()
