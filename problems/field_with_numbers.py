"""A plate's conductivity, found together with its heat transfer and the air's temperature."""

import numpy as np
from dolfinx.fem import Constant, functionspace
from ufl import SpatialCoordinate, dot, ds, dx, exp, grad

import fem_inverse as fi


def experiments(cells):
    """The plate, heated at each of four spots in turn."""
    mesh = fi.box([[0, 0], [1, 1]], cells).mesh
    spot, x = Constant(mesh, (0.0, 0.0)), SpatialCoordinate(mesh)

    def residual(u, m, v):
        heater = 100 * exp(-30 * dot(x - spot, x - spot))
        return (m.k * dot(grad(u), grad(v)) - heater * v) * dx + m.h * (u - m.air) * v * ds

    V, Q = functionspace(mesh, ("P", 2)), functionspace(mesh, ("P", 1))
    model = fi.Model(residual, state=V, parameter={"k": Q, "h": 1, "air": 1})
    return model.load_cases({spot: [[0.2, 0.2], [0.8, 0.2], [0.2, 0.8], [0.8, 0.8]]})


truth = {"k": "1 + 2*exp(-30*((x - 0.4)^2 + (y - 0.6)^2))", "h": 3.0, "air": 20.0}
points = np.random.default_rng(0).random((400, 2))
data = [
    fi.simulate(fine, truth, points=points, noise=0.002, seed=seed)
    for seed, fine in enumerate(experiments(48))
]

start = {"k": 1.0, "h": 1.0, "air": 15.0}
result = fi.identify(experiments(24), data, initial=start, transform={"k": "log", "h": "log"})
result.save("field-with-numbers", force=True)
print("h = {h:.2f}, air = {air:.2f}".format(**result.parameter))
