"""The Laplace approximation, against dense algebra on plain DOLFINx matrices."""

from math import gamma, pi

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, geometry
from mpi4py import MPI
from ufl import dot, dx, grad

import fem_inverse as fi
from fem_inverse.linalg import inverse_entries
from fem_inverse.petsc import algebra
from fem_inverse.uncertainty import laplace

both = pytest.mark.parallel([1, 2])
long = pytest.mark.long
STD, LENGTH, NOISE, LOAD = 0.4, 0.5, 0.004, (10.0, 2.0)
POINTS = np.random.default_rng(1).uniform(0.05, 0.95, (60, 2))
TRUTH = "1 + x * y + 0.5 * sin(5 * x)"


def plate(comm=MPI.COMM_WORLD, cells=8, **keywords):
    """Two load cases with one matrix, whose loads share a factor."""
    domain = fi.box([[0, 0], [1, 1]], cells, "quadrilateral", comm=comm)
    Q, x = fem.functionspace(domain.mesh, ("P", 1)), ufl.SpatialCoordinate(domain.mesh)
    tilt = fem.Constant(domain.mesh, 0.0)

    def residual(u, m, v):
        return (m.a * dot(grad(u), grad(v)) - m.f * (1 + tilt * x[0]) * v) * dx(degree=3)

    held = [domain.dirichlet("all", 0)]
    model = fi.Model(residual, state=Q, parameter={"a": Q, "f": 1}, bcs=held, **keywords)
    return model.load_cases({tilt: [0.0, -3.0]})


def measured(models):
    truth, sets = {"a": TRUTH, "f": 11.0}, (POINTS, POINTS[:25])
    pairs = enumerate(zip(models, sets, strict=True))
    return [
        fi.simulate(own, truth, points=x, noise=NOISE * (1 + k), seed=k) for k, (own, x) in pairs
    ]


def by_place(function):
    """The values of all ranks, sorted by x and y."""
    space = function.function_space
    owned = space.dofmap.index_map.size_local
    rows = np.c_[space.tabulate_dof_coordinates()[:owned, :2], function.x.array[:owned]]
    rows = np.vstack(space.mesh.comm.allgather(rows))
    return rows[np.lexsort(rows[:, 1::-1].round(9).T), 2]


class Dense:
    """The same posterior by NumPy, with the Jacobian by central differences."""

    def __init__(self, result, data, load_std):
        mesh = fi.box([[0, 0], [1, 1]], 8, "quadrilateral", comm=MPI.COMM_SELF).mesh
        Q, x = fem.functionspace(mesh, ("P", 1)), ufl.SpatialCoordinate(mesh)
        u, v, a = ufl.TrialFunction(Q), ufl.TestFunction(Q), fem.Function(Q)
        nodes = Q.tabulate_dof_coordinates()[:, :2]
        order = np.lexsort(nodes[:, ::-1].round(9).T)
        inner = (abs(nodes - 0.5) < 0.49).all(axis=1)

        def matrix(form):
            return fem.assemble_matrix(fem.form(form)).to_dense()

        K, M = fem.form(a * dot(grad(u), grad(v)) * dx(degree=3)), matrix(u * v * dx)
        ones, slope = (fem.assemble_vector(fem.form(g * v * dx)).array for g in (1, x[0]))
        places, tree = np.pad(POINTS, ((0, 0), (0, 1))), geometry.bb_tree(mesh, 2)
        near = geometry.compute_collisions_points(tree, places)
        cells = geometry.compute_colliding_cells(mesh, near, places)
        at = np.zeros((len(POINTS), len(nodes)))
        for column, a.x.array[:] in zip(at.T, np.eye(len(nodes)), strict=True):
            column[:] = a.eval(places, cells.array[cells.offsets[:-1]])[:, 0]

        def values(m):
            a.x.array[order] = np.exp(m[:-1])
            stiffness = fem.assemble_matrix(K).to_dense()[inner][:, inner]
            loads = m[-1] * np.c_[ones, ones - 3 * slope][inner]
            both = at[:, inner] @ np.linalg.solve(stiffness, loads)
            return np.r_[both[:, 0], both[:25, 1]]

        kappa = 8**0.5 / LENGTH
        scale = (gamma(1) / (4 * pi * kappa**2 * STD**2)) ** 0.5
        A = (
            matrix(dot(grad(u), grad(v)) * dx)
            + kappa**2 * M
            + kappa / 1.42 * matrix(u * v * ufl.ds)
        )
        inverse = np.linalg.inv(scale * A)
        self.C = scipy.linalg.block_diag((inverse @ M @ inverse)[order][:, order], load_std**2)
        self.m = m = np.r_[np.log(by_place(result.parameter["a"])), result.parameter["f"]]
        W = np.concatenate([each.noise.ravel() for each in data]) ** -2.0
        G = np.array([values(m + h) - values(m - h) for h in 1e-5 * np.eye(len(m))]).T / 2e-5
        residual = values(m) - np.concatenate([each.values.ravel() for each in data])
        offset, self.H = m - np.r_[np.zeros(len(nodes)), LOAD[0]], G.T * W @ G
        precision = np.linalg.inv(self.C)
        self.P = np.linalg.inv(self.H + precision)
        self.step = self.P @ (G.T @ (W * residual) + precision @ offset)
        self.potential = (residual @ (W * residual) + offset @ precision @ offset) / 2
        volume = np.linalg.slogdet(self.P)[1] - np.linalg.slogdet(self.C)[1]
        self.evidence = (volume + np.log(W / 2 / pi).sum()) / 2 - self.potential
        self.integral = np.r_[ones[order] * np.exp(m[:-1]), 0.0]
        self.first_value = G[0]


def fitted(models, with_load=True):
    prior = {"a": fi.matern(1.0, STD, LENGTH)} | ({"f": fi.gaussian(*LOAD)} if with_load else {})
    data = measured(models)
    return fi.identify(models, data, initial={"f": 9}, transform={"a": "log"}, prior=prior), data


def choose(monkeypatch, route):
    if route != "few values":
        monkeypatch.setattr(laplace, "_FEW", 0)
    if route == "lanczos":
        monkeypatch.setattr(laplace, "suits_a_saddle", lambda _: False)


@both
@pytest.mark.parametrize("entries", [True, False])
@pytest.mark.parametrize("route", ["few values", "sparse", "lanczos"])
def test_each_route_is_dense_algebra(monkeypatch, route, entries):
    choose(monkeypatch, route)
    if not entries:
        monkeypatch.setattr(inverse_entries, "_routine", lambda: None)
    result, data = fitted(plate())
    found, dense = fi.posterior(result), Dense(result, data, LOAD[1])
    assert found.summary()["posterior"]["route"] == route and not found.warnings
    assert abs(dense.step).max() < 1e-4
    assert result.objective == pytest.approx(dense.potential * result.regularization_weight["a"])
    std = np.sqrt(dense.P.diagonal())
    assert np.r_[by_place(found.std["a"]), found.std["f"]] == pytest.approx(std, rel=1e-4)
    assert result.standard_errors["f"] == pytest.approx(std[-1], rel=1e-3)
    assert by_place(found.upper["a"]) == pytest.approx(np.exp(dense.m + 1.96 * std)[:-1], rel=1e-4)
    assert found.evidence == pytest.approx(dense.evidence, abs=1e-3)
    values = np.sort(np.linalg.eigvals(dense.C @ dense.H).real)[::-1]
    assert found.eigenvalues[:10] == pytest.approx(values[:10], rel=1e-3)
    whole, variance = found.interval(lambda m: m.a * dx), dense.integral @ dense.P @ dense.integral
    assert whole == pytest.approx(found.interval("all")) and whole.std**2 == pytest.approx(
        variance, rel=1e-4
    )
    draws = np.array([np.r_[np.log(by_place(m["a"])), m["f"]] for m in found.sample(96)]) - dense.m
    distances = np.einsum("ki,ij,kj->k", draws, np.linalg.inv(dense.P), draws)
    assert distances.mean() == pytest.approx(len(std), rel=0.05)


@both
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_number_without_a_prior_beside_a_field(monkeypatch, solver):
    monkeypatch.setattr(laplace, "_FEW", 0)
    result, data = fitted(plate(solver=solver), with_load=False)
    found, std = fi.posterior(result), np.sqrt(Dense(result, data, 1e4).P.diagonal())
    assert (
        found.summary()["posterior"]["route"]
        == {"direct": "sparse", "iterative": "lanczos"}[solver]
    )
    assert np.r_[by_place(found.std["a"]), found.std["f"]] == pytest.approx(std, rel=1e-3)
    assert result.standard_errors["f"] == pytest.approx(std[-1], rel=1e-2)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("route", ["few values", "sparse", "lanczos"])
def test_samples_do_not_depend_on_the_ranks(monkeypatch, route):
    choose(monkeypatch, route)
    shared, alone = (
        by_place(fi.posterior(fitted(plate(comm))[0]).sample(2, seed=3)[1]["a"])
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert shared == pytest.approx(alone, rel=1e-5)


def test_deviations_from_samples_say_how_good_they_are(monkeypatch):
    result = fitted(plate())[0]
    exact = by_place(fi.posterior(result).std["a"])
    monkeypatch.setitem(laplace._EXACT, True, 0)
    found = fi.posterior(result)
    assert "off by about 2 %" in found.warnings[0]
    assert np.std(by_place(found.std["a"]) / exact) < 0.03


def square(cells=8, **keywords):
    domain = fi.box([[0, 0], [1, 1]], cells, "quadrilateral")
    return fi.diffusion(domain, source=10, values={"all": 0}, **keywords)


@both
def test_a_regulariser_gives_intervals_only_and_a_warning():
    model = square()
    data = fi.simulate(model, TRUTH, points=POINTS, noise=NOISE)
    result = fi.identify(model, data, initial=1.0, weight=1e-5)
    found = fi.posterior(result)
    assert "no prior" in found.warnings[0] and found.evidence is None
    problem = fi.InverseProblem(model, data, weight=1e-5)
    point = problem.at(problem.vector(result.parameter))
    H = algebra.dense(point.gauss_newton, point.m)
    g = algebra.gather(problem.metric(problem.vector(1.0)))
    variance = NOISE**2 / len(POINTS) * g @ np.linalg.solve(H, g)
    assert found.interval(lambda a: a * dx).std == pytest.approx(variance**0.5, rel=1e-4)
    for ask in (
        lambda: found.std,
        lambda: found.sample(1),
        lambda: fi.posterior(result, method="mcmc"),
    ):
        with pytest.raises(fi.InputError, match="prior"):
            ask()


def test_a_goal_of_the_state_has_the_spread_of_its_samples():
    model = square()
    data = fi.simulate(model, TRUTH, points=POINTS[:10], noise=NOISE)
    found = fi.posterior(fi.identify(model, data, transform="log", prior=fi.matern(1.3, 0.1, 0.5)))
    states = [model.solve(a).x.array.sum() / 64 for a in found.sample(400)]
    mean = found.interval(lambda u, a: u * dx)
    assert (mean.value, mean.std) == pytest.approx((np.mean(states), np.std(states)), rel=0.1)


@both
def test_doubtful_bands_get_warnings_and_bad_input_its_cure():
    model, prior = square(), fi.matern(1.0, STD, LENGTH)
    data = fi.simulate(model, TRUTH, points=POINTS, noise=NOISE)
    bounded = fi.posterior(fi.identify(model, data, prior=prior, upper=1.5))
    assert any("A bound is active" in sentence for sentence in bounded.warnings)
    exact = fi.PointData(data.points, data.values, noise=NOISE / 50)
    tight = fi.identify(model, exact, prior=fi.matern(1.0, 0.01, LENGTH))
    assert "times their stated noise" in fi.posterior(tight).warnings[0]
    field = fi.simulate(model, TRUTH)
    for words, given, keywords in [
        ("either the prior, or regularization", data, {"regularization": "h1"}),
        ("either the prior, or weight", data, {"weight": 1e-3}),
        ('noise = "evidence"', fi.PointData(data.points, data.values), {}),
        ("as PointData", field, {}),
        ("Use 'ols'", field, {"objective": "mols"}),
        ("is a field", data, {"prior": fi.gaussian(1, 1)}),
        (
            "prior's mean of a must be positive",
            data,
            {"prior": fi.matern(0, 1, 1), "transform": "log"},
        ),
        ("must come from", data, {"prior": "matern"}),
    ]:
        with pytest.raises(fi.InputError, match=words):
            fi.identify(model, given, **{"prior": prior} | keywords)
    with pytest.raises(fi.InputError, match="continuous Lagrange"):
        fi.identify(square(parameter_degree=0), data, prior=prior)
    with pytest.raises(fi.InputError, match="needs a likelihood"):
        fi.posterior(fi.identify(model, field, initial=1.0, weight=1e-4))
    with pytest.raises(fi.InputError, match="No cell's midpoint"):
        bounded.interval("x > 2")


def test_a_model_that_has_changed_since_is_refused():
    domain = fi.box([[0], [1]], 8)
    V, load = fem.functionspace(domain.mesh, ("P", 1)), fem.Constant(domain.mesh, 1.0)

    def residual(u, a, v):
        return (a[0] * u.dx(0) * v.dx(0) - load * v) * dx

    model = fi.Model(residual, state=V, parameter=1, bcs=[domain.dirichlet("all", 0)])
    result = fi.identify(model, fi.simulate(model, 2, points=POINTS[:, :1], noise=1e-3), initial=1)
    load.value = 2.0
    with pytest.raises(fi.InputError, match="no longer gives the fit"):
        fi.posterior(result)


@long
def test_bands_of_95_percent_cover_truths_from_the_prior():
    model, prior = square(16), fi.matern(1.0, 0.5, 0.4)
    grid, nodes, means = (np.indices((10, 10)).reshape(2, -1).T + 0.5) / 10, [], []
    x = ufl.SpatialCoordinate(model.mesh)

    def goal(a):
        return 4 * a * ufl.conditional(ufl.And(x[0] < 0.5, x[1] < 0.5), 1, 0) * dx(degree=2)

    for seed, truth in enumerate(prior.sample(model, 400, transform="log")):
        data = fi.simulate(model, truth, points=grid, noise=0.01, seed=seed)
        found = fi.posterior(fi.identify(model, data, transform="log", prior=prior, tolerance=1e-6))
        a = truth.x.array
        nodes.append(np.mean((found.lower.x.array <= a) & (a <= found.upper.x.array)))
        mean = found.interval(goal)
        means.append(mean.lower <= fem.assemble_scalar(fem.form(goal(truth))) <= mean.upper)
    print(np.mean(nodes), np.mean(means))
    assert 0.93 <= np.mean(nodes) <= 0.97 and 0.93 <= np.mean(means) <= 0.97


@pytest.mark.parametrize(
    ("prior", "transform", "words"),
    [
        ((1, 20, 0.5), "log", "that of its logarithm"),
        ((1, 0.5, 300), "log", "far beyond the body"),
        ((1, 0.5, 0.1), "log", "under two cells"),
        ((1, 2, 0.5), None, "reaches below zero"),
        ((1, "evidence", 0.5), "log", "too weak"),
    ],
)
def test_a_prior_that_is_probably_a_mistake_gets_a_warning(prior, transform, words):
    data = fi.simulate(model := square(), TRUTH, points=POINTS[:3], noise=NOISE)
    result = fi.identify(model, data, prior=fi.matern(*prior), transform=transform)
    assert words in " ".join(fi.posterior(result).warnings)


@long
@both
def test_chains_of_a_field_keep_to_its_bound():
    """The state is linear in the source, so draws by rejection are exact."""
    domain = fi.box([[0], [1]], 12)
    Q = fem.functionspace(domain.mesh, ("P", 1))

    def residual(u, f, v):
        return (u.dx(0) * v.dx(0) - f * v) * dx

    model = fi.Model(residual, state=Q, parameter=Q, bcs=[domain.dirichlet("all", 0)])
    data = fi.simulate(model, "3 * sin(3 * x)**4", points=POINTS[:6, :1], noise=0.01)
    free, bounded = (
        fi.identify(model, data, prior=fi.matern(1, 1, 0.5), lower=own) for own in (None, 0.5)
    )
    draws = np.array([by_place(f) for f in fi.posterior(free).sample(20_000)])
    draws, found = draws[(draws > 0.5).all(axis=1)], fi.posterior(bounded, method="mcmc")
    assert len(draws) > 400 and not found.warnings
    assert by_place(found.mean) == pytest.approx(draws.mean(axis=0), abs=0.08)
    assert by_place(found.std) == pytest.approx(draws.std(axis=0), rel=0.15)
