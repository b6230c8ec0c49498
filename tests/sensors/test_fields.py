"""Designs for a field, against the posterior after a simulated experiment."""

import numpy as np
import pytest
from dolfinx import fem
from mpi4py import MPI
from ufl import dot, dx, exp, grad

import fem_inverse as fi

both = pytest.mark.parallel([1, 2])
NOISE, PRIOR, CORNER = 0.005, fi.matern(0.0, 0.1, 0.4), "x > 0.5 and y > 0.5"
TRUTH = "0.1 * sin(5 * x) * cos(4 * y)"


def plate(n=16):
    square = fi.box([[0, 0], [1, 1]], n)
    V = fem.functionspace(square.mesh, ("P", 1))

    def residual(u, m, v):
        return (exp(m) * dot(grad(u), grad(v)) - 10 * v) * dx

    return fi.Model(residual, state=V, parameter=V, bcs=[square.dirichlet("all", 0)])


def posterior_after(model, points, counts=1, truth=TRUTH):
    values = fi.sensitivities(plate(25), truth, modes=[1]).predict(fi.Layout(points))
    noise = NOISE / np.sqrt(counts) + 0 * values
    values = values + noise * np.random.default_rng(0).standard_normal(len(values))
    return fi.posterior(fi.identify(model, fi.PointData(points, values, noise=noise), prior=PRIOR))


def mean_square(std):
    """By the nodes' shares of the unit square."""
    square = std.copy()
    square.x.array[:] **= 2
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(square * dx)))


@both
def test_a_design_predicts_the_variance_of_the_field(tmp_path):
    model = plate()
    design = fi.place_sensors(model, prior=PRIOR, budget=9 / NOISE**2, sensors=9)
    after = posterior_after(model, design.rounded.layout.points, design.rounded.counts)
    assert design.variance == pytest.approx(mean_square(after.std), rel=0.1)
    assert design.variance == pytest.approx(mean_square(design.std))
    assert design.prior_variance == pytest.approx(0.01, rel=0.05)
    grid = design.compared
    assert len(grid.layout) == 9 and design.variance < grid.variance
    other = posterior_after(model, grid.layout.points)
    assert grid.variance == pytest.approx(mean_square(other.std), rel=0.1)
    design.save(out := design.comm.bcast(tmp_path) / "out")
    assert fi.read_result(out).summary()["variance"] == pytest.approx(design.variance)


@both
def test_a_design_predicts_the_variance_of_a_mean_and_goes_on_from_a_posterior():
    model = plate()
    keywords = {"goal": CORNER, "budget": 4 / NOISE**2, "sensors": 4, "repeats": False}
    design = fi.place_sensors(model, prior=PRIOR, **keywords)
    first = design.rounded.layout.points
    after = posterior_after(model, first)
    assert design.variance == pytest.approx(after.interval(CORNER).std ** 2, rel=0.1)
    assert design.variance < design.compared.variance < design.prior_variance

    there = fi.place_sensors(model, after.identification.parameter, prior=PRIOR, **keywords)
    exact = there.evaluate(first).variance
    assert exact == pytest.approx(after.interval(CORNER).std ** 2, rel=1e-3)

    second = fi.place_sensors(model, prior=after, **keywords)
    assert second.prior_variance == pytest.approx(after.interval(CORNER).std ** 2, rel=1e-3)
    last = posterior_after(model, np.vstack([first, second.rounded.layout.points]))
    assert second.variance == pytest.approx(last.interval(CORNER).std ** 2, rel=0.1)


@both
def test_a_case_designs_for_a_field(tmp_path):
    if MPI.COMM_WORLD.rank == 0:
        (tmp_path / "case.toml").write_text(
            """task = "sensors"
model.name = "log-diffusion"
mesh.cells = [8, 8]
prior = { mean = 0, std = 0.1, length = 0.4 }
design = { budget = 3e4, sensors = 3, goal = "x < 0.3", prices = "1 + y", repeats = false }
"""
        )
    found = fi.run(MPI.COMM_WORLD.bcast(tmp_path) / "case.toml")
    keywords = {"budget": 3e4, "sensors": 3, "goal": "x < 0.3", "prices": "1 + y", "repeats": False}
    same = fi.place_sensors(found.sensitivities.model, prior=PRIOR, **keywords)
    assert found.variance == pytest.approx(same.variance) and found.variance < found.prior_variance
    layout = found.rounded.layout
    assert layout.weights @ (1 + layout.points[:, 1]) == pytest.approx(3e4)


@both
def test_a_number_beside_a_field_keeps_its_deviation():
    square = fi.box([[0, 0], [1, 1]], 6)
    V = fem.functionspace(square.mesh, ("P", 1))
    model = fi.Model(
        lambda u, m, v: (dot(grad(u), grad(v)) - (m.f + m.c) * v) * dx,
        state=V,
        parameter={"f": V, "c": 1},
        bcs=[square.dirichlet("all", 0)],
    )
    prior = {"f": PRIOR, "c": fi.gaussian(1.0, 0.5)}
    design = fi.place_sensors(model, prior=prior, budget=2 / NOISE**2, sensors=2, repeats=False)
    data = fi.PointData(design.rounded.layout.points, [0.05, 0.05], noise=NOISE)
    after = fi.posterior(fi.identify(model, data, prior=prior))
    assert design.std["c"] == pytest.approx(after.std["c"], rel=1e-3)
