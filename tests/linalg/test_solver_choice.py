"""CHOLMOD where it may do, and the preconditioners that a user names."""

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc
from ufl import TestFunction as Test, TrialFunction as Trial, dot, dx, grad

import fem_inverse as fi

cholmod = pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("cholmod"), reason="needs CHOLMOD")


def wave(u, k2, v):
    """Definite below the first eigenvalue, 2 pi^2, and with a positive diagonal far above it."""
    return (dot(grad(u), grad(v)) - k2 * u * v - v) * dx


@pytest.fixture
def model():
    square = fi.box([[0, 0], [1, 1]], 24)
    V = fem.functionspace(square.mesh, ("P", 1))
    model = fi.Model(wave, state=V, parameter=V, bcs=[square.dirichlet("all", 0)])

    def check(k2):
        u, v, k = Trial(V), Test(V), fem.Constant(square.mesh, k2)
        edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[:2] * (1 - x[:2]), 0).any(0))
        exact = LinearProblem(
            (dot(grad(u), grad(v)) - k * u * v) * dx,
            v * dx,
            bcs=[fem.dirichletbc(0.0, edge, V)],
            petsc_options_prefix="exact_",
            petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        ).solve()
        np.testing.assert_allclose(model.solve(k2).x.array, exact.x.array, atol=1e-11)
        return model.at(k2).solver.ksp.pc.getFactorSolverType()

    model.check = check
    return model


@cholmod
def test_cholmod_gives_way_silently_once_the_matrix_is_indefinite(model, capfd):
    assert [model.check(k2) for k2 in (1.0, 15.0, 100.0)] == ["cholmod", "cholmod", "mumps"]
    assert capfd.readouterr() == ("", "")


@cholmod
def test_an_indefinite_first_matrix_and_the_users_choice_go_to_mumps(model):
    assert model.check(100.0) == "mumps"
    model.configure(petsc_options={"pc_factor_mat_solver_type": "mumps"})
    assert model.check(1.0) == "mumps"


def test_a_semidefinite_matrix_is_called_singular(capfd):
    V = fem.functionspace(fi.box([[0, 0], [1, 1]], 8).mesh, ("P", 1))
    with pytest.raises(fi.SolveError, match="singular"):
        fi.Model(wave, state=V, parameter=V).solve(0.0)
    assert capfd.readouterr() == ("", "")


def test_a_preconditioner_applied_once_is_no_solver(model):
    model.configure(petsc_options={"pc_type": "gamg", "ksp_type": "preonly"})
    with pytest.raises(fi.SolveError, match="Remove ksp_type"):
        model.solve(1.0)
