"""Control -lap(u) + u^3 = f + q[0] + q[1] x on an L-shaped plate. The optimum is q = (1, 2)."""

from mpi4py import MPI  # isort: skip (the wheel of DOLFINx needs MPI loaded first)
from dolfinx.fem import functionspace
from ufl import SpatialCoordinate, as_vector, atan2, div, dot, grad, pi, sin

import fem_inverse as fi


def problem(domain, degree=1):
    """The data are made from an optimal state that is singular at the inner corner."""
    x, y = SpatialCoordinate(domain.mesh)
    angle = 3 * pi / 4 + atan2(-x - y, y - x)
    state = (1 - x**2) * (1 - y**2) * (x**2 + y**2) ** (1 / 3) * sin(2 * angle / 3)
    adjoint = 0.01 * sin(pi * x) * sin(pi * y)
    f = -div(grad(state)) + state**3 - 1 - 2 * x
    u_wanted = state + (2 * pi**2 + 3 * state**2) * adjoint
    q_wanted = as_vector([1 - 4 / pi**2, 2 - 2 / pi**2])
    dx = domain.dx(degree=2 * degree + 3)

    def residual(u, q, v):
        return (dot(grad(u), grad(v)) + (u**3 - f - q[0] - q[1] * x) * v) * dx

    def objective(u, q):
        return (u - u_wanted) ** 2 / 2 * dx, 0.01 / 2 * dot(q - q_wanted, q - q_wanted)

    def goal(u, q):
        return q[0]

    V = functionspace(domain.mesh, ("P", degree))
    model = fi.Model(residual, state=V, parameter=2, bcs=[domain.dirichlet("all", 0)], name="q")
    return model, objective, goal


if __name__ == "__main__":
    plate = fi.read_mesh("l_shape.geo")
    result = fi.adapt(*problem(plate), initial=[0, 0], tolerance=1e-3)
    folder = result.save("results/l-shape", force=True)
    if MPI.COMM_WORLD.rank == 0:
        print(f"Error {1 - result.goal:.2e}, estimated as {result.estimate:.2e}.")
        print(f"Report: {folder / 'report.html'}")
