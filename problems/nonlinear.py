"""Find the conductivity a in -div(a (1 + beta u^2) grad u) = 0 from noisy values of u."""

from mpi4py import MPI  # isort: skip (the wheel of DOLFINx needs MPI loaded first)
import numpy as np
from dolfinx.fem import functionspace
from ufl import dot, dx, grad

import fem_inverse as fi


def heat(domain, beta=1.0):
    """A plate that is cold on the left, heated on the right, and conducts better when hot."""

    def residual(u, a, v):
        return a * (1 + beta * u**2) * dot(grad(u), grad(v)) * dx - 2 * v * domain.ds("right")

    V, Q = functionspace(domain.mesh, ("P", 2)), functionspace(domain.mesh, ("P", 1))
    return fi.Model(residual, state=V, parameter=Q, bcs=[domain.dirichlet("left", 0)])


if __name__ == "__main__":
    model, fine = (heat(fi.box([[0, 0], [1, 1]], [n, n])) for n in (16, 32))
    truth = "1 + exp(-20*((x - 0.5)**2 + (y - 0.5)**2))"
    points = (np.indices((30, 30)).reshape(2, -1).T + 0.5) / 30
    data = fi.simulate(model, truth, fine=fine, points=points, noise=1e-3)

    result = fi.identify(model, data, initial=1.0, lower=0.1, weight=1e-6)
    folder = result.save("results/nonlinear", force=True)
    if MPI.COMM_WORLD.rank == 0:
        print(f"RMS residual {result.rms_residual:.1e}. Report: {folder / 'report.html'}")
