"""The mean temperature under a round sensor whose edge cuts through the cells."""

from dolfinx.fem import functionspace
from ufl import SpatialCoordinate, conditional, dot, dx, grad, pi

import fem_inverse as fi

plate = fi.box([[0, 0], [1, 1]], 8)
x, y = SpatialCoordinate(plate.mesh)
sensor = conditional((x - 0.6) ** 2 + (y - 0.4) ** 2 < 0.08**2, 1 / (pi * 0.08**2), 0)
V, bcs = functionspace(plate.mesh, ("P", 2)), [plate.dirichlet(["left", "right"], 0)]
model = fi.Model(lambda u, v: (dot(grad(u), grad(v)) - 2 * v) * dx, state=V, bcs=bcs)

if __name__ == "__main__":
    result = fi.adapt(model, goal=lambda u: sensor * u * dx, tolerance=5e-4)
    print(f"First mesh: {result.meshes.goal[0]:.3f}. Last: {result.goal:.3f}. Exact: 0.2384.")
    result.save("sensor")
