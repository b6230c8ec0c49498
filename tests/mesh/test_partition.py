"""Meshes with fewer cells than suits a graph partitioner, and answers that no partition changes."""

import dolfinx
import numpy as np
import pytest
from mpi4py import MPI
from ufl import avg, dS, dx

import fem_inverse as fi
from fem_inverse.parallel import global_max, global_sum


def integral(domain, form):
    return global_sum(domain.mesh.comm, dolfinx.fem.assemble_scalar(dolfinx.fem.form(form)))


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("scotch", [True, False])
@pytest.mark.parametrize(
    ("dim", "cells", "cell"),
    [(1, 1, None), (1, 2, None), (2, 1, "quadrilateral"), (2, 1, None), (2, 2, None), (3, 1, None)],
)
def test_a_tiny_mesh_is_solved(monkeypatch, scotch, dim, cells, cell):
    monkeypatch.setattr(dolfinx, "has_ptscotch", scotch and dolfinx.has_ptscotch)
    domain = fi.box([[0] * dim, [1] * dim], cells, cell)
    u = fi.diffusion(domain, source=2, values={"left": 0, "right": 0}, degree=2).solve(1.0)
    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    assert global_max(MPI.COMM_WORLD, abs(u.x.array - x * (1 - x))) < 1e-12


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("scotch", [True, False])
@pytest.mark.parametrize("cells", [2, 12])
def test_inner_facets_have_both_their_cells(monkeypatch, scotch, cells):
    monkeypatch.setattr(dolfinx, "has_ptscotch", scotch and dolfinx.has_ptscotch)
    domain = fi.box([[0, 0], [1, 1]], cells, "quadrilateral")
    one = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("DG", 0)))
    one.x.array[:] = 1
    assert integral(domain, one * dx) == pytest.approx(1)
    assert integral(domain, avg(one) * dS) == pytest.approx(2 * (cells - 1))


@pytest.mark.parallel(2)
@pytest.mark.parametrize("degree", [0, 1])
def test_a_taylor_test_is_the_same_on_any_number_of_ranks(degree):
    def rates(comm):
        domain = fi.box([[0, 0], [1, 1]], 6, comm=comm)
        model = fi.diffusion(domain, source=10, values={"all": 0}, parameter_degree=degree)
        problem = fi.InverseProblem(model, fi.PointData([[0.3, 0.4]], [0.1]), weight=1e-3)
        found = fi.taylor_test(problem, problem.vector("1 + x"), step=0.1)
        return found.gradient, found.hessian

    np.testing.assert_allclose(rates(MPI.COMM_WORLD), rates(MPI.COMM_SELF), rtol=1e-5)
