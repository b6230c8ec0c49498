"""The slit problem in dolfinx-adjoint on n x n squares: slit.py METHOD N CELL GOAL"""

import json
import sys
from contextlib import suppress
from time import process_time

import h5py  # noqa: F401  # isort: skip (PyPI's build cannot load after DOLFINx)
from mpi4py import MPI  # isort: skip
import basix.ufl
import dolfinx_adjoint as adjoint
import numpy as np
import pyadjoint
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from ufl import dot, grad, pi, sin

MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
CORNERS = {"triangle": [[0, 1, 3], [0, 2, 3]], "quadrilateral": [[0, 1, 2, 3]]}
CLOSE = 2.6e-4  # a tenth of the error allowed, as the product balances it


class Finished(Exception):
    pass


def slit_square(n, cell):
    half = n // 2
    grid = np.stack(np.meshgrid(*[np.arange(n + 1) / n] * 2), axis=-1)
    points = np.concatenate([grid.reshape(-1, 2), grid[:half, half]])
    node = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
    bank = node.copy()
    bank[:half, half] = node.size + np.arange(half)
    squares = np.stack([bank[:-1, :-1], node[:-1, 1:], bank[1:, :-1], node[1:, 1:]], axis=-1)
    cells = squares[..., CORNERS[cell]].reshape(-1, len(CORNERS[cell][0]))
    geometry = ufl.Mesh(basix.ufl.element("P", cell, 1, shape=(2,)))
    return mesh.create_mesh(MPI.COMM_WORLD, cells, geometry, points)


class Problem:
    """The same elements, quadrature and factorisation as the product's."""

    def __init__(self, n, cell, goal):
        pyadjoint.set_working_tape(pyadjoint.Tape())
        pyadjoint.continue_annotation()
        square = slit_square(n, cell)
        V = fem.functionspace(square, ("P", 1))
        top = mesh.locate_entities_boundary(square, 1, lambda x: x[1] == 1)
        fixed = np.setdiff1d(mesh.exterior_facet_indices(square.topology), top)
        bc = fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, fixed))

        q, state = adjoint.Constant(square, 1.0), adjoint.Function(V)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        x, y = ufl.SpatialCoordinate(square)
        w = sin(pi * x) * sin(pi * y)
        dx, ds = ufl.dx(degree=4), ufl.ds(degree=4)  # v vanishes on all of ds but the top
        self.pde = adjoint.LinearProblem(
            dot(grad(u), grad(v)) * dx,
            2 * pi**2 * w * v * dx - q**2 * pi * sin(pi * x) * v * ds,
            u=state,
            bcs=[bc],
            petsc_options=MUMPS,
            adjoint_petsc_options=MUMPS,
            tlm_petsc_options=MUMPS,
        )
        self.pde.solve()
        self.first = adjoint.assemble_scalar((state - w) ** 2 / 2 * dx)
        self.reduced = pyadjoint.ReducedFunctional(self.first, pyadjoint.Control(q))
        pyadjoint.pause_annotation()
        self.work, self.goal, self.q, self.evaluations = adjoint.Constant(square, 1.0), goal, 1.0, 1

    def value(self, q):
        """Ends the run, free of charge, as soon as the optimiser proposes a good enough q."""
        if q == self.q == 1:
            return float(self.first)
        self.q = self.work.x.array[:] = q
        if abs(q**2 - self.goal) <= CLOSE:
            raise Finished
        self.evaluations += 1
        return float(self.reduced(self.work))

    def derivative(self):
        return _number(self.reduced.derivative())

    def curvature(self):
        self.work.x.array[:] = 1.0
        return _number(self.reduced.hessian(self.work))


def _number(result):
    return float(getattr(result, "x", result).array[0])


def lbfgsb(problem):
    """The lower bound keeps it from the stationary point q = 0."""
    scipy.optimize.minimize(
        lambda q: (problem.value(float(q[0])), problem.derivative()),
        [1.0],
        jac=True,
        method="L-BFGS-B",
        bounds=[(0.1, None)],
        options={"ftol": 0, "gtol": 0, "maxiter": 50},
    )


def newton(problem):
    for _ in range(50):
        problem.value(problem.q - problem.derivative() / problem.curvature())


def run(method, n, cell, goal):
    began = process_time()
    problem = Problem(int(n), cell, float(goal))
    with suppress(Finished):
        {"lbfgsb": lbfgsb, "newton": newton}[method](problem)
    seconds = process_time() - began
    assert abs(problem.q**2 - problem.goal) <= CLOSE
    return {"seconds": seconds, "method": method, "evaluations": problem.evaluations}


if __name__ == "__main__":
    runs = [run(*sys.argv[1:]) for _ in range(2)]
    print(json.dumps(min(runs, key=lambda run: run["seconds"])))
