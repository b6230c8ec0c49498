"""The conductivity of a disc's core, from currents and voltages on its rim alone."""

import numpy as np
from dolfinx.fem import Constant, Function, functionspace
from ufl import SpatialCoordinate, atan2, cos, dot, ds, dx, grad

import fem_inverse as fi

disc = fi.read_mesh("cored_disc.geo")  # of radius 1, with a core of radius 0.5
V, (x, y) = functionspace(disc.mesh, ("P", 2)), SpatialCoordinate(disc.mesh)
waves = Constant(disc.mesh, 1.0)


def residual(state, k, test):
    (u, c), (v, d) = state, test  # the multiplier c holds the rim's mean voltage at zero
    return k * dot(grad(u), grad(v)) * dx + (c * v + d * u - cos(waves * atan2(y, x)) * v) * ds


def measured(n, core=5.0):
    """The closed form of the voltage on the rim."""
    m, voltage = (core - 1) / (core + 1) * 0.5 ** (2 * n), Function(V)
    voltage.interpolate(lambda p: np.cos(n * np.arctan2(p[1], p[0])) * (1 - m) / (n * (1 + m)))
    return fi.FieldData(voltage, where="all")


model = fi.Model(residual, state={"u": V, "c": 1}, parameter=disc.region_space(), name="k")
models, data = model.load_cases({waves: [1, 2, 3]}), [measured(n) for n in (1, 2, 3)]
result = fi.identify(models, data, initial=1.0, transform="log")
result.save("floating-disc", force=True)
print("core {core:.1f}, ring {ring:.2f}".format(**result.parameter))
