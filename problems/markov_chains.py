"""The conductivity and the heat loss of a fin, from five rough readings."""

from dolfinx.fem import functionspace
from ufl import dx

import fem_inverse as fi

fin = fi.box([[0], [1]], 16)


def residual(u, m, v):
    return (m.k * u.dx(0) * v.dx(0) + m.loss * u * v) * dx - v * fin.ds("left")


model = fi.Model(residual, state=functionspace(fin.mesh, ("P", 2)), parameter={"k": 1, "loss": 1})
data = fi.simulate(model, {"k": 1, "loss": 2}, points=[0.1, 0.3, 0.5, 0.7, 0.9], noise=0.08)
result = fi.identify(model, data, transform="log", prior=fi.gaussian(mean=1.0, std=1.0))
chains = fi.posterior(result, method="mcmc", samples=2000)
chains.save("markov-chains", force=True)

for name, found in ("Laplace", result), ("MCMC", chains):
    lower, upper = found.standard_errors.intervals()[0]
    print(f"{name}: k lies from {lower:.1f} to {upper:.1f}")
