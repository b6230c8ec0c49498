"""When to read two thermometers on a cooling rod."""

import numpy as np
from dolfinx.fem import functionspace
from ufl import dx

import fem_inverse as fi

rod = fi.box([[0], [1]], 40)
model = fi.Model(
    lambda u, m, v: (fi.dt(u) * v + m.k * u.dx(0) * v.dx(0) + m.loss * u * v) * dx,
    state=functionspace(rod.mesh, ("P", 2)),
    parameter={"k": 1, "loss": 1},
    times=np.linspace(0, 4, 201),
    initial_state="exp(-50 * x**2)",
)
design = fi.place_sensors(
    model,
    {"k": 0.1, "loss": 0.5},
    candidates=[[0.3], [0.9]],
    times=np.arange(1, 41) / 10,
    among="times",
    criterion="D",
    budget=2 / 0.001**2,
    sensors=2,
)
print("Read both at", " and ".join(design.chosen))
even = design.evaluate(fi.Layout(rows=[19, 39], weights=1e6))
print(f"Reading at t = 2 and 4 is {even.efficiency:.0%} as good.")
design.save("sampling-times")
