"""The heat benchmark in dolfinx-adjoint: transient.py N STEPS"""

import json
import sys
from time import process_time

import h5py  # noqa: F401  # isort: skip (PyPI's build cannot load after DOLFINx)
from mpi4py import MPI  # isort: skip
import dolfinx_adjoint as adjoint
import numpy as np
import pyadjoint
import ufl
from dolfinx import fem, mesh
from ufl import dot, exp, grad

SOLVERS = "cholmod", "mumps"


def run(n, steps, solver):
    square = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    V, dx, h = fem.functionspace(square, ("P", 1)), ufl.dx(degree=2), 0.1 / steps
    m, d, state, before = (adjoint.Function(V) for _ in range(4))
    x, y = V.tabulate_dof_coordinates()[:, :2].T
    m.x.array[:], d.x.array[:] = x * y / 2, 1 + x - 2 * x * y
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    edge = fem.locate_dofs_geometrical(V, lambda x: (abs(x[:2] - 0.5) > 0.5 - 1e-9).any(axis=0))
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": solver}
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        step = adjoint.LinearProblem(
            (u * v / h + exp(m) * dot(grad(u), grad(v))) * dx,
            (before / h + 1) * v * dx,
            u=state,
            bcs=[fem.dirichletbc(fem.Function(V), edge)],
            **dict.fromkeys(
                ("petsc_options", "adjoint_petsc_options", "tlm_petsc_options"), options
            ),
        )
        for _ in range(steps):
            step.solve()
            adjoint.assign(state, before)
        J = adjoint.assemble_scalar(state**2 / 2 * dx)
        reduced = pyadjoint.ReducedFunctional(J, pyadjoint.Control(m))
        pyadjoint.pause_annotation()
    times = []
    for _ in range(2):  # the first compiles the forms
        began = process_time()
        value, derivative = reduced(m), reduced.derivative()
        slope, middle = derivative.x.array @ d.x.array, process_time()
        bend = reduced.hessian(d).x.array @ d.x.array
        times.append((middle - began, process_time() - middle))
    gradient, hessian = np.min(times, axis=0)
    return {"gradient": gradient, "hessian": hessian, "values": [float(value), slope, bend]}


if __name__ == "__main__":
    runs = [run(*map(int, sys.argv[1:]), solver) | {"solver": solver} for solver in SOLVERS]
    print(json.dumps(min(runs, key=lambda own: own["gradient"] + own["hessian"])))
