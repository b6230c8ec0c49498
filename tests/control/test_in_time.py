"""Values at a point over time, and the summary of a minimum in time."""

from functools import partial

import numpy as np
import pytest
from dolfinx import fem
from ufl import dx

import fem_inverse as fi

both = pytest.mark.parallel([1, 2])
TIMES, AT = np.linspace(0, 2, 5), [0.6]


@pytest.fixture(scope="module")
def ramp():
    """u = q t."""
    V = fem.functionspace(fi.box([[0], [1]], 4).mesh, ("P", 1))
    return fi.Model(lambda u, q, v: (fi.dt(u) - q[0]) * v * dx, state=V, parameter=1, times=TIMES)


def expansion(model, objective):
    """The value, slope and curvature at q = 1."""
    problem = fi.ReducedProblem(model, objective)
    here = problem.at(one := problem.vector(1.0))
    return here.value, here.derivative.sum(), here.hessian(one).sum()


@both
def test_a_point_value_integrates_the_whole_expression(ramp):
    def objective(u, q, t):
        return fi.point_value((t * u - 1) ** 2, AT, during="all")

    square = TIMES**2
    exact = np.trapezoid([(square - 1) ** 2, 2 * (square - 1) * square, 2 * square**2], TIMES)
    assert expansion(ramp, objective) == pytest.approx(exact)


@pytest.mark.parametrize(
    ("objective", "exact"),
    [
        (lambda u: fi.point_value(u - 1, AT, during=(0.25, 1)), (15 / 32 - 3 / 4, 15 / 32, 0)),
        (lambda u, q, t: fi.point_value(t * u, AT, at=1.5), (2.25, 2.25, 0)),
        (
            lambda u: fi.point_value(fi.point_value(u, AT, at="end") * u, AT, during="all"),
            (4, 8, 8),
        ),
    ],
)
def test_sums_and_factors_in_a_point_value(ramp, objective, exact):
    assert expansion(ramp, objective) == pytest.approx(exact)


def test_what_has_no_value_in_time_is_refused(ramp):
    def integrated(u, *, during):
        return fi.integral(u * dx, during=during)

    for during in (0.5, "end"), (0.5, None), (1, 0.5), "12", 1:
        with pytest.raises(fi.InputError, match="two numbers, a start and a later end"):
            fi.ReducedProblem(ramp, partial(integrated, during=during))
    with pytest.raises(fi.InputError, match="holds dt of the state"):
        fi.ReducedProblem(ramp, lambda u: fi.point_value(fi.dt(u), AT, at="end"))


@both
def test_the_summary_has_the_numbers_of_the_last_state():
    V = fem.functionspace(fi.box([[0], [1]], 4).mesh, ("P", 1))

    def residual(u, q, v):
        return (fi.dt(u.f) - q[0]) * v.f * dx + (u.mean - u.f) * v.mean * dx

    def objective(u):
        return fi.point_value(u.mean - 3, AT, at="end") ** 2

    model = fi.Model(residual, state={"f": V, "mean": 1}, parameter=1, times=TIMES)
    assert fi.minimize(model, objective, initial=1).summary()["state"] == pytest.approx({"mean": 3})
