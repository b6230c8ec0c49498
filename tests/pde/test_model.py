import basix.ufl
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from ufl import dot, dx, grad

import fem_inverse as fi
from fem_inverse.fem.forms import ScalarForm
from fem_inverse.parallel import concatenate, global_max
from fem_inverse.petsc.algebra import zero_columns

from dolfinx import fem  # isort: skip

both = pytest.mark.parallel([1, 2])


def distance(a, b):
    return np.sqrt(ScalarForm(ufl.inner(a - b, a - b) * dx(degree=8)).assemble())


def quasilinear(n=4, **keywords):
    """-div(a (1 + u^2) grad u) = f, which u = 1 + x + y^2 solves for a = 2."""
    domain = fi.box([[0, 0], [1, 1]], n)
    x, y = ufl.SpatialCoordinate(domain.mesh)
    exact = 1 + x + y**2
    f = -ufl.div(2 * (1 + exact**2) * grad(exact))

    def residual(u, a, v):
        return a * (1 + u**2) * dot(grad(u), grad(v)) * dx - f * v * dx

    V, Q = (fem.functionspace(domain.mesh, ("P", degree)) for degree in (2, 1))
    bcs = [domain.dirichlet("all", exact)]
    return fi.Model(residual, state=V, parameter=Q, bcs=bcs, **keywords), exact


def transport():
    """A matrix that is symmetric only while the velocity q[1] is zero."""
    domain = fi.box([[0], [1]], 40)
    V = fem.functionspace(domain.mesh, ("P", 3))

    def residual(u, q, v):
        return (q[0] * u.dx(0) * v.dx(0) + q[1] * u.dx(0) * v) * dx

    bcs = [domain.dirichlet("left", 0), domain.dirichlet("right", 1)]
    return fi.Model(residual, state=V, parameter=2, bcs=bcs), ufl.SpatialCoordinate(domain.mesh)[0]


@both
def test_a_nonlinear_state_with_boundary_values_is_exact():
    model, exact = quasilinear()
    assert not model.operators.linear_in_state
    assert distance(model.solve(2.0), exact) < 1e-10


@both
def test_a_few_numbers_as_parameter_and_a_matrix_that_turns_unsymmetric():
    model, x = transport()
    assert distance(model.solve([1, 0]), x) < 1e-11
    assert distance(model.solve([0.5, 1]), (ufl.exp(2 * x) - 1) / (np.exp(2) - 1)) < 1e-8


@both
def test_sensitivities_are_the_derivatives_of_the_closed_form():
    model, x = transport()
    point = model.at([1.0, 2.0])
    directions = zero_columns(point.parameter, 2)
    directions.getDenseArray()[:] = np.eye(2)[slice(*point.parameter.getOwnershipRange())]
    block = point.sensitivities(directions)
    peclet = ufl.variable(fem.Constant(model.mesh, 2.0))
    slope = ufl.diff((ufl.exp(peclet * x) - 1) / (ufl.exp(peclet) - 1), peclet)
    for column, exact in enumerate((-2 * slope, slope)):
        assert distance(model.function(block.getColumnVector(column)), exact) < 1e-7


@both
def test_derivatives_belong_to_their_point_whatever_the_order_of_calls():
    model, _ = quasilinear()
    direction = model.vector("x*y")
    expected = model.at(2.0).tangent(direction)
    first, second = model.at(2.0), model.at("1 + x")
    second.tangent(direction)
    assert (first.tangent(direction) - expected).norm() < 1e-12 * expected.norm()


def test_one_factorisation_serves_state_tangent_and_adjoint():
    model, _ = transport()
    point = model.at([1, 1])
    point.cotangent(point.tangent(model.vector([1, 0])))
    assert (point.solver.factorizations, point.solver.solves) == (1, 3)


@both
def test_the_later_of_overlapping_conditions_holds_and_constants_are_followed():
    domain = fi.box([[0, 0], [1, 1]], 3)
    V = fem.functionspace(domain.mesh, ("P", 1))
    level = fem.Constant(domain.mesh, 5.0)
    native = fem.dirichletbc(level, fem.locate_dofs_topological(V, 1, domain.facets("top")), V)

    def residual(u, q, v):
        return q[0] * dot(grad(u), grad(v)) * dx

    model = fi.Model(residual, state=V, parameter=1, bcs=[domain.dirichlet("all", 2), native])
    y = V.tabulate_dof_coordinates()[:, 1]
    for value in (5.0, 7.0):
        level.value = value
        u = model.solve(1).x.array
        assert (u[y > 0.999] == value).all()
        assert (u[y < 0.001] == 2).all()


@both
@pytest.mark.parametrize("load", [0.0, 1.0])
def test_a_singular_system_is_an_error_even_if_it_is_consistent(load):
    domain = fi.box([[0, 0], [1, 1]], 6)
    V, f = fem.functionspace(domain.mesh, ("P", 1)), fem.Constant(domain.mesh, load)
    model = fi.Model(lambda u, a, v: (a * dot(grad(u), grad(v)) - f * v) * dx, state=V, parameter=V)
    with pytest.raises(fi.SolveError, match="singular"):
        model.solve(1.0)


@both
def test_a_model_recovers_from_a_failed_solve():
    model, exact = quasilinear()
    for hopeless in (0.0, np.inf):
        with pytest.raises(fi.SolveError):
            model.solve(hopeless)
    assert distance(model.solve(2.0), exact) < 1e-10


@both
def test_petsc_options_reach_the_solvers():
    model, exact = quasilinear(petsc_options={"snes_max_it": 1})
    with pytest.raises(fi.SolveError, match="MAX_IT"):
        model.solve(2.0)
    model.configure(petsc_options={"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-11})
    assert distance(model.solve(2.0), exact) < 1e-9
    assert model.equation.solver.iterations > model.equation.solver.solves
    model.configure(petsc_options={"ksp_type": "no_such_method"})
    with pytest.raises(fi.InputError, match="no_such_method"):
        model.solve(2.0)


@pytest.mark.parametrize(
    ("residual", "message"),
    [
        (lambda u, a, v: a * u * v, "must return a UFL form"),
        (lambda u, a, v: a * u * v * dx - a * dx, "linear in the test function"),
        (lambda u, a, v: u * v * dx, "does not depend on the parameter"),
    ],
)
def test_a_faulty_residual_is_explained(residual, message):
    V = fem.functionspace(fi.box([[0], [1]], 2).mesh, ("P", 1))
    with pytest.raises(fi.InputError, match=message):
        fi.Model(residual, state=V, parameter=V)


@pytest.mark.parallel(2)
def test_each_rank_can_solve_a_problem_of_its_own():
    rank = MPI.COMM_WORLD.rank
    domain = fi.box([[0], [1]], 4, comm=MPI.COMM_SELF)
    model = fi.diffusion(domain, source=8.0, values={"all": 0})
    peak = global_max(MPI.COMM_SELF, model.solve(1.0 + rank).x.array)
    assert concatenate(MPI.COMM_WORLD, [peak]) == pytest.approx([1.0, 0.5])


def test_a_nonlinear_solve_may_start_at_its_exact_solution():
    line = fi.box([[0], [1]], 4)
    model = fi.Model(
        lambda u, q, v: (u.dx(0) * v.dx(0) + (u**3 - q[0]) * v) * line.dx(),
        state=fem.functionspace(line.mesh, ("P", 1)),
        parameter=1,
        bcs=[line.dirichlet("all", 0)],
    )
    assert not model.solve(0.0).x.array.any()


def laplace(u, v):
    return dot(grad(u), grad(v)) * dx


@pytest.fixture(scope="module")
def line():
    domain = fi.box([[0], [1]], 4)
    return domain, fem.functionspace(domain.mesh, ("P", 1))


@both
@pytest.mark.parametrize(("value", "slope"), [("max(q, 0)", 1), ("where(q > 1, 2, 0)", 0)])
def test_a_boundary_value_that_is_piecewise_linear_in_the_parameter(line, value, slope):
    """The state is 2 at five nodes, and the functional is half its square."""
    (domain, V), residual = line, lambda u, m, v: laplace(u, v)
    model = fi.Model(residual, state=V, parameter={"q": 1}, bcs=[domain.dirichlet("left", value)])
    point, dm = model.at(2.0), model.vector(1.0)
    adjoint, du = point.adjoint(point.state.copy()), point.tangent(dm)
    assert adjoint.derivative.sum() == pytest.approx(10 * slope)
    assert adjoint.hessian(dm, du, du).sum() == pytest.approx(5 * slope)


@both
def test_a_condition_of_dolfinx_follows_the_parameter_but_has_no_derivative(line):
    domain, V = line
    dofs = fem.locate_dofs_topological(V, 0, domain.facets("left"))
    model = fi.Model(
        lambda u, m, v: m * dot(grad(u), grad(v)) * dx,
        state=V,
        parameter=V,
        bcs=lambda m: [fem.dirichletbc(m, dofs)],
    )
    point = model.at(3.0)
    assert point.state.array_r == pytest.approx(3)
    with pytest.raises(fi.InputError, match="no derivative.*domain.dirichlet"):
        point.tangent(model.vector(1.0))
    with pytest.raises(fi.InputError, match="Put nodal values into a DOLFINx function"):
        model.vector(np.ones(5))


def test_one_condition_needs_no_list(line):
    domain, V = line
    model = fi.Model(laplace, state=V, bcs=domain.dirichlet("left", 3))
    assert model.solve().x.array == pytest.approx(3)
    assert repr(model) == "<Model: linear, 5 unknowns>"
    assert (
        len(fi.ComplexModel(laplace, state=V, bcs=model.constraints.bcs[0]).constraints.fixed) == 2
    )


@both
@pytest.mark.parametrize(
    ("value", "words"),
    [
        (lambda x: np.array([1.0, 2.0, 3.0]), "a value for each point"),
        (lambda x, t: t, "its times"),
    ],
)
def test_a_faulty_boundary_value_is_explained(line, value, words):
    domain, V = line
    with pytest.raises(fi.InputError, match=words):
        fi.Model(laplace, state=V, bcs=[domain.dirichlet("left", value)])


def test_a_state_of_real_elements_alone_is_refused(line):
    numbers = fem.functionspace(line[0].mesh, basix.ufl.real_element("interval", ()))
    with pytest.raises(fi.InputError, match="needs a field"):
        fi.Model(lambda u, v: u * v * dx, state=numbers)


def test_the_load_cases_of_a_function_are_a_list(line):
    domain, V = line
    f = fem.Function(V)
    model = fi.Model(laplace, state=V, bcs=[domain.dirichlet("left", f)])
    states = [case.solve().x.array for case in model.load_cases({f: [1, "2 + x"]})]
    assert np.mean(states, axis=1) == pytest.approx([1, 2])
    for lone in 1.0, "xy", [], f:
        with pytest.raises(fi.InputError, match="needs a list"):
            model.load_cases({f: lone})
