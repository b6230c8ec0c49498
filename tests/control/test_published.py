"""Control problems after the demos of cashocs, dolfin-adjoint and DOpElib.

Values on 25 x 25 squares are from plain DOLFINx with SciPy; the others are closed forms.
"""

import numpy as np
import pytest
import ufl
from ufl import div, dot, ds, dx, grad, inner

import fem_inverse as fi
from fem_inverse.parallel import global_max, global_sum

from dolfinx import fem  # isort: skip

both = pytest.mark.parallel([1, 2])
long = pytest.mark.long


def square(target=lambda x: np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1]), n=25):
    domain = fi.box([[0, 0], [1, 1]], n)
    V = fem.functionspace(domain.mesh, ("P", 1))
    d = fem.Function(V)
    d.interpolate(target)
    return domain, V, lambda u: (u - d) ** 2 / 2 * dx


def owned(function):
    return function.x.array[: function.x.index_map.size_local]


def poisson(domain, V):
    def residual(u, q, v):
        return dot(grad(u), grad(v)) * dx - q * v * dx

    return fi.Model(residual, state=V, parameter=V, bcs=[domain.dirichlet("all", 0)])


def neumann(u, q, v):
    return (dot(grad(u), grad(v)) + u * v) * dx - q * v * ds


def robin(u, q, v):
    return dot(grad(u), grad(v)) * dx + (u - q) * v * ds


def dirichlet(u, q, v):
    return dot(grad(u), grad(v)) * dx - v * dx


def boundary_control(residual, alpha, n=25, **options):
    domain, V, tracking = square(n=n)
    bcs = [domain.dirichlet("all", "q")] if residual is dirichlet else []
    model = fi.Model(residual, state=V, parameter=domain.boundary_space("all"), bcs=bcs, name="q")
    alpha = fem.Constant(domain.mesh, alpha)
    return fi.minimize(
        model, lambda u, q: tracking(u) + alpha / 2 * q**2 * ds, initial=0, **options
    )


@both
@pytest.mark.parametrize(
    ("residual", "alpha", "J"),
    [
        (neumann, 1e-6, 0.06174702),
        (neumann, 1e-2, 0.09164932),
        pytest.param(robin, 1e-4, 0.06383393, marks=long),
        (dirichlet, 1e-4, 0.06130882),
    ],
)
def test_a_control_on_the_boundary(residual, alpha, J):
    best = boundary_control(residual, alpha)
    assert best.converged and best.warnings == []
    assert best.details["parameters"] == 100
    assert best.objective == pytest.approx(J, rel=1e-6)


@pytest.mark.parametrize("method", ["lbfgs", "tao", pytest.param("ptc", marks=long)])
def test_other_optimisers_find_the_same(method):
    best = boundary_control(neumann, 1e-2, method=method)
    assert best.converged and best.objective == pytest.approx(0.09164932, rel=1e-6)


@long
@pytest.mark.parametrize("residual", [neumann, robin, dirichlet])
def test_iterations_stay_level_under_refinement(residual):
    counts = [
        boundary_control(residual, 1e-4, n).details["inner_iterations"] for n in (32, 64, 128)
    ]
    assert max(counts) <= 1.3 * counts[0] + 3, counts


@both
def test_a_sparse_control_by_splitting():
    domain, V, tracking = square()
    lumped = dx(scheme="vertex", degree=1)

    def residual(u, q, v):
        return dot(grad(u), grad(v)) * dx - (q.plus - q.minus) * v * dx

    def objective(u, q):
        return (
            tracking(u) + (1e-5 / 2 * (q.plus**2 + q.minus**2) + 2e-3 * (q.plus + q.minus)) * lumped
        )

    parts = {"plus": V, "minus": V}
    model = fi.Model(residual, state=V, parameter=parts, bcs=[domain.dirichlet("all", 0)])
    best = fi.minimize(model, objective, initial=0, lower=0)
    assert best.converged and best.objective == pytest.approx(0.05087357, rel=1e-6)
    zero = owned(best.control["plus"]) == owned(best.control["minus"])
    assert global_sum(model.comm, zero) == 476


@both
@pytest.mark.parametrize("initial", [0, pytest.param(10, marks=long)])
def test_a_function_of_an_integral(initial):
    domain, V, _ = square(n=40)

    def objective(u, q):
        return (fi.integral(u**2 * dx) - 1) ** 2 / 2, 1e-4 / 2 * q**2 * dx

    best = fi.minimize(poisson(domain, V), objective, initial=initial)
    c = 4 * np.pi**4 * 1e-4
    assert best.converged and best.objective == pytest.approx(c / 2 - c**2 / 8, rel=4e-3)


@both
def test_a_bar_of_given_volume():
    domain = fi.box([[0], [1]], 50)
    V, Q = (fem.functionspace(domain.mesh, element) for element in (("P", 1), ("DG", 0)))

    def residual(u, a, v):
        return a * u.dx(0) * v.dx(0) * dx - v * dx

    model = fi.Model(residual, state=V, parameter=Q, bcs=[domain.dirichlet("left", 0)])
    volume = fi.Constraint(lambda u, a: a * dx, upper=0.4, name="volume")
    best = fi.minimize(model, lambda u: u * dx, initial=0.4, lower=1e-4, constraints=[volume])
    assert best.converged and best.objective == pytest.approx(0.625, rel=1e-5)
    exact = owned(model.field("0.8 * (1 - x)"))
    assert global_max(model.comm, abs(owned(best.control) - exact)) < 1e-4
    (row,) = best.constraints.itertuples()
    assert (row.value, row.multiplier) == pytest.approx((0.4, 0.625 / 0.4), rel=1e-4)


@both
def test_a_bound_on_the_state_by_a_penalty():
    domain, V, tracking = square(lambda x: np.sin(2 * np.pi * x[0] * x[1]))
    model, gamma = poisson(domain, V), fem.Constant(domain.mesh, 0.0)

    def objective(u, q):
        excess = ufl.max_value(u - 0.1, 0) ** 2 * dx(scheme="vertex", degree=1)
        return tracking(u) + 1e-3 / 2 * q**2 * dx + gamma / 2 * excess

    best = fi.minimize(model, objective, initial=0)
    assert best.objective == pytest.approx(0.12332549, rel=1e-6)
    for gamma.value in 1e2, 1e4:
        best = fi.minimize(model, objective, initial=best.control)
    assert best.converged and best.objective == pytest.approx(0.18496083, rel=1e-3)


@long
@both
def test_stokes_flow_around_a_controlled_cylinder(tmp_path_factory):
    import basix.ufl

    script = tmp_path_factory.mktemp("stokes") / "channel.geo"
    script.write_text(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 30, 10}; Disk(2) = {10, 5, 0, 2.5};\n'
        "BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};\n"
        'Physical Curve("circle") = Curve In BoundingBox{7, 2, -1, 13, 8, 1};\n'
        "Physical Surface(1) = {3}; Mesh.MeshSizeMax = 0.5;\n"
    )
    domain = fi.read_mesh(script)
    elements = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    W = fem.functionspace(domain.mesh, basix.ufl.mixed_element(elements))

    def stokes(w, g, test):
        (u, p), (v, q) = ufl.split(w), ufl.split(test)
        return (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx

    def objective(w, g):
        u = ufl.split(w)[0]
        return inner(grad(u), grad(u)) / 2 * dx + 5 * dot(g, g) * domain.ds("circle")

    bcs = [domain.dirichlet("x == 0", ["y * (10 - y) / 25", 0])]
    bcs += [domain.dirichlet("y == 0 or y == 10", 0), domain.dirichlet("circle", "g")]
    G = domain.boundary_space("circle", ("P", 2, (2,)))
    best = fi.minimize(
        fi.Model(stokes, state=W, parameter=G, bcs=bcs, name="g"), objective, initial=0
    )
    assert best.converged and best.objective == pytest.approx(19.9805, rel=0.01)
