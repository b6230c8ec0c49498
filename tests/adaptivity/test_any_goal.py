"""Drawn problems with known answers: a run that converges in silence is near its tolerance.

The drawn numbers are constants, so that the problems of one kind share their compiled forms.
"""

import fem_inverse as fi  # isort: skip
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.integrate import dblquad
from ufl import And, avg, conditional, div, dot, dS, dx, exp, grad, inner, jump, pi, sin, sqrt, sym


class Draw:
    """A square with a few cells, and random constants on it."""

    def __init__(self, seed, degree, dim=2):
        self.random, self.degree = np.random.default_rng(seed), degree
        self.box = fi.box([[0] * dim, [1] * dim], int(self.random.integers(3, 9)))
        self.x = ufl.SpatialCoordinate(self.box.mesh)

    def uniform(self, low, high):
        return fem.Constant(self.box.mesh, self.random.uniform(low, high))

    def decades(self, low, high):
        return fem.Constant(self.box.mesh, 10 ** self.random.uniform(low, high))

    def tolerance(self, low, high):
        return 10 ** self.random.uniform(low, high)

    def model(self, residual, held="all", value=0, **options):
        V = fem.functionspace(self.box.mesh, ("P", self.degree))
        return fi.Model(residual, state=V, bcs=[self.box.dirichlet(held, value)], **options)

    def poisson(self, f, *conditions):
        return self.model(lambda u, v: (dot(grad(u), grad(v)) - f * v) * dx, *conditions)


def mean(u):
    return u * dx


def window_as_goal(d):
    (x, y), a, b, w = d.x, d.uniform(0.25, 0.75), d.uniform(0.25, 0.75), d.uniform(0.03, 0.2)
    window = conditional(And(abs(x - a) < w, abs(y - b) < w), 1 / (4 * w * w), 0)
    exact = float(a - a * a - w * w / 3)
    model = d.poisson(2, ["left", "right"])
    return model, {"goal": lambda u: window * u * dx}, exact, d.tolerance(-3.7, -2.5)


def disc_as_source(d):
    """Outside the disc, the state is the potential of a point charge."""
    (x, y), a, b, R = d.x, d.uniform(0.3, 0.7), d.uniform(0.3, 0.7), d.uniform(0.03, 0.25)
    r2 = (x - a) ** 2 + (y - b) ** 2
    model = d.poisson(conditional(r2 < R * R, 4 / R**2, 0), "all", -ufl.ln(r2))
    sides = [(p, q) for p in (float(a), float(1 - a)) for q in (float(b), float(1 - b))]
    point = sum(dblquad(lambda s, t: -np.log(s * s + t * t), 0, p, 0, q)[0] for p, q in sides)
    return model, {"goal": mean}, point - np.pi * float(R) ** 2 / 2, d.tolerance(-3.3, -2)


def jump_of_the_coefficient(d):
    at, contrast = d.uniform(0.2, 0.8), d.decades(-1.5, 1.5)
    k = conditional(d.x[0] < at, 1, contrast)
    model = d.model(lambda u, v: k * dot(grad(u), grad(v)) * dx - v * d.box.ds("right"), "left")
    exact = float(at + (1 - at) / contrast)
    return model, {"goal": lambda u: u * d.box.ds("right")}, exact, exact * d.tolerance(-2.7, -2)


def narrow_peak(d):
    (x, y), a, b, w = d.x, d.uniform(0.3, 0.7), d.uniform(0.3, 0.7), d.decades(-2, -1.2)
    peak = exp(-((x - a) ** 2 + (y - b) ** 2) / w**2) / (pi * w**2)
    model = d.poisson(peak, ["left", "right"])
    exact = float(a * (1 - a) - w * w / 2) / 2
    return model, {"goal": mean}, exact, d.tolerance(-4.3, -3)


def stabilised_layer(d):
    epsilon, h = d.decades(-4, -2), ufl.CellDiameter(d.box.mesh)
    tau = h / 2 * ufl.min_value(1, h / (6 * epsilon))

    def residual(u, v):
        strong = u.dx(0) - 1 - epsilon * div(grad(u))
        return (epsilon * dot(grad(u), grad(v)) + (u.dx(0) - 1) * v + strong * tau * v.dx(0)) * dx

    exact = 0.5 - float(epsilon)
    return d.model(residual, ["left", "right"]), {"goal": mean}, exact, d.tolerance(-3, -2)


def layer_of_a_reaction(d):
    width = d.decades(-3, -1.5)
    model = d.model(lambda u, v: (width**2 * dot(grad(u), grad(v)) + (u - 1) * v) * dx, "left")
    return model, {"goal": mean}, 1 - float(width), d.tolerance(-3.3, -2.3)


def corner(d):
    """r^a cos(a theta) about the lower left corner, whose gradient is unbounded there."""
    (x, y), a = d.x, d.uniform(0.3, 0.8)
    U = (x * x + y * y) ** (a / 2) * ufl.cos(a * ufl.atan2(y, x))
    flux = dot(grad(U), ufl.FacetNormal(d.box.mesh))

    def residual(u, v):
        return dot(grad(u), grad(v)) * dx - flux * v * d.box.ds("left", degree=4)

    model, exact = d.model(residual, ["right", "top"], U), 1 / (1 + float(a))
    return model, {"goal": lambda u: u * d.box.ds("bottom")}, exact, d.tolerance(-4, -2.5)


def bent_solid(d):
    (x, y), nu = d.x, 0.5 - d.decades(-4, -0.7)
    bent = ufl.as_vector([(1 - nu) * x * y / 2, -(1 - nu) * x * x / 4 - nu * y * y / 4])
    swirl = ufl.as_vector([exp(x) * ufl.cos(y), -exp(x) * sin(y)])  # harmonic, and keeps volumes
    U, n = bent + swirl / 4, ufl.FacetNormal(d.box.mesh)
    stress = ufl.as_matrix([[y, 0], [0, 0]]) + sym(grad(swirl)) / 2

    def residual(u, v):
        inside = 2 * inner(sym(grad(u)), sym(grad(v))) + 2 * nu / (1 - 2 * nu) * div(u) * div(v)
        return inside * dx - dot(stress * n, v) * ufl.ds(degree=4)

    V = fem.functionspace(d.box.mesh, ("P", d.degree, (2,)))
    model = fi.Model(residual, state=V, bcs=[d.box.dirichlet("left", U)])
    exact = float(-(1 - nu) / 4 - nu / 12) - np.e * (1 - np.cos(1)) / 4
    tolerance = d.tolerance(-2.3, -1.3) / 100 ** (d.degree - 1)
    return model, {"goal": lambda u: u[1] * d.box.ds("right")}, exact, tolerance


def bound_near_the_optimum(d):
    """Without the bound the best control is (1, 0.5). The two modes are orthogonal."""
    x, y = d.x
    modes = ufl.as_vector([sin(pi * x) * sin(pi * y), sin(2 * pi * x) * sin(pi * y)])
    target, upper = modes[0] + modes[1] / 2, 1 + d.random.choice([-1, 1, 1]) * d.tolerance(-2, -1)

    def residual(u, q, v):
        return (
            dot(grad(u), grad(v)) - pi**2 * (2 * q[0] * modes[0] + 5 * q[1] * modes[1]) * v
        ) * dx

    options = {"objective": lambda u, q: (u - target) ** 2 * dx, "goal": lambda u, q: q[0]}
    options |= {"initial": 0, "lower": 0, "upper": [upper, 2]}
    return d.model(residual, parameter=2), options, min(upper, 1), d.tolerance(-3.2, -2.5)


def bound_and_a_window(d):
    """The state is q x (1 - x), and its mean in a strip should be that of q = 1."""
    x, a, w = d.x[0], d.uniform(0.3, 0.7), d.uniform(0.05, 0.2)
    upper = 1 + d.random.choice([-1, 1, 1]) * d.tolerance(-2, -1)
    strip = conditional(abs(x - a) < w, 1 / (2 * w), 0)

    def objective(u, q):
        return -strip * u * dx, (a - a * a - w * w / 3) * q[0] ** 2 / 2

    def residual(u, q, v):
        return (dot(grad(u), grad(v)) - 2 * q[0] * v) * dx

    options = {"objective": objective, "goal": lambda u, q: q[0], "initial": 0, "upper": upper}
    model = d.model(residual, ["left", "right"], parameter=1)
    return model, options, min(upper, 1), d.tolerance(-2.7, -2.2)


def interior_penalty(d):
    (x, y), k, mesh = d.x, d.uniform(1, 4), d.box.mesh
    U, n, h = exp(k * x) * ufl.cos(k * y), ufl.FacetNormal(mesh), ufl.CellDiameter(mesh)
    penalty = 10 * d.degree**2 / h

    def residual(u, v):
        inside = avg(penalty) * jump(u) * jump(v) - dot(avg(grad(u)), jump(v, n))
        outside = (u - U) * (penalty * v - dot(grad(v), n)) - dot(grad(u), n) * v
        facets = (inside - dot(avg(grad(v)), jump(u, n))) * dS + outside * ufl.ds(degree=6)
        return dot(grad(u), grad(v)) * dx + facets

    model = fi.Model(residual, state=fem.functionspace(mesh, ("DG", d.degree)))
    exact = np.expm1(2 * float(k)) / float(2 * k) * (0.5 + np.sin(2 * float(k)) / float(4 * k))
    return model, {"goal": lambda u: u * u * dx}, exact, exact * d.tolerance(-3.7, -2.5)


def ball_as_goal(d):
    centre = ufl.as_vector([d.uniform(0.35, 0.65) for _ in range(3)])
    R, a = d.uniform(0.1, 0.3), centre[0]
    ball = conditional(sqrt(dot(d.x - centre, d.x - centre)) < R, 3 / (4 * pi * R**3), 0)
    model, exact = d.poisson(2, ["left", "right"]), float(a - a * a - R * R / 5)
    return model, {"goal": lambda u: ball * u * dx}, exact, d.tolerance(-2.3, -1.8)


KINDS = [
    window_as_goal,
    bound_and_a_window,
    stabilised_layer,
    bent_solid,
    disc_as_source,
    jump_of_the_coefficient,
    narrow_peak,
    layer_of_a_reaction,
    corner,
    bound_near_the_optimum,
    interior_penalty,
    ball_as_goal,
]


def run(seed):
    """Whether the run converged in silence, and its error in tolerances."""
    kind, turn = KINDS[seed % len(KINDS)], seed // len(KINDS)
    in_space = kind is ball_as_goal
    degree = 1 + (turn % 5 in (1, 3) and not in_space)
    model, options, exact, tolerance = kind(Draw(seed, degree, 2 + in_space))
    result = fi.adapt(model, tolerance=tolerance, max_unknowns=40_000, **options)
    return result.converged and not result.warnings, abs(result.goal - exact) / tolerance, result


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "seed", [25, 2, *(pytest.param(n, marks=pytest.mark.long) for n in (27, 413))]
)
def test_a_drawn_problem_ends_near_its_tolerance(seed):
    silent, error, _ = run(seed)
    assert silent and error < 3


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "objective", [lambda u, q: u * dx, lambda u, q: exp(-u) * dx], ids=["linear", "flattening"]
)
def test_an_objective_without_a_minimum_does_not_converge(objective):
    def residual(u, q, v):
        return (dot(grad(u), grad(v)) - 20 * q[0] * v) * dx

    model = Draw(0, 1).model(residual, parameter=1)
    result = fi.adapt(model, objective, initial=0, tolerance=1e-2, max_iterations=60)
    assert not result.converged and "no minimum" in result.reason and result.refinements <= 1


def test_an_estimate_that_grows_is_not_believed():
    """The flux into a thin layer is 1, and on coarse meshes next to nothing."""
    d, width = Draw(0, 1, dim=1), 1e-5
    model = d.model(lambda u, v: (width**2 * u.dx(0) * v.dx(0) + (u - 1) * v) * dx, "left")
    result = fi.adapt(model, goal=lambda u: width * u.dx(0) * d.box.ds("left"), tolerance=0.03)
    assert result.converged and result.goal == pytest.approx(1, abs=0.06)


@pytest.mark.long
@pytest.mark.timeout(1800)
def test_sixty_drawn_problems():
    errors = {seed: error for seed in range(60) for silent, error, _ in [run(seed)] if silent}
    assert len(errors) >= 54 and {k: error for k, error in errors.items() if error > 3} == {}
