"""Plan an experiment, fit it on a mesh that is fine enough, and plan the next one."""

from dolfinx.fem import functionspace
from ufl import dot, dx, grad

import fem_inverse as fi

NOISE = 0.002


def plate(domain, degree=2):
    """Heated all over, cooled through its faces, and held cold along half of one edge."""
    return fi.Model(
        lambda u, m, v: (m.k * dot(grad(u), grad(v)) + (m.cooling * u - 1) * v) * dx,
        state=functionspace(domain.mesh, ("P", degree)),
        parameter={"k": 1, "cooling": 1},
        bcs=[domain.dirichlet("x < 1e-9 and y < 0.501", 0)],
    )


coarse, fine = (fi.box([[0, 0], [2, 1]], [2 * n, n], "triangle") for n in (4, 128))
guess, truth = {"k": 1.0, "cooling": 1.0}, {"k": 0.7, "cooling": 1.5}
four = {"criterion": "D", "budget": 4 / NOISE**2, "sensors": 4, "repeats": False}

first = fi.place_sensors(plate(coarse), guess, candidates="x > 0.1", **four).rounded.layout
print("Measure at", first.points.round(2).tolist())
data = fi.simulate(plate(fine), truth, points=first.points, noise=NOISE)

rough = fi.identify(plate(coarse), data, initial=guess, lower=0.01)
print(f"Coarse mesh:  k = {rough.parameter['k']:.3f} ± {rough.standard_errors['k']:.3f}")
fit = fi.adapt(plate(coarse), data, initial=guess, lower=0.01)
print(f"Adapted mesh: k = {fit.parameter['k']:.3f} ± {fit.standard_errors['k']:.3f}", end="")
print(f", and the mesh errs by {fit.mesh_errors[0]:.4f}")
fit.save("planned-fit")

then = fi.place_sensors(plate(fit.domain), prior=fit, candidates="x > 0.1", **four)
print("Next at", then.rounded.layout.points.round(2).tolist())
print(f"That will leave ± {then.rounded.standard_deviations[0]:.3f}")
