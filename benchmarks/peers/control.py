"""Poisson control in cashocs: control.py N BOUNDED LEAST METHOD"""

import json
import sys
from contextlib import suppress
from time import process_time

import cashocs
import dolfin
from dolfin import dot, dx, grad

CHOLMOD = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"}
SHARES = 1e-3, 1e-6
cashocs.log.set_log_level(cashocs.log.ERROR)
dolfin.parameters["form_compiler"]["cpp_optimize_flags"] = "-O3 -march=native"


class Finished(Exception):
    pass


def control(n, bounded, least, method):
    V = dolfin.FunctionSpace(dolfin.UnitSquareMesh(n, n), "P", 1)
    wanted, *bounds = (
        dolfin.interpolate(dolfin.Expression(formula, degree=1), V)
        for formula in ("sin(2*pi*x[0])*sin(2*pi*x[1])", "50*(x[0] - 1)", "50*x[0]")
    )
    u, q, v = (dolfin.Function(V) for _ in range(3))
    held = dolfin.DirichletBC(V, 0, "on_boundary")
    began, times = process_time(), {}

    def watch():
        excess = dolfin.assemble(J) / least - 1
        for share in SHARES:
            if excess <= share:
                times.setdefault(f"{share:g}", process_time() - began)
        if excess <= min(SHARES):
            raise Finished

    config = cashocs.io.Config()
    config.set("StateSystem", "is_linear", "True")
    config.set("AlgoLBFGS", "bfgs_memory_size", "20")
    for key in "verbose", "save_results", "save_txt":
        config.set("Output", key, "False")
    J = ((u - wanted) ** 2 + 1e-6 * q**2) / 2 * dx
    problem = cashocs.OptimalControlProblem(
        (dot(grad(u), grad(v)) - q * v) * dx,
        held,
        cashocs.IntegralFunctional(J),
        u,
        q,
        v,
        config=config,
        control_constraints=bounds if bounded else None,
        ksp_options=CHOLMOD,
        gradient_ksp_options=CHOLMOD,
        post_callback=watch,
    )
    with suppress(Finished, cashocs._exceptions.NotConvergedError):
        problem.solve(method, rtol=1e-12, max_iter=150)
    return {"times": times, "J": dolfin.assemble(J)}


if __name__ == "__main__":
    n, bounded, least, method = sys.argv[1:]
    control(4, int(bounded), 1e-30, method)  # compiles the forms
    print(json.dumps(control(int(n), int(bounded), float(least), method)))
