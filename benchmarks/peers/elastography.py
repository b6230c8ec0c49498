"""The elastography benchmark in dolfinx-adjoint: elastography.py JOB N DATA [TARGET SECONDS]"""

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
import scipy.sparse.linalg
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, grad, inner, sym

MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
LOWER = 0.05


class Finished(Exception):
    pass


class Problem:
    """The same mesh, elements, quadrature and factorisation as the product's."""

    def __init__(self, n, data):
        square = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
        vector = basix.ufl.element("P", "quadrilateral", 2, shape=(2,))
        scalar = basix.ufl.element("P", "quadrilateral", 1)
        W = fem.functionspace(square, basix.ufl.mixed_element([vector, scalar]))
        V, self.Q = W.sub(0).collapse()[0], fem.functionspace(square, scalar)
        z, image = fem.Function(V), np.load(data)
        i, j = np.rint(2 * n * V.tabulate_dof_coordinates()[:, :2].T).astype(int)
        z.x.array[:] = image[i, j].ravel()

        mu, state = adjoint.Function(self.Q), adjoint.Function(W)
        mu.x.array[:] = 1.0
        (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        x, y = ufl.SpatialCoordinate(square)
        dx = ufl.dx(degree=5)
        a = (
            2 * mu * inner(sym(grad(u)), sym(grad(v))) + p * div(v) + q * div(u) - p * q / 1e6
        ) * dx
        f, h = ufl.as_vector([1 + 0.1 * x**2, 0.1 * y]), ufl.as_vector([0.5 + x**2, 0])
        top = fem.locate_dofs_geometrical((W.sub(0), V), lambda x: np.isclose(x[1], 1))
        self.pde = adjoint.LinearProblem(
            a,
            dot(f, v) * dx + dot(h, v) * ufl.ds,
            u=state,
            bcs=[fem.dirichletbc(fem.Function(V), top, W.sub(0))],
            petsc_options=MUMPS,
            adjoint_petsc_options=MUMPS,
            tlm_petsc_options=MUMPS,
        )
        self.pde.solve()
        error = ufl.split(state)[0] - z
        J = adjoint.assemble_scalar((inner(error, error) + 1e-6 * dot(grad(mu), grad(mu))) / 2 * dx)
        self.reduced = pyadjoint.ReducedFunctional(J, pyadjoint.Control(mu))
        pyadjoint.pause_annotation()
        self.work, self.start = adjoint.Function(self.Q), mu.x.array.copy()
        self.target, self.deadline, self.evaluations = 0.0, np.inf, 0
        self.value(self.start), self.derivative(), self.hessian(self.start)  # compiles the forms

    def value(self, m):
        self.work.x.array[:] = m
        self.latest = float(self.reduced(self.work))
        self.evaluations += 1
        if self.latest <= self.target or process_time() > self.deadline:
            raise Finished
        return self.latest

    def derivative(self):
        return _array(self.reduced.derivative())

    def hessian(self, dm):
        self.work.x.array[:] = dm
        return _array(self.reduced.hessian(self.work))


def _array(result):
    return getattr(result, "x", result).array.copy()


def lbfgsb(problem):
    scipy.optimize.minimize(
        lambda m: (problem.value(m), problem.derivative()),
        problem.start,
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(LOWER),
        options={"maxcor": 50, "ftol": 0, "gtol": 0, "maxiter": 1000},
    )


def newton_cg(problem):
    """With the mass matrix as preconditioner, and the only Hessian that the peer has."""
    form = fem.form(ufl.TrialFunction(problem.Q) * ufl.TestFunction(problem.Q) * ufl.dx)
    riesz = scipy.sparse.linalg.factorized(fem.assemble_matrix(form).to_scipy().tocsc())
    m, first = problem.start, None
    value = problem.value(m)
    while True:
        g = problem.derivative()
        step, r = np.zeros_like(m), -g
        d = riesz(r)
        size = start = r @ d
        first = first or start
        while size > min(0.25, np.sqrt(start / first)) * start:
            Hd = problem.hessian(d)
            if d @ Hd <= 0:
                step = step if step.any() else d
                break
            step, r = step + size / (d @ Hd) * d, r - size / (d @ Hd) * Hd
            smooth, before = riesz(r), size
            size = r @ smooth
            d = smooth + size / before * d
        while True:
            trial = np.maximum(m + step, LOWER)
            if problem.value(trial) <= value + 1e-4 * g @ (trial - m):
                break
            step /= 2
        m, value = trial, problem.latest


if __name__ == "__main__":
    job, n, data, *limits = sys.argv[1:]
    problem = Problem(int(n), data)
    if job == "hessian":
        directions = np.random.default_rng(0).random((10, len(problem.start)))
        began = process_time()
        for direction in directions:
            problem.hessian(direction)
        seconds = (process_time() - began) / len(directions)
        bend = problem.start @ problem.hessian(problem.start)
        print(json.dumps({"seconds": seconds, "J": problem.latest, "bend": bend}))
    else:
        began = process_time()
        problem.target, problem.deadline = float(limits[0]), began + float(limits[1])
        with suppress(Finished):
            {"lbfgsb": lbfgsb, "newton-cg": newton_cg}[job](problem)
        seconds = process_time() - began
        print(
            json.dumps(
                {"seconds": seconds, "J": problem.latest, "evaluations": problem.evaluations - 1}
            )
        )
