"""Nonlinear solves that Newton's method alone does not finish, and those with several answers."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx

import fem_inverse as fi

both = pytest.mark.parallel([1, 2])


def elastica(**keywords):
    """The angle of a cantilever under a dead load m at its tip: u'' + m cos(u) = 0."""
    line = fi.box([[0], [1]], 40)

    def residual(u, m, v):
        return (u.dx(0) * v.dx(0) - m[0] * ufl.cos(u) * v) * dx(degree=6)

    V = fem.functionspace(line.mesh, ("P", 2))
    return fi.Model(residual, state=V, parameter=1, bcs=[line.dirichlet("left", 0)], **keywords)


def values(u):
    return u.function_space.tabulate_dof_coordinates()[:, 0], u.x.array


@both
def test_steps_of_a_boundary_value_and_of_a_load_reach_a_closed_form():
    """(exp(u) u')' = -f is linear in exp(u). Newton's method is given too few steps for it."""
    line = fi.box([[0], [1]], 400)

    def residual(u, m, v):
        return (ufl.exp(u) * u.dx(0) * v.dx(0) - m[0] * v) * dx(degree=6)

    V, ends = fem.functionspace(line.mesh, ("P", 2)), [("left", 0), ("right", 3)]
    bcs, few = [line.dirichlet(*end) for end in ends], {"snes_max_it": 5}
    model = fi.Model(residual, state=V, parameter=1, bcs=bcs, petsc_options=few)
    x, u = values(model.solve([40]))
    assert u == pytest.approx(np.log(1 + (np.e**3 - 1) * x + 20 * x * (1 - x)), abs=1e-5)


def test_a_load_that_has_no_state_says_how_far_the_steps_came():
    """Bratu's equation ends at m = 3.5138."""
    line = fi.box([[0], [1]], 20)
    model = fi.Model(
        lambda u, m, v: (u.dx(0) * v.dx(0) - m[0] * ufl.exp(u) * v) * dx(degree=6),
        state=fem.functionspace(line.mesh, ("P", 2)),
        parameter=1,
        bcs=[line.dirichlet("all", 0)],
    )
    with pytest.raises(fi.SolveError, match=r"In steps, it reaches \d+% of the loads"):
        model.solve([8])


@both
def test_a_state_from_a_near_one_is_that_from_rest_and_takes_fewer_factors():
    model = elastica()
    near, solver = model.at([2.0]), model.equation.solver
    near.tangent(near.parameter)
    before = solver.factorizations
    warm = model.at([2.02], guess=near.state)
    warm.tangent(warm.parameter)
    assert solver.factorizations == before + 1
    assert (warm.state - elastica().at([2.02]).state).norm() < 1e-11 * warm.state.norm()


@both
def test_a_fit_that_ends_in_another_equilibrium_says_so():
    """u^3 - u = m has three roots near m = 0. From m = 5.5 the fit keeps to the highest."""
    line = fi.box([[0], [1]], 4)
    model = fi.Model(
        lambda u, m, v: (u.dx(0) * v.dx(0) + (u**3 - u - m[0]) * v) * dx,
        state=fem.functionspace(line.mesh, ("P", 1)),
        parameter=1,
        initial_state=-1.0,
    )
    high, low = (fi.identify(model, fi.PointData([0.5], [u]), initial=[5 * u]) for u in (1.1, -1.1))
    assert high.parameter == pytest.approx([1.1**3 - 1.1])
    assert len(high.warnings) == 1 and "another equilibrium" in high.warnings[0]
    assert low.converged and not low.warnings


@both
def test_a_fit_that_strays_to_a_false_branch_goes_on_from_rest():
    """The same roots, beside a state v = m. Both data fit only on the lowest branch."""
    line = fi.box([[0], [1]], 4)

    def residual(w, m, z):
        slopes = ufl.inner(ufl.grad(w), ufl.grad(z))
        return (slopes + (w[0] ** 3 - w[0] - m[0]) * z[0] + (w[1] - m[0]) * z[1]) * dx

    V = fem.functionspace(line.mesh, ("P", 1, (2,)))
    model = fi.Model(residual, state=V, parameter=1, initial_state=[-1.0, 0.0])
    data = fi.PointData([0.5], [[-1.0, 0.0]], weights=[[1e-2, 1.0]])
    result = fi.identify(model, data, initial=[5.0])
    assert result.parameter == pytest.approx([0], abs=1e-6)
    assert result.converged and not result.warnings
