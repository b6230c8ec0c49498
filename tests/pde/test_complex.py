"""Complex forms, against DOLFINx's complex assembly and against closed forms."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import conj, div, dx, grad, inner

import fem_inverse as fi
from fem_inverse.fem.complex_fields import as_complex, as_pair

both = pytest.mark.parallel([1, 2])
X = np.linspace(0, 1, 21)[:, None]


def nonlinear(u, v):
    z = u[0] + 2
    functions = ufl.exp(1j * z) + ufl.sqrt(z) / z**3 + z**-2 + z**1.5 + ufl.ln(z) * abs(z)
    functions += ufl.sin(z) * ufl.cos(z) + ufl.tan(z / 9) + ufl.sinh(z) * ufl.cosh(z) + ufl.tanh(z)
    choice = ufl.conditional(ufl.real(z) > 2.3, conj(z), ufl.imag(z))
    return inner(ufl.as_vector([functions, choice]), v) * dx(degree=2)


def linear(u, v):
    mesh = u.function_space.mesh
    c = fem.Constant(mesh, np.array([[1, 2j], [0, 3 - 1j]]))
    g = fem.Function(u.function_space, dtype=complex)
    g.interpolate(lambda x: [x[0] * 1j, x[1] + 2j])
    form = (inner(c * grad(u), grad(v)) + (1 - 2j) * inner(div(u) * div(g), div(v))) * dx
    return (
        form
        + 3j * inner(u + g, v) * ufl.ds
        + 1j * inner(ufl.jump(grad(u)), ufl.avg(grad(v))) * ufl.dS
    )


@pytest.mark.parametrize("form", [linear, nonlinear])
def test_the_residual_is_that_of_a_complex_build(form):
    V = fem.functionspace(fi.box([[0, 0], [1, 1]], 3).mesh, ("P", 1, (2,)))
    u = fem.Function(V, dtype=complex)
    u.interpolate(lambda x: [x[0] + 1j * x[1] ** 2, np.exp(2j * x[0] * x[1])])
    expected = fem.assemble_vector(fem.form(form(u, ufl.TestFunction(V)), dtype=complex)).array

    model = fi.ComplexModel(form, state=V)
    state = model.states.filled(as_pair(u).x.array)
    found = model.function(model.operators.residual(state, model.vector(0.0)))
    assert found.x.array.conj() == pytest.approx(expected, rel=1e-11, abs=1e-12)


def rod(cells=30, end=1 + 2j, **keywords):
    """(G u')' + 100 u = 0, with u(0) = `end` and a free right end."""
    line = fi.box([[0], [1]], cells)

    def residual(u, m, v):
        return ((m.a + 1j * m.b) * inner(grad(u), grad(v)) - 100 * inner(u, v)) * dx

    end = end(line.mesh) if callable(end) else end
    V, held = fem.functionspace(line.mesh, ("P", 4)), [line.dirichlet("left", end)]
    return fi.ComplexModel(residual, state=V, parameter={"a": 1, "b": 1}, bcs=held, **keywords), end


def wave(x, G=2 + 0.3j, end=1 + 2j):
    k = 10 / np.sqrt(G)
    return end * np.cos(k * (1 - x)) / np.cos(k)


@both
def test_a_complex_modulus_from_a_closed_form():
    model, data = rod()[0], fi.PointData(X, wave(X))
    assert data.components == ("u_re", "u_im")
    result = fi.identify(model, data, initial={"a": 1.8, "b": 0.5})
    assert result.parameter == pytest.approx({"a": 2, "b": 0.3}, rel=1e-6)
    nodes = result.state.function_space.tabulate_dof_coordinates()[:, 0]
    assert result.state.x.array == pytest.approx(wave(nodes), abs=1e-5)
    assert model.equation.solver.symmetric

    field = fi.simulate(model, {"a": 2, "b": 0.3}, fine=rod(41)[0])
    found = fi.identify(model, field, initial={"a": 1.8, "b": 0.5}).parameter
    assert found == pytest.approx({"a": 2, "b": 0.3}, rel=1e-5)


def test_a_complex_constant_may_change_and_may_make_load_cases():
    model, end = rod(end=lambda mesh: fem.Constant(mesh, 1j))
    x, truth = model.solve(1).function_space.tabulate_dof_coordinates()[:, 0], {"a": 2, "b": 0.3}
    end.value = 3 - 1j
    assert model.solve(truth).x.array == pytest.approx(wave(x, end=3 - 1j), abs=1e-5)
    second = model.load_cases({end: [1, 2j]})[1]
    assert second.solve(truth).x.array == pytest.approx(wave(x, end=2j), abs=1e-5)


def test_an_objective_sees_the_complex_state():
    model, target = rod()[0], wave(1.0)

    def miss(u, m):
        return inner(u - target, u - target) * fi.Domain.of(model.mesh).ds("right")

    best = fi.minimize(model, miss, initial={"a": 2.05, "b": 0.35})
    assert best.control == pytest.approx({"a": 2, "b": 0.3}, rel=1e-5)


@both
def test_a_pair_and_its_complex_function_are_the_same_in_any_element():
    mesh = fi.box([[0, 0], [1, 1]], 3).mesh
    parts = [basix.ufl.element(kind, "triangle", 2) for kind in ("N1curl", "P")]
    u = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element(parts)), dtype=complex)
    u.sub(0).interpolate(lambda x: [x[1] * 1j, x[0] + 1])
    pair = as_pair(u)
    assert as_complex(pair, u.function_space).x.array == pytest.approx(u.x.array)
    x = ufl.SpatialCoordinate(mesh)
    miss = (pair[3] - x[1]) ** 2 + (pair[1] - x[0] - 1) ** 2
    assert fem.assemble_scalar(fem.form(miss * dx)) < 1e-24


@both
def test_what_does_not_go_with_a_complex_model_is_named(monkeypatch):
    model = rod()[0]
    with pytest.raises(fi.InputError, match="real u without an imaginary part"):
        fi.identify(model, fi.PointData(X, wave(X).real), initial=1)
    with pytest.raises(fi.InputError, match="u_im is missing"):
        fi.PointData(X, X, components=["u_re"])
    with pytest.raises(fi.InputError, match="data are complex.*model is real"):
        line = fi.box([[0], [1]], 4)
        fi.identify(fi.diffusion(line, values={"left": 0}), fi.PointData(X, wave(X)), initial=1)
    with pytest.raises(fi.InputError, match="needs the direct solver"):
        model.configure(solver="iterative")
    with pytest.raises(fi.InputError, match="applies Atan to a complex value"):
        fi.ComplexModel(
            lambda u, v: ufl.atan(u) * v * dx, state=fem.functionspace(model.mesh, ("P", 1))
        )
    monkeypatch.setenv("FEM_INVERSE_MEMORY", "0.001")
    with pytest.raises(fi.InputError, match="would need about.*no iterative solver"):
        rod(20_000)
