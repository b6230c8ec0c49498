"""Where was the pollutant released? Sensors downstream see it pass, later and diluted."""

import numpy as np
from dolfinx.fem import functionspace
from ufl import SpatialCoordinate, dot, dx, grad

import fem_inverse as fi


def channel(cells, steps):
    domain = fi.box([[0, 0], [2, 1]], [2 * cells, cells])
    V, y = functionspace(domain.mesh, ("P", 1)), SpatialCoordinate(domain.mesh)[1]

    def residual(u, u0, v):
        return (fi.dt(u) + (0.5 + y) * u.dx(0)) * v * dx + 0.01 * dot(grad(u), grad(v)) * dx

    times, clean = np.linspace(0, 1.5, steps + 1), [domain.dirichlet("left", 0)]
    return fi.Model(
        residual, state=V, parameter=V, name="u0", initial_state="u0", times=times, bcs=clean
    )


truth = "exp(-30*((x - 0.5)^2 + (y - 0.4)^2))"
sensors = [(x, y) for x in (1.0, 1.5) for y in np.linspace(0.1, 0.9, 7)]
times = np.arange(1, 16) / 10
data = fi.simulate(channel(48, 120), truth, points=sensors, times=times, noise=0.01)

result = fi.identify(channel(24, 45), data, prior=fi.matern(mean=0.0, std=0.3, length=0.5))
result.save("initial-state", force=True)

released = fi.posterior(result).interval(lambda u0: u0 * dx)
nodes = result.parameter.function_space.tabulate_dof_coordinates()
x, y, _ = nodes[result.parameter.x.array.argmax()]
print(f"The release was at ({x:.2f}, {y:.2f}).")
print(f"Its amount was {released.value:.2f}, with a deviation of {released.std:.2f}.")
