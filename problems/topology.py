"""Where should a good conductor go, to carry heat out of a plate? It may fill 40 % of it."""

from dolfinx.fem import functionspace
from ufl import dot, dx, grad

import fem_inverse as fi


def residual(u, a, v):
    return (0.001 + 0.999 * a**5) * dot(grad(u), grad(v)) * dx - 0.01 * v * dx


def objective(u, a):
    return 0.01 * u * dx + 1e-8 * dot(grad(a), grad(a)) * dx


def design(cells, **options):
    plate = fi.box([[0, 0], [1, 1]], cells)
    V, cooled = functionspace(plate.mesh, ("P", 1)), plate.dirichlet(["left", "top"], 0)
    model = fi.Model(residual, state=V, parameter=V, bcs=[cooled], name="a")
    volume = fi.Constraint(lambda u, a: a * dx, upper=0.4, name="volume")
    return fi.minimize(model, objective, initial=0.4, lower=0, upper=1, constraints=[volume], **options)
