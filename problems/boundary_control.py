"""Which temperatures along its edge give a heated plate a wanted pattern?"""

from dolfinx.fem import functionspace
from ufl import SpatialCoordinate, dot, ds, dx, grad, pi, sin

import fem_inverse as fi

plate = fi.box([[0, 0], [1, 1]], 50)
x, y = SpatialCoordinate(plate.mesh)


def residual(u, q, v):
    return dot(grad(u), grad(v)) * dx - v * dx


def objective(u, q):
    return (u - sin(2 * pi * x) * sin(2 * pi * y)) ** 2 / 2 * dx + 1e-3 / 2 * q**2 * ds


V, edge = functionspace(plate.mesh, ("P", 1)), plate.boundary_space("all")
model = fi.Model(residual, state=V, parameter=edge, bcs=[plate.dirichlet("all", "q")], name="q")
best = fi.minimize(model, objective, initial=0, lower=-0.7, upper=0.7)
best.save("boundary-control", force=True)
print(f"J = {best.objective:.5f}, with {best.details['parameters']} unknowns on the edge")
