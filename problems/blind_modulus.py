"""A strip is stretched by a given displacement. Its picture tells Poisson's ratio, but not E."""

import numpy as np
from dolfinx.fem import functionspace
from ufl import Identity, dx, grad, inner, sym, tr

import fem_inverse as fi


def residual(u, q, v):
    (E, nu), strain = q, sym(grad(u))
    stress = E / (1 + nu) * (strain + nu / (1 - nu) * tr(strain) * Identity(2))
    return inner(stress, sym(grad(v))) * dx


def strip(cells):
    box = fi.box([[0, 0], [0.1, 0.02]], cells)
    grips = [box.dirichlet("left", 0), box.dirichlet("right", [1e-4, 0])]
    V = functionspace(box.mesh, ("P", 2, (2,)))
    return fi.Model(residual, state=V, parameter=2, bcs=grips, name="q")


if __name__ == "__main__":
    points = np.random.default_rng(0).random((400, 2)) * [0.1, 0.02]
    data = fi.simulate(strip([60, 12]), [2.1e11, 0.3], points=points, noise=1e-7)
    result = fi.identify(strip([30, 6]), data, initial=[1e11, 0.2])
    print("E = {:.2g}, nu = {:.2f}".format(*result.parameter), *result.warnings, sep="\n")
    result.save("strip")
