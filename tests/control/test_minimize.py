"""Constraints, terms of one's own, checkpoints and results of `minimize`."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from ufl import dot, dx, grad

import fem_inverse as fi
from fem_inverse.environment import shipped
from fem_inverse.fem.forms import ScalarForm

both = pytest.mark.parallel([1, 2])
long = pytest.mark.long


def rod():
    """-u'' = q.f with u(0) = q.left and u(1) = 0, so the mean of u is f / 12 + left / 2."""
    line = fi.box([[0], [1]], 4)
    V = fem.functionspace(line.mesh, ("P", 2))
    bcs = [line.dirichlet("left", "left"), line.dirichlet("right", 0)]

    def residual(u, q, v):
        return (u.dx(0) * v.dx(0) - q.f * v) * dx

    return fi.Model(residual, state=V, parameter={"f": 1, "left": 1}, bcs=bcs)


def effort(u, q):
    return (q.f**2 + q.left**2) / 2


def mean(u):
    return u * dx


SLOPES = np.array([1 / 12, 1 / 2])


@both
@pytest.mark.parametrize(
    ("limits", "reached"),
    [
        ({"equal": 3}, 3),
        ({"lower": 3e12}, 3e12),
        ({"lower": -5, "upper": -2}, -2),
        ({"upper": 1}, 0),
    ],
)
def test_a_limit_on_the_state(limits, reached):
    best = fi.minimize(rod(), effort, initial=1, constraints=[fi.Constraint(mean, **limits)])
    factor = reached / (SLOPES @ SLOPES)
    assert best.converged
    assert [*best.control.values()] == pytest.approx(factor * SLOPES, rel=1e-5, abs=1e-8)
    assert best.constraints.multiplier[0] == pytest.approx(-factor, rel=1e-4, abs=1e-8)


@both
def test_a_limit_of_zero_and_a_curved_one():
    circle = fi.Constraint(effort, upper=0.5)
    level = fi.Constraint(lambda u, q: (u - q.left) * dx, equal=0)  # f = 6 left
    best = fi.minimize(rod(), mean, initial={"f": 0.3, "left": 0.1}, constraints=[circle, level])
    assert best.converged and best.objective == pytest.approx(-(37**-0.5), rel=1e-5)


@both
def test_a_constraint_that_cannot_be_met_is_named():
    limits = [
        fi.Constraint(effort, upper=50, name="effort"),
        fi.Constraint(mean, lower=2, name="heat"),
    ]
    best = fi.minimize(rod(), effort, initial=0, lower=-1, upper=1, constraints=limits)
    assert not best.converged and "effort" not in best.reason
    assert "'heat' is 0.583333, below its limit 2" in best.reason


@both
def test_bad_input_is_refused():
    with pytest.raises(fi.InputError, match="left.*lower|lower.*left"):
        fi.minimize(rod(), effort, initial=0, lower={"left": 2}, upper=1)
    with pytest.raises(fi.InputError, match="cannot be met: lower is 2"):
        fi.Constraint(mean, lower=2, upper=1)
    with pytest.raises(fi.InputError, match="multiply it by a measure"):
        fi.minimize(rod(), lambda u: u**2, initial=0)
    with pytest.raises(fi.InputError, match=r"function of \(u, m\), or of u alone"):
        fi.minimize(rod(), lambda u, q, v: u * dx, initial=0)
    with pytest.raises(fi.InputError, match="is a comparison"):
        fi.minimize(
            rod(), effort, initial=0, constraints=fi.Constraint(lambda u, q: q.f <= 5, upper=1)
        )
    with pytest.raises(fi.InputError, match="call identify"):
        fi.minimize(rod(), fi.PointData([[0.5]], [1]), initial=0)


class SumOfSquares:
    def __init__(self, m=None):
        if m is not None:
            self.value, self.derivative = m.dot(m) / 2, (None, m.copy())

    def at(self, u, m):
        return SumOfSquares(m)

    def hessian(self, du, dm):
        return None, dm


@both
def test_a_term_of_ones_own():
    best = fi.minimize(rod(), [mean, SumOfSquares()], initial=1)
    assert best.converged and [*best.control.values()] == pytest.approx(-SLOPES)


@both
def test_an_integral_of_known_quantities_is_a_number():
    model = rod()
    known = ufl.SpatialCoordinate(model.mesh)[0] * dx
    problem = fi.ReducedProblem(model, lambda u: fi.integral(mean(u)) / fi.integral(known))
    here = problem.at(problem.vector(1.0))
    assert [here.value, here.derivative.sum()] == pytest.approx([2 * SLOPES.sum()] * 2)
    with pytest.raises(fi.InputError, match="neither the state nor the parameter"):
        fi.ReducedProblem(model, lambda u: fi.integral(known))


def test_the_limit_counts_the_steps_before_a_saddle():
    def objective(u, q):
        return (q.f - 1) ** 2 + (q.f - 1) ** 4 + (q.left**2 - 1) ** 2 + 1

    best = fi.minimize(rod(), objective, initial={"f": 3, "left": 0}, max_iterations=8)
    assert best.control["left"] != 0
    assert (best.iterations, best.reason) == (8, "the limit of 8 iterations was reached")


def test_a_run_goes_on_from_its_checkpoint_and_saves_by_name(tmp_path):
    options = {"initial": 1, "checkpoint": tmp_path / "run.npz"}
    options["constraints"] = [fi.Constraint(mean, equal=3, name="mean")]
    first = fi.minimize(rod(), effort, max_iterations=2, **options)
    best = fi.minimize(rod(), effort, **options)
    assert not first.converged and best.converged
    assert [*best.history.objective[: len(first.history)]] == [*first.history.objective]
    best.save(tmp_path / "out")
    stored = fi.read_result(tmp_path / "out")
    assert stored.control["left"] == pytest.approx(1.5 / (SLOPES @ SLOPES), rel=1e-5)
    assert stored.constraints == pytest.approx({"mean": 3}, rel=1e-6)
    assert [*stored.tables["control"].name] == ["f", "left"]
    with pytest.raises(fi.InputError, match="run.npz"):
        fi.minimize(rod(), lambda u, q: effort(u, q) + 1, **options)
    with pytest.raises(fi.InputError, match="other constraints"):
        fi.minimize(rod(), effort, **options | {"constraints": [fi.Constraint(mean, equal=4)]})


@long
@pytest.mark.timeout(900)
def test_the_heat_sink_branches_and_beats_the_published_objective():
    plate = fi.box([[0, 0], [1, 1]], 250)
    model, objective, volume = runpy.run_path(str(shipped("problems") / "topology.py"))[
        "heat_sink"
    ](plate)
    best = fi.minimize(
        model, objective, initial=0.4, lower=0, upper=1, constraints=volume, max_iterations=200
    )
    a, V = best.control, model.state_space
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    cooled = fem.locate_dofs_geometrical(V, lambda x: (x[0] < 1e-9) | (x[1] > 1 - 1e-9))
    forms = (0.001 + 0.999 * a**5) * dot(grad(u), grad(v)) * dx, 0.01 * v * dx
    options = {"petsc_options": {"pc_type": "lu"}, "petsc_options_prefix": "plain"}
    plain = LinearProblem(*forms, bcs=[fem.dirichletbc(0.0, cooled, V)], **options).solve()
    J = ScalarForm(objective(plain, a)).assemble()
    assert best.objective == pytest.approx(J, rel=1e-8) and J < 1.05 * 1.3911e-4
    assert ScalarForm(a * dx).assemble() < 0.4 * 1.002
    x, y, _ = V.tabulate_dof_coordinates().T
    diagonal = np.flatnonzero(abs(x - y) < 1e-9)
    solid = a.x.array[diagonal[x[diagonal].argsort()]] > 0.5
    assert np.count_nonzero(np.diff(solid)) >= 8, "the diagonal crosses several branches"


@long
def test_the_programs_of_the_manual_run():
    for page in "minimize", "parameters":
        text = (Path(__file__).parents[2] / "docs" / f"{page}.md").read_text("utf-8")
        scope = {}
        exec("".join(part.partition("```")[0] for part in text.split("```python")[1:]), scope)
        assert scope["best" if page == "minimize" else "result"].converged
    assert scope["model"].solve(2.0)["U"] == pytest.approx(0.501)


@long
def test_a_run_of_many_rounds_resumes_without_repeating_them(tmp_path):
    model, objective, volume = runpy.run_path(str(shipped("problems") / "topology.py"))[
        "heat_sink"
    ](fi.box([[0, 0], [1, 1]], 40))
    options = {"initial": 0.4, "lower": 0, "upper": 1, "checkpoint": tmp_path / "run.npz"}
    first = fi.minimize(model, objective, constraints=volume, max_iterations=70, **options)
    second = fi.minimize(model, objective, constraints=volume, max_iterations=0, **options)
    assert "limit of 70" in first.reason and second.iterations == 70
    assert second.objective == pytest.approx(first.objective)
    assert second.constraints.multiplier[0] == pytest.approx(first.constraints.multiplier[0])


@both
@pytest.mark.parametrize("method", ["newton-cg", "lbfgs", "tao"])
def test_a_linear_program_fills_the_best_cells_in_any_unit(method):
    line = fi.box([[0], [1]], 10)
    V, Q = (fem.functionspace(line.mesh, element) for element in (("P", 1), ("DG", 0)))
    (x,), bcs = ufl.SpatialCoordinate(line.mesh), [line.dirichlet("all", 0)]
    model = fi.Model(
        lambda u, q, v: (u.dx(0) * v.dx(0) - q * v) * dx, state=V, parameter=Q, bcs=bcs
    )
    nodes = np.linspace(0, 1, 11)
    worth = np.sort(np.convolve((nodes - nodes**3) / 6, [0.5, 0.5], "valid"))[::-1]
    for top in 1, 1e11:
        options = {"initial": 0, "lower": 0, "upper": top, "method": method}
        limit = fi.Constraint(lambda u, q: q * dx, upper=0.31 * top)
        best = fi.minimize(model, lambda u: -x * u * dx, constraints=limit, **options)
        assert best.converged and best.constraints.multiplier[0] == pytest.approx(
            worth[3], rel=1e-5
        )
        assert best.objective == pytest.approx(-top * worth[:4] @ [0.1, 0.1, 0.1, 0.01], rel=1e-5)
        full = fi.minimize(model, lambda u: -x * u * dx, **options)
        assert full.converged and full.objective == pytest.approx(-top * worth.mean())


@pytest.mark.parametrize("method", ["newton-cg", "lbfgs", "tao"])
def test_an_objective_without_a_minimum_ends_unconverged(method):
    best = fi.minimize(rod(), mean, initial=1, method=method)
    assert not best.converged and (method == "tao" or "falls without limit" in best.reason)


@long
@pytest.mark.parametrize("listed", [False, True])
def test_a_kink_is_named(listed):
    def objective(u, q):
        return (u - 1) ** 2 * dx + abs(q.f) * dx + q.left**2 * dx

    best = fi.minimize(rod(), [objective] if listed else objective, initial=1)
    assert not best.converged and best.iterations < 300 and "kink" in best.warnings[0]


def test_a_list_of_terms_has_the_kinks_of_each():
    model = rod()
    assert fi.ReducedProblem(model, [effort, lambda u, q: abs(q.f)]).objective.has_kinks
    assert not fi.ReducedProblem(model, [effort, SumOfSquares()]).objective.has_kinks


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=long) for seed in range(1, 4))])
def test_random_linear_and_quadratic_programs_agree_with_scipy(seed):
    mesh, random = fi.box([[0], [1]], 1).mesh, np.random.default_rng(seed)
    model = fi.Model(
        lambda u, q, v: (u - q[0]) * v * dx, state=fem.functionspace(mesh, ("P", 1)), parameter=5
    )
    for draw in range(10):
        units, size = 10.0 ** random.integers(-6, 7, 5), 10.0 ** random.integers(-9, 10)
        c, A, inside = random.normal(size=5), random.normal(size=(2, 5)), random.random(5)
        bends = random.random(5) * (random.random(5) < 0.5) * (draw % 2)
        limits = A @ inside
        truth = scipy.optimize.minimize(
            lambda x, c=c, bends=bends: c @ x + bends @ x**2,
            inside,
            method="SLSQP",
            bounds=[(0, 1)] * 5,
            constraints=[
                scipy.optimize.LinearConstraint(A[:1], ub=limits[:1]),
                scipy.optimize.LinearConstraint(A[1:], limits[1:], limits[1:]),
            ],
            tol=1e-13,
        )

        def polynomial(linear, square=0.0, units=units):
            a, b = (fem.Constant(mesh, x) for x in (linear / units, square / units**2))
            return lambda u, q: dot(a + ufl.elem_mult(b, q), q)

        constraints = [
            fi.Constraint(polynomial(A[0]), upper=limits[0]),
            fi.Constraint(polynomial(A[1]), equal=limits[1]),
        ]
        objective = polynomial(size * c, size * bends)
        best = fi.minimize(
            model, objective, initial=0, lower=0, upper=units, constraints=constraints
        )
        assert best.converged, (draw, best.reason)
        assert best.objective / size == pytest.approx(truth.fun, abs=2e-5), draw


@long
@both
@pytest.mark.parametrize("method", ["newton-cg", "lbfgs", "tao"])
def test_a_linear_program_in_pascals_and_kelvins(method):
    """A steel rod must grow by 1 mm. Heating is cheaper than pulling, and gives 0.6 mm at most."""
    line = fi.box([[0], [1]], 20)
    V, Q = (fem.functionspace(line.mesh, element) for element in (("P", 1), ("DG", 0)))

    def residual(u, m, v):
        return 2e11 * (u.dx(0) - 1.2e-5 * m.T) * v.dx(0) * dx - m.pull * v * line.ds("right")

    model = fi.Model(residual, state=V, parameter={"pull": 1, "T": Q}, bcs=[line.dirichlet("left")])
    best = fi.minimize(
        model,
        lambda u, m: (2e-8 * m.pull, m.T / 50 * dx),
        initial=0,
        lower=0,
        upper={"pull": 1e8, "T": 50},
        constraints=fi.Constraint(lambda u: u * line.ds("right"), lower=1e-3),
        method=method,
    )
    assert best.converged and best.iterations < 100
    assert (best.objective, best.control["pull"]) == pytest.approx((2.6, 8e7), rel=1e-5)
