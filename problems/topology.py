"""Where should a good conductor go, to carry heat out of a plate? It may fill 40 % of it."""

from dolfinx.fem import functionspace
from ufl import dot, dx, grad

import fem_inverse as fi


def heat_sink(plate, share=0.4):
    def residual(u, a, v):
        return (0.001 + 0.999 * a**5) * dot(grad(u), grad(v)) * dx - 0.01 * v * dx

    def objective(u, a):
        return 0.01 * u * dx + 1e-8 * dot(grad(a), grad(a)) * dx

    V, cooled = functionspace(plate.mesh, ("P", 1)), plate.dirichlet(["left", "top"], 0)
    model = fi.Model(residual, state=V, parameter=V, bcs=[cooled], name="a")
    return model, objective, [fi.Constraint(lambda u, a: a * dx, upper=share, name="volume")]


if __name__ == "__main__":
    model, objective, volume = heat_sink(fi.box([[0, 0], [1, 1]], 80))
    best = fi.minimize(model, objective, initial=0.4, lower=0, upper=1, constraints=volume)
    best.save("heat-sink", force=True)
    print(f"Converged: {best.converged}, with the volume {best.constraints.value[0]:.4f}")
