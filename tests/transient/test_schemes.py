"""Forward runs against closed forms and plain DOLFINx, and the refusals of a model in time."""

from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI
from ufl import dot, dx, grad

import fem_inverse as fi
from fem_inverse import dt

both = pytest.mark.parallel([1, 2])
X = np.linspace(0, 1, 7)


def rod(degree=2, cells=4):
    domain = fi.box([[0], [1]], cells)
    return domain, fem.functionspace(domain.mesh, ("P", degree))


def uneven(count, end=1.0):
    s = np.linspace(0, 1, count + 1)
    return end * (s + s**2) / 2


def heat(u, v):
    return (dt(u) * v + dot(grad(u), grad(v))) * dx


@both
@pytest.mark.parametrize(
    ("scheme", "order"), [("euler", 1), ("midpoint", 2), ("bdf2", 2), ("sdirk2", 2), ("newmark", 2)]
)
def test_each_scheme_shows_its_order(scheme, order):
    """u = (1 + x^2) sin(1 + 2t), which the elements hold exactly."""
    (domain, V), wave = rod(), scheme == "newmark"
    x = ufl.SpatialCoordinate(domain.mesh)[0]

    def residual(u, v, t):
        error = u - (1 + x**2) * ufl.sin(1 + 2 * t)
        return (
            dt(dt(error) + 0.3 * error if wave else error) * v + 0.1 * error.dx(0) * v.dx(0)
        ) * dx

    start = {"initial_state": "(1 + x^2) * sin(1)"}
    start |= {"initial_velocity": "2 * (1 + x^2) * cos(1)"} if wave else {}
    held = [domain.dirichlet("left", "sin(1 + 2*t)")]
    model, errors = fi.Model(residual, state=V, bcs=held, times=[0, 1], scheme=scheme, **start), []
    for count in 160, 320:
        found = model.with_times(uneven(count)).solve().values(X)[-1]
        errors.append(abs(found - (1 + X**2) * np.sin(3)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


@both
def test_a_decaying_mode_between_the_steps():
    domain, V = rod(3, 8)
    held, times = [domain.dirichlet("all", 0)], np.linspace(0, 0.1, 101)
    run = fi.Model(heat, state=V, bcs=held, times=times, initial_state="sin(pi*x)").solve()
    exact = np.outer(np.exp(-(np.pi**2) * times), np.sin(np.pi * X))
    assert run.values(X) == pytest.approx(exact, abs=3e-5) and len(run) == 101
    assert np.isnan(run.values([2.0])).all()
    middle = (run[3].x.array + run[4].x.array) / 2
    assert run.at(0.0035).x.array == pytest.approx(middle)


def test_euler_is_that_of_plain_dolfinx():
    domain = fi.box([[0, 0], [1, 1]], 5)
    V, times = fem.functionspace(domain.mesh, ("P", 1)), uneven(6)
    x = ufl.SpatialCoordinate(domain.mesh)

    def terms(rate, u, v, t):
        flow = (1 + t * x[0]) * dot(grad(u), grad(v)) + u.dx(1) * v
        return (rate * v + flow - ufl.cos(t) * v) * dx(degree=3)

    held = [domain.dirichlet("left", "t * y")]
    options = {"times": times, "scheme": "euler", "initial_state": "x + 1", "bcs": held}
    found = fi.Model(lambda u, v, t: terms(dt(u), u, v, t), state=V, **options).solve()[-1]

    before, edge = fem.Function(V), fem.Function(V)
    t, h = (fem.Constant(domain.mesh, 1.0) for _ in range(2))
    before.interpolate(lambda x: x[0] + 1)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bc = fem.dirichletbc(edge, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9))
    sides = ufl.system(terms((u - before) / h, u, v, t))
    problem = LinearProblem(
        *sides, bcs=[bc], petsc_options_prefix="e", petsc_options={"pc_type": "lu"}
    )
    for t.value, h.value in zip(times[1:], np.diff(times), strict=True):
        edge.interpolate(lambda x: t.value * x[1])
        before.x.array[:] = problem.solve().x.array
    assert found.x.array == pytest.approx(before.x.array, abs=1e-11)


@both
def test_the_chain_rule_of_a_nonlinear_storage():
    """d/dt ((1 + t) u^2) = 1, from u = 1."""
    _, V = rod(1)

    def residual(u, v, t):
        return (dt((1 + t) * u**2) - 3) * v * dx

    run = fi.Model(residual, state=V, times=np.linspace(0, 1, 41), initial_state=1).solve()
    assert run.values([0.3])[-1, 0] == pytest.approx(2**0.5, abs=2e-5)


@pytest.mark.parametrize("test", [ufl.le, ufl.lt])
def test_a_load_holds_in_all_of_its_last_step(test):
    def residual(u, v, t):
        return (dt(u) - ufl.conditional(test(t, 0.3), 1, 0)) * v * dx

    run = fi.Model(residual, state=rod(1)[1], times=np.linspace(0, 1, 11)).solve()
    assert run.values([0.5])[-1, 0] == pytest.approx(0.3, abs=1e-12)


@both
def test_a_measured_load_and_a_state_with_numbers():
    """A stirred tank U fills at a measured rate."""
    domain, V = rod(1)

    def residual(u, v, t):
        rate = t.apply(lambda t: np.interp(t, [0, 0.5, 1], [0, 2, 0]))
        return heat(u.u, v.u) + (u.u - u.U) * v.u * domain.ds("left"), (dt(u.U) - rate) * v.U

    times, start = np.linspace(0, 1, 5), {"U": 2.0}
    run = fi.Model(residual, state={"u": V, "U": 1}, times=times, initial_state=start).solve()
    assert [state["U"] for state in run] == pytest.approx([2, 2.125, 2.5, 2.875, 3])


@both
def test_a_boundary_value_from_python_and_times_that_differ_by_rounding():
    (domain, V), times = rod(), np.unique(np.r_[np.linspace(0, 1, 11), 0.3])
    values = "t * (1 + x)", lambda x, t: t * (1 + x[0])
    runs = [
        fi.Model(heat, state=V, bcs=[domain.dirichlet("all", own)], times=times).solve()
        for own in values
    ]
    assert runs[0].values(X) == pytest.approx(runs[1].values(X)) and len(runs[0]) == len(times) - 1


def ramp(x, slope, t=0.0):
    return slope * t + 0 * x[0]


class Ramp:
    def __call__(self, x, t=0.0):
        return ramp(x, 2, t)


@both
def test_each_kind_of_boundary_value_follows_the_time():
    (domain, V), times = rod(), np.linspace(1, 2, 3)
    dofs = fem.locate_dofs_topological(V, 0, domain.facets("left"))

    def left(bcs):
        return fi.Model(heat, state=V, bcs=bcs, times=times).solve().values([0.0])[1:, 0]

    assert left(lambda m, t: fem.dirichletbc(t, dofs, V)) == pytest.approx([1.5, 2])
    assert left(lambda t: [fem.dirichletbc(t.apply(np.square), dofs, V)]) == pytest.approx(
        [2.25, 4]
    )
    for value in Ramp(), Ramp().__call__, partial(ramp, slope=2):
        assert left(domain.dirichlet("left", value)) == pytest.approx([3, 4])
    assert left(domain.dirichlet("left", partial(ramp, slope=2, t=4))) == pytest.approx([8, 8])


@both
def test_a_condition_that_took_only_the_start_gets_a_warning(caplog):
    domain, V = rod()
    dofs = fem.locate_dofs_topological(V, 0, domain.facets("left"))
    for follows, bcs in (
        (True, lambda t: domain.dirichlet("left", 1 + t)),
        (True, lambda t: fem.dirichletbc(t.apply(np.square), dofs, V)),
        (False, lambda t: fem.dirichletbc(1.0 + t.value, dofs, V)),
        (False, lambda t: domain.dirichlet("left", lambda x: t.value + x[0])),
    ):
        caplog.clear()
        fi.Model(heat, state=V, bcs=bcs, times=[0, 1])
        assert ("no condition changes" in caplog.text) == (not follows and V.mesh.comm.rank == 0)
    with pytest.raises(fi.InputError, match="must be called t"):
        fi.Model(heat, state=V, bcs=domain.dirichlet("left", lambda x, time: time), times=[0, 1])
    with pytest.raises(fi.InputError, match="in a formula"):
        fi.Model(heat, state=V, initial_state=lambda m: m.k, times=[0, 1])


@both
def test_a_function_of_x_and_t_as_the_start():
    model = fi.Model(heat, state=rod()[1], times=[2, 3], initial_state=lambda x, t: t * x[0] ** 2)
    assert model.solve().values(X)[0] == pytest.approx(2 * X**2)


@pytest.mark.parallel(2)
def test_a_boundary_value_that_fails_on_one_rank_fails_on_all():
    domain, V = rod()

    def value(x, t):
        if (x[0] > 0.9).any():
            raise fi.InputError("Beyond the table.")
        return t

    model = fi.Model(heat, state=V, bcs=[domain.dirichlet("all", value)], times=[0, 1])
    with pytest.raises(fi.InputError, match="Beyond the table"):
        model.solve()


@both
def test_the_numbers_of_a_state_start_from_the_parameter():
    def residual(u, m, v):
        return heat(u.u, v.u), dot(dt(u.U), v.U)

    def model(start):
        state, start = {"u": rod(1)[1], "U": 2}, {"u": 1, "U": start}
        return fi.Model(
            residual, state=state, parameter={"q": 1}, times=[0, 1], initial_state=start
        )

    point = (own := model([5, "q^2"])).at(3.0)
    assert own.function(point.state)[-1]["U"] == pytest.approx([5, 9])
    assert own.function(point.tangent(own.vector(1.0)))[-1]["U"] == pytest.approx([0, 6])
    with pytest.raises(fi.InputError, match="initial_state of U must not vary in space"):
        model("q * x")


def test_equal_steps_share_one_factorisation():
    domain, V = rod()

    def wave(u, v):
        return (dt(dt(u)) * v + dot(grad(u), grad(v))) * dx

    for residual in heat, wave:
        held = [domain.dirichlet("left", "sin(t)")]
        model = fi.Model(residual, state=V, bcs=held, times=np.linspace(7, 7.3, 90))
        model.solve()
        assert [solver.factorizations for solver in model.solvers] == [1]


@both
def test_a_failed_step_says_when():
    def residual(u, v):
        return (dt(u) - u**2) * v * dx

    model = fi.Model(residual, state=rod(1)[1], times=np.linspace(0, 2, 21), initial_state=1)
    with pytest.raises(fi.SolveError, match=r"step from t = 0.9 to 1 failed.*shorter steps"):
        model.solve()


@pytest.mark.parametrize(
    ("residual", "keywords", "words"),
    [
        (heat, {"times": [0, 1, 1]}, r"must increase, but times\[2\]"),
        (lambda u, v, t: heat(u, v) - np.sin(t) * v * dx, {"times": [0, 1]}, "t.apply"),
        (lambda u, v, t: np.interp(t, [0, 1], [0, 1]), {"times": [0, 1]}, "t.apply"),
        (lambda t, u, v: heat(u, v), {"times": [0, 1]}, "t is the last argument"),
        (heat, {"times": 5}, "two or more"),
        (heat, {}, "give the Model its times"),
        (heat, {"scheme": "euler"}, "Give times too"),
        (lambda u, v, t: heat(u, v), {}, "With times=, it may take t"),
        (lambda u, v: u * v * dx, {"times": [0, 1]}, "has no dt"),
        (heat, {"times": [0, 1], "scheme": "newmark"}, "does not suit.*sdirk2"),
        (heat, {"times": [0, 1], "scheme": "rk4"}, "Unknown scheme"),
        (lambda u, v: dt(dt(u)) * v * dx, {"times": [0, 1], "scheme": "bdf2"}, "Use newmark"),
        (lambda u, v: dt(dt(dt(u))) * v * dx, {"times": [0, 1]}, "second derivative"),
        (heat, {"times": [0, 1], "initial_velocity": 1}, "initial_velocity is for"),
        (lambda u, v, t: heat(u, v) - float(t) * v * dx, {"times": [0, 1]}, "t.apply"),
    ],
)
def test_mistakes_are_refused_by_name(residual, keywords, words):
    with pytest.raises(fi.InputError, match=words):
        fi.Model(residual, state=rod(1)[1], **keywords)


@both
def test_graded_boxes():
    domain = fi.box([[0.1, 0], [1000, 7]], [4, 3], "quadrilateral", spacing=["geometric", 2])
    x = np.vstack(MPI.COMM_WORLD.allgather(domain.mesh.geometry.x))
    assert np.unique(x[:, 0]) == pytest.approx([0.1, 1, 10, 100, 1000])
    assert np.unique(x[:, 1]) == pytest.approx([0, 1, 3, 7])
    with pytest.raises(fi.InputError, match="start above 0"):
        fi.box([[0], [1]], 4, spacing="geometric")
