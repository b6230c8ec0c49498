import basix.ufl
import numpy as np
import pytest
from dolfinx import fem
from petsc4py import PETSc
from ufl import (
    TestFunction as Test,
    TrialFunction as Trial,
    as_vector,
    div,
    dot,
    dx,
    grad,
    inner,
    split,
    sym,
)

import fem_inverse as fi
from fem_inverse.fem.forms import MatrixForm
from fem_inverse.fem.spaces import new_vector
from fem_inverse.linalg import iterative
from fem_inverse.linalg.solvers import LinearSolver
from fem_inverse.parallel import global_max
from fem_inverse.petsc.algebra import times, zero_columns

both = pytest.mark.parallel([1, 2])
BUMP = "(1 + 9*exp(-20*((x - 0.5)**2 + (y - 0.5)**2)))"


def cube(cells, cell=None, dim=3, side=1.0):
    return fi.box([[0] * dim, [side] * dim], cells, cell)


def heated(domain, degree=1):
    return fi.diffusion(domain, source=1.0, values={"bottom": "x"}, degree=degree)


def pressed(domain, load=1.0, held=(0, 0, 0), **material):
    return fi.elasticity(
        domain,
        displacements={"bottom": held[-domain.dim :]},
        tractions={"top": [0.1 * load, 0, -load][-domain.dim :]},
        **material,
    )


def convected(domain, degree):
    """Unsymmetric and nonlinear."""

    def residual(u, a, v):
        wind = as_vector([8.0, 3.0])
        return (a * (1 + u**2) * dot(grad(u), grad(v)) + dot(wind, grad(u)) * v - v) * dx

    V, Q = (fem.functionspace(domain.mesh, ("P", k)) for k in (degree, 1))
    return fi.Model(residual, state=V, parameter=Q, bcs=[domain.dirichlet("all", 0)])


def oseen(domain):
    """An unsymmetric saddle point with the pressure first, other signs and no pressure block."""

    def residual(state, mu, test):
        (p, u), (q, v) = split(state), split(test)
        flow = mu * inner(sym(grad(u)), grad(v)) + dot(grad(u) * as_vector([3.0, 1.0]), v)
        return (v[0] + p * div(v) - q * div(u) - flow) * dx

    cell = domain.mesh.basix_cell()
    fields = [basix.ufl.element("P", cell, 1), basix.ufl.element("P", cell, 2, shape=(2,))]
    V, Q = (fem.functionspace(domain.mesh, e) for e in (basix.ufl.mixed_element(fields), fields[0]))
    return fi.Model(residual, state=V, parameter=Q, bcs=[domain.dirichlet("bottom", [None, 0, 0])])


MODELS = {
    "scalar": lambda: heated(cube(8)),
    "scalar Q3": lambda: heated(cube(8, "quadrilateral", 2), degree=3),
    "vector": lambda: pressed(cube(6, "hexahedron"), poisson=0.3),
    "Taylor-Hood": lambda: pressed(cube(3), poisson=0.5),
    "Q1-Q0": lambda: pressed(cube(16, "quadrilateral", 2), lam=1e4, degree=1),
    "convection P1": lambda: convected(cube(30, dim=2), 1),
    "convection P2": lambda: convected(cube(8, dim=2), 2),
    "Oseen": lambda: oseen(cube(8, dim=2)),
}


def derivatives(model, solver, **options):
    """State, gradient and Hessian action of half the squared norm of the state."""
    model.configure(solver=solver, petsc_options=options)
    model.at(1.0)  # the preconditioner must follow a change of the matrix
    point, direction = model.at(BUMP), model.vector("x*y")
    adjoint, change = point.adjoint(point.state), point.tangent(direction)
    assert model.iterative == (solver == "iterative") != point.solver.is_direct
    return point.state, adjoint.derivative, adjoint.hessian(direction, change, change)


@both
@pytest.mark.parametrize("name", MODELS)
def test_iterative_equals_direct(name):
    model = MODELS[name]()
    for exact, found in zip(*(derivatives(model, s) for s in ("direct", "iterative")), strict=True):
        assert (found - exact).norm() < 1e-8 * exact.norm()


@both
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("preconditioner", ["gamg", "hypre"])
def test_a_named_multigrid_equals_direct(name, preconditioner):
    if not PETSc.Sys.hasExternalPackage("hypre") and preconditioner == "hypre":
        pytest.skip("needs hypre")
    model = MODELS[name]()
    exact = derivatives(model, "direct")
    found = derivatives(model, "iterative", pc_type=preconditioner)
    assert model.at(BUMP).solver.ksp.getIterationNumber() < 250
    for wanted, given in zip(exact, found, strict=True):
        assert (given - wanted).norm() < 1e-8 * wanted.norm()


@pytest.mark.parametrize("preconditioner", ["gamg", "ilu", "jacobi"])
def test_a_preconditioner_alone_gets_a_krylov_method(preconditioner):
    model = MODELS["scalar"]()
    exact = model.solve(BUMP).x.array.copy()
    model.configure(petsc_options={"pc_type": preconditioner})
    assert model.at(BUMP).solver.ksp.pc.getType() == preconditioner
    np.testing.assert_allclose(model.solve(BUMP).x.array, exact, atol=1e-8)


@both
def test_a_block_solve_solves_each_column():
    model = MODELS["scalar"]()
    model.configure(solver="iterative")
    solver = model.at(BUMP).solver
    loads = zero_columns(model.initial_state, 3)
    exact = np.random.default_rng(model.comm.rank).normal(size=loads.getDenseArray().shape)
    exact[:, 1] = 0.0
    for load, column in zip(loads.getDenseArray().T, exact.T, strict=True):
        load[:] = times(solver.matrix, new_vector(model.state_space, column)).array_r
    solutions = solver.solve_many(loads)
    assert global_max(model.comm, abs(solutions.getDenseArray() - exact)) < 1e-8


def count(model, parameter=BUMP, **options):
    model.configure(solver="iterative", petsc_options=options)
    return model.at(parameter).solver.iterations


@pytest.mark.parametrize(
    ("make", "cells", "most"),
    [
        (lambda n: heated(cube(n)), 9, 20),
        (lambda n: pressed(cube(n, "hexahedron"), poisson=0.3), 6, 25),
        (lambda n: pressed(cube(n), poisson=0.5), 3, 100),
    ],
)
def test_iteration_counts_are_level(make, cells, most):
    coarse, fine = count(make(cells)), count(make(2 * cells))
    assert fine <= min(most, 1.2 * coarse + 3)


@pytest.mark.parametrize(
    ("modulus", "side"), [(1e11, 1e-3), (1e11, 1e4), (1e-6, 1e3), (1e-6, 1e-6)]
)
def test_units_do_not_matter(modulus, side):
    plain, scaled = (
        pressed(cube(3, side=length), load, poisson=0.5)
        for load, length in ((1.0, 1.0), (modulus, side))
    )
    assert count(scaled, modulus) == pytest.approx(count(plain, 1.0), abs=5)
    expected = side * plain.solve(1.0).sub(0).collapse().x.array
    found = scaled.solve(modulus).sub(0).collapse().x.array
    assert abs(found - expected).max() < 1e-8 * abs(expected).max()


@both
@pytest.mark.parametrize("poisson", [0.3, 0.5])
def test_a_singular_system_is_an_error_even_if_its_load_is_balanced(poisson):
    model = pressed(cube(4, dim=2), held=(None, 0), poisson=poisson)
    model.configure(solver="iterative")
    with pytest.raises(fi.SolveError, match="singular"):
        model.solve(1.0)


def test_options_override_the_strategy():
    model = MODELS["Taylor-Hood"]()
    assert count(model, ksp_rtol=1e-4) < count(model) < count(model, pressure_pc_type="jacobi")
    lu = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    assert count(model, **lu) == 1
    with pytest.raises(fi.SolveError, match="after 3 iterations"):
        count(model, ksp_max_it=3)


@both
@pytest.mark.parametrize("element", [("P", 1), ("DG", 0), ("P", 2, (3,))])
def test_the_strategy_serves_any_positive_definite_matrix(element):
    space = fem.functionspace(cube(16, dim=2).mesh, element)
    matrix = MatrixForm(inner(Trial(space), Test(space)) * dx).assemble()
    exact = new_vector(space)
    exact.setRandom()
    solver = LinearSolver(matrix, iterative.strategy_for(space, "iterative"))
    assert (solver.solve(times(matrix, exact)) - exact).norm() < 1e-8 * exact.norm()


def test_auto_goes_by_the_size_of_the_factor(monkeypatch):
    model = pressed(cube(6), poisson=0.5)
    assert not model.iterative
    actual = 8 * model.at(1.0).solver.ksp.pc.getFactorMatrix().getMumpsInfog(29)
    assert 0.5 < iterative.factor_bytes(model.state_space) / actual < 2
    monkeypatch.setattr(iterative, "FACTOR_LIMIT", actual / 2)
    model.configure()
    assert model.iterative


def test_other_elements_stay_with_the_direct_solver(monkeypatch):
    space = fem.functionspace(cube(2).mesh, ("N1curl", 1))
    monkeypatch.setattr(iterative, "FACTOR_LIMIT", 0)
    assert not isinstance(iterative.strategy_for(space), iterative.Iterative)
    with pytest.raises(fi.InputError, match="needs Lagrange elements"):
        iterative.strategy_for(space, "iterative")
