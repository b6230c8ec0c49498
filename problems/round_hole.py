"""The speed of an ideal flow at the top of a cylinder, from a mesh with few edges on that."""

from pathlib import Path

from dolfinx.fem import functionspace
from ufl import dot, dx, grad

import fem_inverse as fi

Path("quarter.geo").write_text("""SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.6;
Rectangle(1) = {0, 0, 0, 3, 3}; Disk(2) = {0, 0, 0, 1};
BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}""")
quarter = fi.read_mesh("quarter.geo")
model = fi.Model(
    lambda u, v: dot(grad(u), grad(v)) * dx,
    state=functionspace(quarter.mesh, ("P", 1)),
    bcs=[quarter.dirichlet(["left", "right", "top"], "x + x / (x**2 + y**2)")],
)
result = fi.adapt(model, goal=lambda u: fi.point_value(u.dx(0), [0, 1.1]), tolerance=2e-3)
error = 1 + 1 / 1.1**2 - result.goal
print(f"On the first mesh {result.meshes.goal[0]:.4f}, and on the last {result.goal:.4f}.")
print(f"The error is {error:.1e}, and was estimated as {result.estimate:.1e}.")
result.save("round-hole")
