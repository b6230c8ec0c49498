"""The log coefficient in hIPPYlib: coefficient.py DIM N READINGS ALPHA LEAST FIELD"""

import json
import resource
import sys
from contextlib import suppress
from time import process_time

import dolfin
import hippylib
import numpy as np
from dolfin import dot, dx, exp, grad
from petsc4py import PETSc

VARIANCE, SHARES = 4e-6, (1e-3, 1e-6)
dolfin.parameters["form_compiler"]["cpp_optimize_flags"] = "-O3 -march=native"


class Finished(Exception):
    pass


class Cholmod:
    """As hIPPYlib's own solvers, which take MUMPS' LU and are half as fast."""

    def __init__(self):
        self.ksp = PETSc.KSP().create()
        self.ksp.setType("preonly")
        self.ksp.pc.setType("cholesky")
        self.ksp.pc.setFactorSolverType("cholmod")

    def set_operator(self, matrix):
        self.ksp.setOperators(dolfin.as_backend_type(matrix).mat())

    def solve(self, x, b):
        self.ksp.solve(dolfin.as_backend_type(b).vec(), dolfin.as_backend_type(x).vec())
        x.apply("")
        return 1  # iterations


def residual(u, m, v):
    return (exp(m) * dot(grad(u), grad(v)) - v) * dx(degree=4)


def invert(dim, n, readings, alpha, least):
    mesh = dolfin.UnitSquareMesh(n, n) if dim == 2 else dolfin.UnitCubeMesh(n, n, n)
    V, Q = dolfin.FunctionSpace(mesh, "P", 2), dolfin.FunctionSpace(mesh, "P", 1)
    held = "near(x[1], 0) || near(x[1], 1)"
    bcs = [dolfin.DirichletBC(V, g, held) for g in (dolfin.Expression("x[1]", degree=1), 0)]
    began, times, count = process_time(), {}, len(readings)

    pde = hippylib.PDEVariationalProblem([V, Q, V], residual, *bcs, is_fwd_linear=True)
    pde.solver, pde.solver_fwd_inc, pde.solver_adj_inc = Cholmod(), Cholmod(), Cholmod()
    observe = hippylib.assemblePointwiseObservation(V, readings[:, :dim].copy())
    misfit = hippylib.DiscreteStateObservation(observe)
    misfit.d.set_local(readings[:, dim].copy())
    misfit.d.apply("")
    misfit.noise_variance, gamma = VARIANCE, count * alpha / VARIANCE
    # The prior refuses a zero mass term, which then stays in the preconditioner alone.
    prior = hippylib.LaplacianPrior(Q, gamma, gamma, solver_type="lu")
    prior.Rsolver = Cholmod()
    prior.Rsolver.set_operator(prior.R)
    trial, test = dolfin.TrialFunction(Q), dolfin.TestFunction(Q)
    prior.R = dolfin.assemble(dolfin.Constant(gamma) * dot(grad(trial), grad(test)) * dx)
    model = hippylib.Model(pde, prior, misfit)

    def objective():
        return model.cost(x)[0] * VARIANCE / count

    def watch(*_):
        excess = objective() / least - 1
        for share in SHARES:
            if excess <= share:
                times.setdefault(f"{share:g}", process_time() - began)
        if excess <= min(SHARES):
            raise Finished

    solver = hippylib.ReducedSpaceNewtonCG(model, callback=watch)
    solver.parameters["print_level"], solver.parameters["max_iter"] = -1, 40
    solver.parameters["rel_tolerance"] = 1e-12
    m = dolfin.Function(Q)
    x = [pde.generate_state(), m.vector(), None]
    with suppress(Finished):
        solver.solve(x)
    field = np.c_[Q.tabulate_dof_coordinates(), m.vector().get_local()]
    return {"times": times, "J": objective(), "steps": solver.it, "cg": solver.total_cg_iter}, field


if __name__ == "__main__":
    dim, n, table, alpha, least, out = sys.argv[1:]
    given = np.load(table), float(alpha)
    invert(int(dim), 4, *given, 1e-30)  # compiles the forms
    answer, field = invert(int(dim), int(n), *given, float(least))
    np.save(out, field)
    print(json.dumps(answer | {"MiB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}))
