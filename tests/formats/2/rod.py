from dolfinx.fem import functionspace
from ufl import dx

import fem_inverse as fi


def heating(line):
    def residual(u, q, v):
        return (u.dx(0) * v.dx(0) - q.f * v) * dx

    V, ends = functionspace(line.mesh, ("P", 1)), [line.dirichlet("all", "ends")]
    model = fi.Model(residual, state=V, parameter={"f": V, "ends": 1}, bcs=ends)
    limit = fi.Constraint(lambda u: u * dx, equal=1, name="mean")
    return model, lambda u, q: (q.f**2 * dx, 100 * q.ends**2), [limit]
