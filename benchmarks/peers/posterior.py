"""Eigenpairs and variances in hIPPYlib, at our minimiser: posterior.py FOLDER GAMMA DELTA NOISE"""

import json
import sys
from time import process_time

import dolfin
import hippylib
import numpy as np
from coefficient import Cholmod
from dolfin import dot, dx, exp, grad

RANK, EXTRA, PRIOR_RANK = 50, 20, 200  # as in its tutorial


def residual(u, m, v):
    return (exp(m) * dot(grad(u), grad(v)) - dolfin.Constant(0) * v) * dx(degree=4)


def compare(ours, gamma, delta, noise):
    mesh = dolfin.UnitSquareMesh(64, 64)
    V, Q = dolfin.FunctionSpace(mesh, "P", 2), dolfin.FunctionSpace(mesh, "P", 1)
    held = "near(x[1], 0) || near(x[1], 1)"
    bcs = [dolfin.DirichletBC(V, g, held) for g in (dolfin.Expression("x[1]", degree=1), 0)]
    pde = hippylib.PDEVariationalProblem([V, Q, V], residual, *bcs, is_fwd_linear=True)
    pde.solver, pde.solver_fwd_inc, pde.solver_adj_inc = Cholmod(), Cholmod(), Cholmod()
    misfit = hippylib.DiscreteStateObservation(
        hippylib.assemblePointwiseObservation(V, ours["points"])
    )
    misfit.noise_variance = noise**2
    prior = hippylib.BiLaplacianPrior(Q, gamma, delta, robin_bc=True, solver_type="lu")
    prior.Asolver, prior.Msolver = Cholmod(), Cholmod()
    prior.Asolver.set_operator(prior.A)
    prior.Msolver.set_operator(prior.M)
    prior.Rsolver.Asolver, prior.R.Msolver = prior.Asolver, prior.Msolver
    model = hippylib.Model(pde, prior, misfit)

    def order(nodes):
        return np.lexsort(nodes.round(9).T)

    fields, m = np.empty_like(ours["fields"]), dolfin.Function(Q).vector()
    fields[order(Q.tabulate_dof_coordinates())] = ours["fields"][order(ours["fields"][:, :2])]
    m.set_local(fields[:, 2].copy())
    m.apply("")
    x, began = [pde.generate_state(), m, pde.generate_state()], process_time()
    model.solveFwd(x[0], x)
    model.setPointForHessianEvaluations(x, gauss_newton_approx=True)
    random = hippylib.MultiVector(m, RANK + EXTRA)
    hippylib.parRandom.normal(1.0, random)
    hessian = hippylib.ReducedHessian(model, misfit_only=True)
    values, vectors = hippylib.doublePassG(hessian, prior.R, prior.Rsolver, random, RANK)
    posterior, paired = hippylib.GaussianLRPosterior(prior, values, vectors), process_time()
    variance = posterior.pointwise_variance(method="Randomized", r=PRIOR_RANK)[0]
    times = {"pairs": paired - began, "variance": process_time() - paired}
    exact, count = posterior.pointwise_variance(method="Exact")[0], np.count_nonzero(values > 1)
    return times | {
        "values": abs(values[:count] / ours["values"][:count] - 1).max(),
        "std": abs(variance.get_local() ** 0.5 / fields[:, 3] - 1).max(),
        "exact": abs(exact.get_local() ** 0.5 / fields[:, 3] - 1).max(),
    }


if __name__ == "__main__":
    given = dict(np.load(f"{sys.argv[1]}/ours.npz")), *map(float, sys.argv[2:])
    runs = [compare(*given) for _ in range(3)]
    print(json.dumps(min(runs, key=lambda run: run["pairs"] + run["variance"])))
