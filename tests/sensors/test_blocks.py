"""Candidates that own several rows or differ in price, against cvxpy and enumeration."""

import itertools
import warnings

import numpy as np
import pytest
from dolfinx import fem
from ufl import dot, dx, exp, grad, inner, sym, tr

import fem_inverse as fi

both = pytest.mark.parallel([1, 2])


def psi(criterion, M):
    return -np.linalg.slogdet(M)[1] if criterion == "D" else np.trace(np.linalg.inv(M))


def information(S, layout):
    return np.einsum("k,kri,krj->ij", layout.weights, S[layout.rows], S[layout.rows])


def by_cvxpy(S, criterion, prices, known, cost):
    import cvxpy as cp

    w, n = cp.Variable(len(S), nonneg=True), S.shape[2]
    M = known + cp.reshape((S.mT @ S).reshape(len(S), -1).T @ w, (n, n), order="C")
    value = -cp.log_det(M) if criterion == "D" else cp.matrix_frac(np.eye(n), M)
    rules = [] if cost else [prices @ w == 2]
    with warnings.catch_warnings(action="ignore"):
        return cp.Problem(cp.Minimize(value + cost * prices @ w), rules).solve(solver="CLARABEL")


@both
@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(k, marks=pytest.mark.long) for k in range(12, 60))]
)
def test_a_drawn_design_agrees_with_cvxpy(seed):
    random = np.random.default_rng(seed)
    count, depth, n = random.integers([6, 2, 2], [40, 9, 7])
    S = random.standard_normal((count, depth, n)) * random.lognormal(size=(count, 1, n))
    criterion, cost = "AD"[seed % 2], [0, 0.7][seed % 3 == 0]
    prices = random.uniform(0.5, 3, count) if seed % 4 > 1 else np.ones(count)
    known = np.diag(random.random(n)) * (seed % 5 == 0)
    design = fi.place_sensors(
        S,
        criterion=criterion,
        prior=known,
        prices=prices if seed % 4 > 1 else None,
        **({"cost": cost} if cost else {"budget": 2}),
    )
    least, support = by_cvxpy(S, criterion, prices, known, cost), design.support
    spent = prices[support.rows] @ support.weights
    assert design.converged and len(support) <= n * (n + 1) // 2
    assert design.objective == pytest.approx(least, abs=2e-5)
    reached = psi(criterion, known + information(S, support))
    assert reached + cost * spent == pytest.approx(design.objective, abs=1e-8)
    assert cost or spent == pytest.approx(2)


@both
@pytest.mark.parametrize("method", ["pdap", "gcg", "spinat", "path-following"])
def test_each_method_certifies_its_design(method):
    S = np.random.default_rng(1).standard_normal((30, 3, 4))
    best = fi.place_sensors(S, cost=1).objective
    design = fi.place_sensors(S, cost=1, method=method, prune=True, tolerance=1e-2)
    assert design.converged and -1e-9 <= design.objective - best <= design.gap + 1e-9


@both
@pytest.mark.parametrize(("criterion", "m"), [("A", 1), ("D", 2), ("A", 3)])
def test_rounding_finds_the_best_choice(criterion, m):
    S = np.random.default_rng(m).standard_normal((12, 5, 4))
    design = fi.place_sensors(S, criterion=criterion, budget=m, sensors=m, repeats=False)
    choices = map(list, itertools.combinations(range(12), m))
    least = min(psi(criterion, information(S, fi.Layout(rows=own))) for own in choices)
    assert design.rounded.criterion == pytest.approx(least)
    assert psi(criterion, information(S, design.rounded.layout)) == pytest.approx(least)


@both
def test_the_estimate_is_that_of_least_squares():
    random = np.random.default_rng(0)
    S = random.standard_normal((20, 6, 3))
    design = fi.place_sensors(S, budget=50)
    rows, roots = design.clusters.rows, np.sqrt(design.clusters.weights)[:, None]
    values = random.standard_normal((len(rows), 6))
    fit = np.linalg.lstsq((roots[..., None] * S[rows]).reshape(-1, 3), (roots * values).ravel())[0]
    assert design.estimate(values).parameter == pytest.approx(fit)
    assert design.monte_carlo(4000).coverage == pytest.approx(0.95, abs=0.015)
    with pytest.raises(fi.InputError, match="values"):
        design.estimate(values[:, 0])


def plates():
    square = fi.box([[0, 0], [2, 1]], [8, 4])
    V = fem.functionspace(square.mesh, ("P", 1, (2,)))

    def plate(load):
        def residual(u, q, v):
            strain = sym(grad(u))
            work = 2 * q[0] * inner(strain, grad(v)) + q[1] * tr(strain) * tr(grad(v))
            return (work - load[0] * v[0] - load[1] * v[1]) * dx

        return fi.Model(residual, state=V, parameter=2, bcs=[square.dirichlet("left", [0, 0])])

    return [plate(load) for load in ([1.0, 0.0], [0.0, 0.1], [0.01, 0.001])]


POINTS = np.array([[2.0, 1.0], [1.1, 0.3], [0.5, 0.9]])


@both
def test_a_sensor_reads_each_component_in_each_load_case():
    models, q = plates(), np.array([1.0, 2.0])
    table = fi.sensitivities(models, q, component="all")

    def read(q):
        each = [fi.sensitivities(m, q, component=c) for m in models for c in "xy"]
        return np.transpose([own.predict(fi.Layout(POINTS)) for own in each])

    slopes = np.dstack([(read(q + h) - read(q - h)) / 2e-5 for h in 1e-5 * np.eye(2)])
    assert table.of(fi.Layout(POINTS)) == pytest.approx(slopes, abs=1e-7)
    design = fi.place_sensors(table, budget=1e4, sensors=2)
    values = table.predict(design.rounded.layout, [1.2, 1.7])
    assert design.estimate(values, method="identify").parameter == pytest.approx([1.2, 1.7])


def test_a_sensor_reads_the_whole_of_a_named_field():
    square = fi.box([[0, 0], [1, 1]], 2)
    V, W = (fem.functionspace(square.mesh, own) for own in (("P", 1), ("P", 1, (2,))))
    model = fi.Model(
        lambda s, q, w: (dot(s.u - q, w.u) + s.p * w.p) * dx, state={"p": V, "u": W}, parameter=2
    )
    table = fi.sensitivities(model, [1, 2], components="u")
    assert table.of(fi.Layout([[0.3, 0.4]]))[0] == pytest.approx(np.eye(2))
    with pytest.raises(fi.InputError, match="Give only components"):
        fi.sensitivities(model, [1, 2], components="u", component="p")


@both
def test_load_cases_are_chosen(tmp_path):
    models, given = plates(), {"candidates": POINTS, "component": "all"}
    design = fi.place_sensors(models, [1, 2], **given, among="cases", budget=1, sensors=1)
    S = np.array([fi.sensitivities(m, [1, 2], **given).of(fi.Layout(POINTS)) for m in models])
    each = [psi("A", own.T @ own) for own in S.reshape(3, -1, 2)]
    assert design.chosen == [f"load case {np.argmin(each)}"]
    assert design.rounded.criterion == pytest.approx(min(each))
    design.save(design.comm.bcast(tmp_path) / "out")


@both
def test_the_times_of_a_decay_are_those_of_the_closed_form():
    """For a exp(-k t) the D-optimal times are 0 and 1 / k."""
    V = fem.functionspace(fi.box([[0], [1]], 4).mesh, ("P", 1))
    model = fi.Model(
        lambda u, q, v: (fi.dt(u) + q["k"] * u) * v * dx,
        state=V,
        parameter={"a": 1, "k": 1},
        times=np.linspace(0, 2, 41),
        initial_state="a",
    )
    keywords = {"candidates": [[0.5]], "times": np.arange(21) / 10, "among": "times"}
    design = fi.place_sensors(model, {"a": 3, "k": 2}, **keywords, criterion="D", budget=2)
    assert design.chosen == ["t = 0", "t = 0.5"]
    assert design.clusters.weights == pytest.approx([1, 1])


@both
def test_the_design_for_the_aquifer_of_dalem():
    from ufl import SpatialCoordinate

    line = fi.box([[0.1], [1e5]], 120, spacing="geometric")
    r, V = SpatialCoordinate(line.mesh)[0], fem.functionspace(line.mesh, ("P", 2))

    def residual(u, q, v):
        T, S, c = map(exp, q)
        flow = (S * fi.dt(u) * v + T * dot(grad(u), grad(v)) + u * v / c) * r * dx
        return flow - 761 / (2 * np.pi) * v * line.ds("left")

    times = np.r_[0, 0.00125 / 2.0 ** np.arange(5, 0, -1), np.arange(1, 273) * 0.00125]
    model = fi.Model(residual, state=V, parameter=3, bcs=[line.dirichlet("right", 0)], times=times)
    places, when = np.arange(10, 501, 10.0)[:, None], np.arange(1, 18) * 0.02
    table = fi.sensitivities(model, np.log([1677, 1.762e-3, 331]), candidates=places, times=when)
    design = fi.place_sensors(table, criterion="D", budget=1)
    assert design.clusters.points.ravel() == pytest.approx([10, 170])
    assert design.clusters.weights == pytest.approx([0.540, 0.460], abs=1e-3)
    assert design.objective == pytest.approx(14.012, abs=0.005)
    assert fi.place_sensors(table, budget=1).objective == pytest.approx(2706, rel=2e-3)


@both
@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"prices": [1, 2]}, "prices"),
        ({"prices": [1, 0, 1]}, "positive"),
        ({"prices": "x"}, "no places"),
        ({"sensors": 4, "repeats": False}, "3 candidates"),
        ({"times": [1]}, "for a Model"),
    ],
)
def test_what_cannot_be_is_refused(keywords, words):
    with pytest.raises(fi.InputError, match=words):
        fi.place_sensors(np.random.default_rng(0).random((3, 2, 2)), budget=1, **keywords)
