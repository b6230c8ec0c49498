"""The default `identify` on a seeded family of problems: it converges, or gives a true reason."""

import numpy as np
import pytest
from dolfinx import fem
from scipy.optimize import lsq_linear
from ufl import dot, dx, grad

import fem_inverse as fi
from fem_inverse.petsc.algebra import dense

TRUTHS = "1 + X", "1 + 0.5*sin(5*X)", "1 + 2*exp(-20*(X - 0.4)^2)", "1 + (X > 0.45)"


def drawn(seed):
    random = np.random.default_rng(seed)
    dim = random.choice([1, 1, 2, 2, 3])
    length, size = random.choice([1, 1e-3, 1e3]), random.choice([1, 1e-4, 1e6])
    domain = fi.box([[0] * dim, [length] * dim], [40, 10, 4][dim - 1])
    held = random.choice(["left", "all"])
    options = {"degree": int(random.choice([1, 2])), "parameter_degree": int(random.random() < 0.8)}
    model = fi.diffusion(domain, source=size / length**2, values={held: 0}, **options)
    truth = f"{size} * ({random.choice(TRUTHS).replace('X', f'x/{length}')})"
    points = length * random.random((random.choice([5, 30, 400]), dim))
    signal = abs(fi.simulate(model, truth, points=points).values).max()
    noise = signal * 10.0 ** random.integers(-6, 0)
    limits = [{}, {"lower": 0.2, "upper": 10}, {"lower": 1.1, "upper": 1.6}][random.integers(3)]
    settings = {name: size * value for name, value in {"initial": 1.3, **limits}.items()}
    return model, fi.simulate(model, truth, points=points, noise=noise, seed=seed), settings


@pytest.mark.parametrize(
    "seed", [pytest.param(n, marks=[pytest.mark.long] * (n >= 12)) for n in range(200)]
)
def test_a_drawn_problem(seed):
    model, data, settings = drawn(seed)
    result = fi.identify(model, data, **settings)
    ratio = result.rms_residual / data.noise[0, 0]
    if not result.converged:  # only bounds that shut out the truth can explain it
        assert settings.get("upper", np.inf) < 2 * settings["initial"], result.reason
        assert "no weight meets" in result.reason and "bounds" in result.reason and ratio > 1.05
        return
    collapsed = result.parameter.x.array.min() < 2e-6 * settings["initial"]  # fitting few points
    assert len(result.warnings) == collapsed
    if "smoothest" in result.reason:
        assert ratio < 1
    elif "within chance" in result.reason:
        assert 1 < ratio < 1 + 5 / np.sqrt(2 * len(data.points))
    else:
        assert ratio == pytest.approx(1, abs=1.1e-3)


@pytest.mark.parametrize("seed", [1, 12, 59])
def test_precise_data_take_few_steps_to_their_weight(seed):
    """Their misfit is a thousandth of J, which a rough minimum must still resolve."""
    model, data, settings = drawn(seed)
    assert fi.identify(model, data, **settings).details["factorizations"] <= 18


@pytest.mark.parametrize("weight", [1e-6, 2e-7, 1e-8])
def test_many_active_bounds_against_scipy(weight):
    square = fi.box([[0, 0], [1, 1]], 14)
    V, bcs = fem.functionspace(square.mesh, ("P", 1)), [square.dirichlet("all", 0)]
    model = fi.Model(
        lambda u, q, v: (dot(grad(u), grad(v)) - q * v) * dx, state=V, parameter=V, bcs=bcs
    )
    target = model.field("sin(2*pi*x) * sin(2*pi*y)")
    options = {"regularization": "l2", "weight": weight, "reference": 0}
    limits = {"lower": "50*(x - 1)", "upper": "50*x"}
    result = fi.identify(model, target, initial=0, **limits, **options)

    zero = fi.InverseProblem(model, target, **options).at(model.vector(0))
    root = np.linalg.cholesky(dense(zero.hessian, zero.m)).T
    load = -np.linalg.solve(root.T, zero.derivative.array_r)
    least = lsq_linear(
        root, load, [model.vector(x).array_r for x in limits.values()], "bvls", 1e-15
    )
    assert result.converged
    assert result.objective == pytest.approx(zero.value + least.cost - load @ load / 2, rel=1e-8)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("cell", "weight"),
    [
        ("triangle", 1e-6),
        pytest.param("quadrilateral", None, marks=pytest.mark.long),
        pytest.param("triangle", None, marks=pytest.mark.long),
        pytest.param("triangle", 1e-7, marks=pytest.mark.long),
    ],
)
def test_total_variation_of_a_cellwise_parameter(cell, weight):
    def plate(cells):
        domain = fi.box([[0, 0], [1, 1]], cells, cell)
        return fi.diffusion(domain, source=10, values={"all": 0}, parameter_degree=0, degree=2)

    points, disc = np.random.default_rng(0).random((500, 2)), "1 + 2*((x-0.3)^2 + (y-0.6)^2 < 0.03)"
    data = fi.simulate(plate(48), disc, points=points, noise=2e-3)
    result = fi.identify(plate(24), data, initial=1.0, regularization="tv", weight=weight)
    assert result.converged, result.reason
    # A tenth of a sound weight leaves several local minima, and in some of them a cell collapses.
    collapsed = weight == 1e-7 and result.comm.allreduce(
        int((result.parameter.x.array < 2e-6).any())
    )
    assert ["fallen to a millionth" in text for text in result.warnings] == [True] * bool(collapsed)
    assert result.rms_residual < 1.1 * 2e-3
