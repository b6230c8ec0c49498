import numpy as np
import pytest
import ufl

import fem_inverse as fi
from fem_inverse.fem.forms import ScalarForm
from fem_inverse.fem.transfer import values_at

SQUARE = [[0, 0], [1, 1]]


def at(function, point, which):
    return values_at(function, np.array([point], dtype=float), which)[0]


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_diffusion_converges_at_the_rate_of_its_element(cell):
    errors = []
    for n in (6, 12):
        domain = fi.box(SQUARE, n, cell)
        x, y = ufl.SpatialCoordinate(domain.mesh)
        exact, a = ufl.sin(2 * x) * ufl.exp(y), 1 + x + y
        model = fi.diffusion(
            domain,
            source=-ufl.div(a * ufl.grad(exact)),
            values=dict.fromkeys(("left", "bottom", "top"), "sin(2*x)*exp(y)"),
            fluxes={"right": "(2 + y)*2*cos(2)*exp(y)"},
            degree=2,
        )
        errors.append(
            ScalarForm((model.solve("1 + x + y") - exact) ** 2 * ufl.dx(degree=8)).assemble()
        )
    assert np.log2(errors[0] / errors[1]) / 2 == pytest.approx(3, abs=0.1)


def test_an_axis_may_miss_zero_by_rounding():
    def rod(axis):
        return fi.diffusion(fi.box([axis, 1], 20), source=4, values={"right": 0}, axisymmetric=True)

    assert at(rod(-1e-14).solve(1.0), [0.5], [0]) == pytest.approx([1 - 0.5**2], abs=1e-3)
    with pytest.raises(fi.InputError, match="not negative"):
        rod(-1e-3)


@pytest.mark.parametrize(
    ("settings", "along", "across"),
    [  # strains under unit tension with mu = 1; lambda = 1.5 is a Poisson's ratio of 0.3
        ({"plane": "stress", "poisson": 0.3}, 1 / 2.6, -0.3 / 2.6),
        ({"plane": "stress", "lam": 1.5}, 1 / 2.6, -0.3 / 2.6),
        ({"poisson": 0.3}, 0.35, -0.15),
        ({"poisson": 0.3, "mixed": True}, 0.35, -0.15),
        ({"lam": 1.5}, 0.35, -0.15),
        ({"poisson": 0.5}, 0.25, -0.25),
    ],
)
def test_uniaxial_tension(settings, along, across):
    rollers = {"left": [0, None], "bottom": [None, 0]}
    model = fi.elasticity(
        fi.box(SQUARE, 2), displacements=rollers, tractions={"right": [1, 0]}, **settings
    )
    assert at(model.solve(1.0), [1, 1], [0, 1]) == pytest.approx([along, across])


def test_pascals_and_metres_are_ordinary_units():
    model = fi.elasticity(
        fi.box([[0, 0], [0.01, 0.01]], 8, "quadrilateral"),
        lam=2e9,
        displacements={"all": ["0.01*x", "-0.01*y"]},
    )
    assert at(model.solve(3e3), [0.004, 0.007], [0, 1]) == pytest.approx([4e-5, -7e-5])


@pytest.mark.parallel([1, 2])
def test_a_body_on_one_roller_is_singular():
    model = fi.elasticity(
        fi.box(SQUARE, 8, "quadrilateral"),
        lam=1e6,
        displacements={"left": [0, None]},
        tractions={"right": [1, 0]},
    )
    with pytest.raises(fi.SolveError, match="rigid motion"):
        model.solve(1.0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "either Poisson's ratio or lambda"),
        ({"poisson": 0.7}, "at most at 0.5"),
        ({"poisson": "0.3"}, "ratio must be a number"),
        ({"lam": "1"}, "lambda must be a positive number"),
        ({"lam": 1e6, "degree": 1}, "locks"),
        ({"lam": 1, "body_force": [1]}, "needs 2 components"),
        ({"lam": 1, "body_force": ["z", 0]}, "z"),
        ({"lam": 1, "tractions": {"rigth": [1, 0]}}, "Did you mean 'right'"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(fi.InputError, match=message):
        fi.elasticity(fi.box(SQUARE, 2), displacements={"left": 0}, **settings)
