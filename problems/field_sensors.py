"""Where to measure for a whole field, and for its mean over one corner."""

from dolfinx.fem import functionspace
from ufl import dot, dx, exp, grad

import fem_inverse as fi

square = fi.box([[0, 0], [1, 1]], 32)
V = functionspace(square.mesh, ("P", 1))
model = fi.Model(
    lambda u, m, v: (exp(m) * dot(grad(u), grad(v)) - 10 * v) * dx,
    state=V,
    parameter=V,
    bcs=[square.dirichlet("all", 0)],
)
nine = {"prior": fi.matern(0.0, 0.3, 0.4), "budget": 9 / 0.005**2, "sensors": 9}

for name, goal in ("field", None), ("corner", "x > 0.5 and y > 0.5"):
    design = fi.place_sensors(model, goal=goal, **nine)
    before, after, grid = design.prior_variance, design.variance, design.compared.variance
    print(f"{name}: the variance falls from {before:.4f} to {after:.4f}; on a grid to {grid:.4f}")
    design.save(name)
