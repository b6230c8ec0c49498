"""The savings in the matrices of an adaptive run leave their entries alone."""

from mpi4py import MPI  # isort: skip

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl import dot, dS, dx, grad, jump

import fem_inverse as fi
from fem_inverse.adaptivity.controls import control_forms
from fem_inverse.adaptivity.forms import KKTForms
from fem_inverse.adaptivity.kkt import DiscreteKKT
from fem_inverse.adaptivity.quadrature import economical
from fem_inverse.adaptivity.refined_mesh import RefinedMesh


def entries(form):
    return fem.assemble_matrix(fem.form(form, jit_comm=MPI.COMM_SELF)).to_dense()


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_only_polynomials_on_simplices_get_fewer_points(cell):
    square = mesh.create_unit_square(MPI.COMM_SELF, 2, 2, mesh.CellType[cell])
    square.geometry.x[:, 0] *= 1 + square.geometry.x[:, 1]
    V, x = fem.functionspace(square, ("P", 2)), ufl.SpatialCoordinate(square)[0]
    stiffness = dot(grad(ufl.TrialFunction(V)), grad(ufl.TestFunction(V)))
    rough = ufl.sin(x), 1 / (1 + x), ufl.conditional(x < 0.3, 1, 2), x**9
    for factor, degree in (1, 2), (x**2, 4), *((factor, 8) for factor in rough):
        form = factor * stiffness * dx(degree=8)
        cheaper = economical(form)
        found = cheaper.integrals()[0].metadata()["quadrature_degree"]
        assert found == (degree if cell == "triangle" else 8)
        if found < 8:
            np.testing.assert_allclose(entries(cheaper), entries(form), atol=1e-12)


@pytest.mark.parametrize("across_facets", [False, True])
def test_the_hessian_may_reach_further_than_the_jacobian(across_facets):
    square = fi.box([[0, 0], [1, 1]], 3, comm=MPI.COMM_SELF)
    V = fem.functionspace(square.mesh, ("P", 2))
    model = fi.Model(lambda u, q, v: (dot(grad(u), grad(v)) - q[0] * v) * dx, state=V, parameter=1)

    def objective(u, q):
        return u**2 * dx + jump(grad(u)) ** 2 * dS if across_facets else u**2 * dx

    written = control_forms(model, objective, None, 1.0)
    forms = KKTForms(written)
    kkt = DiscreteKKT(forms, RefinedMesh.first(written))
    matrices = kkt.jacobian(kkt.zero, kkt.zero), kkt.matrix(forms.L_uu)
    for matrix, form in zip(matrices, (forms.a_u, forms.L_uu), strict=True):
        dense = matrix.convert("dense", PETSc.Mat()).getDenseArray()
        np.testing.assert_allclose(dense, entries(form), atol=1e-10)
