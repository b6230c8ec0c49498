"""Error bars from case files, for solids and waves, and on a published benchmark."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dolfinx import fem
from mpi4py import MPI
from ufl import dot, dx, grad

import fem_inverse as fi
from fem_inverse.cases.running import CHECKPOINT
from fem_inverse.fem.spaces import cell_centres
from fem_inverse.petsc.algebra import dense, gather
from fem_inverse.uncertainty import chains, hamiltonian

both = pytest.mark.parallel([1, 2])
long = pytest.mark.long
DATA = Path(os.environ.get("FEM_INVERSE_DATA", "none")).absolute()
measured = pytest.mark.skipif(not (DATA / "bayes-benchmark").exists(), reason="needs the data")
CASE = """
model = { name = "diffusion", source = 10 }
mesh = { box = [[0, 0], [1, 1]], cells = [8, 8] }
boundary.all.value = 0
data = { truth = "1 + x", points = [6, 6], noise = 0.003, refine = 0 }
parameter.transform = "log"
prior = { mean = 1.5, std = 0.5, length = 0.6 }
posterior.means.left = "x < 0.5"
"""


@pytest.fixture
def folder(tmp_path):
    if MPI.COMM_WORLD.rank == 0:
        (tmp_path / "case.toml").write_text(CASE)
    return MPI.COMM_WORLD.bcast(tmp_path)


@both
def test_a_case_saves_its_bands(folder):
    found = fi.run(folder / "case.toml", out=folder / "out")
    stored = fi.read_result(folder / "out")
    table = stored.tables["parameter"]
    assert [*table] == ["x", "y", "value", "std", "lower", "upper"] and not stored.warnings
    assert table.upper.to_numpy() == pytest.approx(table.value * np.exp(1.96 * table["std"]), 1e-4)
    assert stored.means["left"] == pytest.approx(found.interval("x < 0.5")._asdict())
    assert stored.means["left"]["lower"] < 1.25 < stored.means["left"]["upper"]
    assert {"std.png", "section.png", "eigenvalues.png"} <= {*stored.files}
    assert fi.run(folder / "out" / "case.toml").evidence == pytest.approx(stored.evidence)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"regularization.weight": 1e-6}, "takes the place of regularization.weight"),
        ({"posterior.means.left": "inclusion"}, "region"),
        ({"parameter.space": "constant", "data.truth": 1}, "prior.length is for a field"),
        ({"prior": {"mean": 1, "std": 1}}, "needs prior.length"),
        ({"prior.std": 0}, 'a positive number or "evidence"'),
    ],
)
def test_a_case_is_refused_by_its_key(folder, changes, words):
    with pytest.raises(fi.InputError, match=words):
        fi.run(folder / "case.toml", changes)


@both
def test_the_chains_of_a_case_go_on_after_a_signal(folder, monkeypatch):
    for module in chains, hamiltonian:
        monkeypatch.setattr(module, "WARM_UP", 10)
    changes = {"posterior.method": "mcmc", "posterior.samples": 40, "posterior.chains": 2}
    straight, save, rounds = fi.run(folder / "case.toml", changes), chains.Chains._contents, []
    with monkeypatch.context() as patch:
        patch.setattr(chains.Chains, "_contents", lambda self: rounds.append(1) or save(self))
        patch.setattr(chains.interrupts, "requested", lambda _: bool(rounds))
        stopped = fi.run(folder / "case.toml", changes, out=folder / "out")
    assert not stopped.converged and (folder / "out" / CHECKPOINT).exists()
    resumed = fi.run(folder / "case.toml", changes, out=folder / "out", resume=True)
    assert resumed.converged and resumed.means["left"] == pytest.approx(straight.means["left"])
    changes["posterior.samples"] = 60
    longer = fi.run(folder / "case.toml", changes, out=folder / "out", resume=True)
    assert longer.summary()["posterior"]["samples"] == 60


def against_dense(models, data, prior, **keywords):
    """The deviations, and those of the inverse Gauss-Newton matrix."""
    result = fi.identify(models, data, prior=prior, transform="log", **keywords)
    problem, m = result._solved
    inverse = np.linalg.inv(dense(problem.at(m).gauss_newton, m))
    found = fi.posterior(result)
    std = gather(problem.model.vector(found.std))
    return found, std, np.sqrt(inverse.diagonal() * problem.experiments.variance)


@both
def test_a_field_of_a_solid_with_a_reaction_and_a_rigid_motion():
    grips = {"left": [0, 0], "right": [0.002, 0]}
    law = {"unknowns": ["young"], "poisson": 0.3, "plane": "stress", "displacements": grips}
    model, truth = fi.elasticity(fi.box([[0, 0], [2, 1]], [8, 4]), **law), "2e11 * (1 + x * y / 4)"
    points = np.random.default_rng(0).random((200, 2)) * [2, 1]
    field = fi.simulate(model, truth, points=points, noise=2e-6)
    field.rigid_motion = True
    data = [field, fi.Reaction.simulate(model, truth, "right", "x", noise=1e6)]
    found, std, expected = against_dense(model, data, fi.matern(1e11, 1, 1))
    assert std == pytest.approx(expected, rel=0.01) and not found.warnings
    assert found.interval("all").lower < 2.25e11 < found.interval("all").upper


@both
def test_the_two_moduli_of_a_wave():
    domain = fi.box([[0, 0], [0.04, 0.04]], 5, "quadrilateral")
    law = {"plane": "antiplane", "frequency": 40, "density": 1000}
    model = fi.harmonic_elasticity(domain, displacements={"left": 1e-5}, **law)
    points = np.random.default_rng(0).random((300, 2)) * 0.04
    data = fi.simulate(model, {"storage": "2500 + 1e4 * x", "loss": 300}, points=points, noise=1e-7)
    prior = {"storage": fi.matern(2500, 0.3, 0.03), "loss": fi.matern(250, 0.5, 0.03)}
    found, std, expected = against_dense(model, data, prior)
    assert found.summary()["posterior"]["route"] == "sparse"
    assert std == pytest.approx(expected, rel=1e-5)
    assert found.interval("all", of="storage").value == pytest.approx(2700, rel=0.01)


@measured
@long
@both
def test_the_pixel_image(folder):
    fi.run(DATA.parent / "cases" / "posterior-pixels.toml", out=folder / "out")
    stored = fi.read_result(folder / "out")
    assert stored.objective == pytest.approx(2.524633e-5, rel=1e-6)
    assert stored.regularization_weight == pytest.approx(6.1035e-9, rel=1e-5)
    assert stored.evidence == pytest.approx(31032.6, abs=0.05)
    assert np.take(stored.eigenvalues, [0, 1, 9]) == pytest.approx(
        [3.8846e7, 1.7762e6, 55813], 1e-3
    )
    std = stored.tables["parameter"]["std"].quantile([0, 0.5, 1]).to_numpy()
    assert std == pytest.approx([0.04658, 0.08358, 0.2452], rel=1e-3)
    means = [stored.means[name][key] for key in ("value", "std") for name in ("stiff", "soft")]
    assert means == pytest.approx([2.5347, 0.37747, 0.02462, 0.007118], rel=1e-3)


def benchmark(comm=MPI.COMM_WORLD):
    """That of Aristoff and Bangerth (2023): a coefficient for each of 64 squares."""
    mesh = fi.box([[0, 0], [1, 1]], 32, "quadrilateral", comm=comm).mesh
    square = (8 * cell_centres(mesh)).astype(int) @ [1, 8]
    domain = fi.Domain.from_mesh(
        mesh, regions={f"k{k}": np.flatnonzero(square == k) for k in range(64)}
    )
    V, held = fem.functionspace(mesh, ("P", 1)), [domain.dirichlet("all", 0)]

    def residual(u, a, v):
        return (a * dot(grad(u), grad(v)) - 10 * v) * dx(degree=2)

    return fi.Model(residual, state=V, parameter=domain.region_space(), bcs=held)


def table(name):
    return pd.read_csv(DATA / "bayes-benchmark" / f"{name}.csv")


@measured
@both
def test_the_outputs_of_the_benchmark():
    model, inputs, outputs = benchmark(), table("test_inputs"), table("test_outputs")
    for name in inputs.columns[1:]:
        values = fi.simulate(model, inputs[name].tolist(), points=outputs[["x", "y"]]).values
        assert values[:, 0] == pytest.approx(outputs[name].to_numpy(), abs=1e-10)


@measured
@long
@pytest.mark.timeout(1500)
def test_the_means_of_the_benchmark():
    data = fi.read_points(DATA / "bayes-benchmark" / "measurements.csv", noise=0.05)
    prior, published = fi.gaussian(np.exp(4), 2), table("posterior_means")
    result = fi.identify(benchmark(), data, initial=1.0, transform="log", prior=prior)
    found, sure = (
        fi.posterior(result, method="mcmc"),
        (published.two_sigma < 2e-4 * published["mean"]).to_numpy(),
    )
    errors = abs(found.draws.mean(axis=(0, 1)) / published["mean"] - 1)[sure]
    price = found.gradients / np.median(found.ess[sure])
    print(errors.max(), price, found.gradients, found.timings, found.r_hat.max(), found.warnings)
    assert sure.sum() == 26 and errors.max() < 0.05 and price <= 200
