"""Point values, fits to data and singularities, against published values and closed forms."""

import numpy as np
import pytest
from dolfinx import fem, mesh as meshes
from mpi4py import MPI
from ufl import SpatialCoordinate, dot, dx, exp, grad, inner, pi, sin

import fem_inverse as fi

both = pytest.mark.parallel([1, 2])
AT, VALUE, SLOPE = [0.75, 0.75], 0.0334473, -0.0528223  # from step 14 of deal.II


def frame(degree):
    square = fi.box([[-1, -1], [1, 1]], 8, "triangle").mesh
    cells = meshes.locate_entities(square, 2, lambda x: True | (x[0] > 0))
    centres = meshes.compute_midpoints(square, 2, cells)
    domain = fi.Domain.of(
        meshes.create_submesh(square, 2, cells[abs(centres).max(axis=1) > 0.5])[0]
    )
    return fi.Model(
        lambda u, q, v: (dot(grad(u), grad(v)) - q[0] * v) * dx,
        state=fem.functionspace(domain.mesh, ("P", degree)),
        parameter=1,
        bcs=[domain.dirichlet("all", 0)],
    )


@both
@pytest.mark.parametrize(
    ("degree", "of", "exact", "tolerance"),
    [
        (1, lambda u: u, VALUE, 2e-4),
        (2, lambda u: u, VALUE, 2e-5),
        (2, lambda u: u.dx(0), SLOPE, 1e-4),
        pytest.param(1, lambda u: u.dx(0), SLOPE, 5e-4, marks=pytest.mark.long),
    ],
)
def test_the_point_values_of_the_frame(degree, of, exact, tolerance):
    result = fi.adapt(
        frame(degree), goal=lambda u: fi.point_value(of(u), AT), initial=1, tolerance=tolerance
    )
    assert result.converged and not result.warnings and abs(exact - result.goal) < tolerance
    assert 0.8 < result.estimate / (exact - result.goal) < 1.2


@both
def test_the_fit_to_one_value_is_refined_until_it_is_right(tmp_path):
    model, data = frame(1), fi.PointData([AT], [VALUE], noise=1e-3)
    coarse = fi.identify(model, data, initial=0.5)
    assert coarse.parameter > 1.05 and not coarse.warnings
    result = fi.adapt(model, data, initial=0.5)
    error, std = 1 - result.control[0], result.standard_errors.std[0]
    assert result.converged and not result.warnings
    assert result.meshes.q1[0] == pytest.approx(coarse.parameter[0])
    assert std == pytest.approx(1e-3 / VALUE, rel=0.01) and abs(error) < 0.1 * std
    assert 0.8 < result.mesh_errors[0] / error < 1.2
    assert (result.goal, result.estimate) == (result.control[0], result.mesh_errors[0])
    result.save(out := result.comm.bcast(tmp_path) / "out")
    stored = fi.read_result(out).tables["standard_errors"]
    assert [stored["std"][0], stored.mesh_error[0]] == pytest.approx([std, result.estimate])


def fin(cells=4, degree=1):
    square = fi.box([[0, 0], [1, 1]], cells, "triangle")
    x = SpatialCoordinate(square.mesh)

    def residual(u, m, v):
        source = sin(pi * x[0]) * (sin(pi * x[1]) + sin(2 * pi * x[1]))
        return (m.k * dot(grad(u), grad(v)) + m.c * u * v - 30 * source * v) * dx

    V = fem.functionspace(square.mesh, ("P", degree))
    return fi.Model(residual, state=V, parameter={"k": 1, "c": 1}, bcs=[square.dirichlet("all", 0)])


def fin_values(points, k, c):
    x, y = np.pi * points.T
    return 30 * np.sin(x) * sum(np.sin(n * y) / (k * (1 + n * n) * np.pi**2 + c) for n in (1, 2))


POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (30, 2))
VALUES = fin_values(POINTS, 1, 10) + 0.02 * np.random.default_rng(1).standard_normal(30)
START = {"initial": {"k": 2, "c": 3}, "lower": {"k": 0.1}}


@both
@pytest.mark.parametrize("noise", [0.02, None])
def test_two_numbers_are_those_of_the_closed_form(noise):
    from scipy.optimize import curve_fit

    known = {"sigma": np.full(30, noise), "absolute_sigma": True} if noise else {}
    exact, covariance = curve_fit(fin_values, POINTS, VALUES, [1, 10], **known)
    result = fi.adapt(fin(degree=2), fi.PointData(POINTS, VALUES, noise=noise), **START)
    std = np.sqrt(covariance.diagonal())
    assert result.converged and (abs(exact - result.control) < 0.1 * std).all()
    assert result.standard_errors.std == pytest.approx(std, rel=0.02)
    assert result.mesh_errors == pytest.approx(exact - result.control, rel=0.2)


@both
def test_a_fit_goes_on_from_its_checkpoint(tmp_path):
    path, data = (
        MPI.COMM_WORLD.bcast(tmp_path) / "run.npz",
        fi.PointData(POINTS, VALUES, noise=0.02),
    )
    whole = fi.adapt(fin(), data, **START, max_refinements=4)
    fi.adapt(fin(), data, **START, max_refinements=2, checkpoint=path)
    rest = fi.adapt(fin(), data, **START, max_refinements=4, checkpoint=path)
    assert rest.nodes == whole.nodes and rest.control == pytest.approx(whole.control)


@both
def test_a_point_value_as_a_term_is_the_same_as_data():
    def objective(u):
        return sum(
            (fi.point_value(u, x) - d) ** 2 for x, d in zip(POINTS[:3], VALUES, strict=False)
        )

    keywords = START | {"max_refinements": 0, "algorithm": "mesh-adaptive"}
    data, model = fi.PointData(POINTS[:3], VALUES[:3]), fin(6, 2)
    fit = fi.adapt(model, data, **keywords)
    written = fi.adapt(model, objective, lambda u, m: m.c, **keywords)
    assert written.control == pytest.approx(fit.control, rel=1e-6)
    assert written.estimate == pytest.approx(fit.mesh_errors[1], rel=0.1)
    assert fi.minimize(model, objective, **START).parameter == pytest.approx(
        fit.parameter, rel=1e-4
    )


@both
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_any_expression_at_a_point_has_its_value_and_derivatives(cell):
    square = fi.box([[0, 0], [2, 1]], 4, cell)
    V, M = (fem.functionspace(square.mesh, own) for own in (("P", 2, (2,)), ("P", 1)))
    x, at = SpatialCoordinate(square.mesh), [0.5, 0.4]
    model = fi.Model(
        lambda u, m, v: (inner(u, v) - m * x[0] * v[0] - x[1] ** 2 * v[1]) * dx,
        state=V,
        parameter=M,
    )

    def objective(u, m):
        return fi.point_value(exp(m) * grad(u)[0, 1] + x[0] * u[1] * m.dx(0), at) ** 2

    problem = fi.ReducedProblem(model, objective)
    m, d = problem.vector("3*x + y"), problem.vector("x*y")
    here, (low, high) = problem.at(m), (problem.at(m + h * d) for h in (-1e-5, 1e-5))
    assert here.value == pytest.approx((np.exp(1.9) * 0.5 + 0.5 * 0.16 * 3) ** 2)
    assert here.derivative.dot(d) == pytest.approx((high.value - low.value) / 2e-5)
    assert here.hessian(d).dot(d) == pytest.approx((high.derivative - low.derivative).dot(d) / 2e-5)


@both
def test_a_point_value_in_time():
    V = fem.functionspace(fi.box([[0], [1]], 4).mesh, ("P", 1))
    keywords = {"times": np.linspace(0, 1, 101), "initial_state": "x"}
    model = fi.Model(
        lambda u, k, v: (fi.dt(u) + k[0] * u) * v * dx, state=V, parameter=1, **keywords
    )
    problem = fi.ReducedProblem(model, lambda u: fi.point_value(u, [0.6], at=0.5))
    here = problem.at(problem.vector(2.0))
    assert [here.value, here.derivative.sum()] == pytest.approx(
        np.array([0.6, -0.3]) / np.e, rel=1e-4
    )
    with pytest.raises(fi.InputError, match="at="):
        fi.ReducedProblem(model, lambda u: fi.point_value(u, [0.6]))


@both
@pytest.mark.parametrize("degree", [2, 3])
def test_the_estimate_holds_at_the_tip_of_the_slit(degree):
    rows = fi.adapt(*fi.slit(degree=degree), initial=1, tolerance=1e-4).meshes
    effectivity = (rows.mesh_estimate + rows.iteration_estimate) / (0.450039215 - rows.goal)
    assert effectivity.between(0.8, 1.2).all()


@both
@pytest.mark.parametrize(
    ("objective", "words"),
    [
        (lambda u: fi.point_value(u, [2, 0.5]), "outside the mesh"),
        (lambda u: fi.point_value(u, [0.5]), "2 coordinates"),
        (lambda u: fi.point_value(u * dx, AT), "without a measure"),
        (lambda u: fi.point_value(u.dx(0).dx(0), AT), "first derivatives"),
        (lambda u: fi.point_value(u, AT) * u * dx, "inside an integral"),
        (fi.PointData(POINTS[:2], VALUES[:2]), "too few data"),
    ],
)
def test_what_adapt_cannot_take_is_refused(objective, words):
    with pytest.raises(fi.InputError, match=words):
        fi.adapt(fin(), objective, **START, tolerance=1e-2 if "few" not in words else None)


def test_a_field_is_refused_as_the_unknown():
    model = fi.diffusion(fi.box([[0, 0], [1, 1]], 4), source=1, values={"all": 0})
    with pytest.raises(fi.InputError, match="few numbers"):
        fi.adapt(model, fi.PointData(POINTS, VALUES), initial=1)
    with pytest.raises(fi.InputError, match="PointData"):
        fi.adapt(fin(), fi.FieldData(fem.Function(model.state_space)), **START)


@both
def test_a_case_fits_a_file(tmp_path):
    folder = MPI.COMM_WORLD.bcast(tmp_path)
    if MPI.COMM_WORLD.rank == 0:
        np.savetxt(
            folder / "u.csv",
            np.c_[1e3 * np.array(POINTS), VALUES],
            delimiter=",",
            header="x,y,T",
            comments="",
        )
        (folder / "fin.py").write_text(
            f"import runpy\nfin = lambda domain: runpy.run_path({__file__!r})['fin'](4, 2)"
        )
        (folder / "fin.toml").write_text(
            'task = "adapt"\nmodel.python = "fin.py:fin"\n'
            'data = { file = "u.csv", columns = { u = "T" }, noise = 0.02, scale = 1e-3 }\n'
            "control = { initial = { k = 2, c = 3 }, lower = { k = 0.1 } }\n"
        )
    MPI.COMM_WORLD.barrier()
    same = fi.adapt(fin(4, 2), fi.PointData(POINTS, VALUES, noise=0.02), **START)
    assert fi.run(folder / "fin.toml").parameter == pytest.approx(same.parameter)


@both
def test_a_fit_is_the_prior_of_the_next_design():
    model, data = fin(4, 2), fi.PointData(POINTS, VALUES, noise=0.02)
    fit = fi.adapt(model, data, **START, max_refinements=0, method="mesh-adaptive")
    known = fi.Layout(POINTS, 1 / 0.02**2)
    best = fi.place_sensors(model, fit.parameter, existing=known, budget=1e4).objective
    for prior in (fit, fit.standard_errors, fi.identify(model, data, **START)):
        assert fi.place_sensors(model, prior=prior, budget=1e4).objective == pytest.approx(
            best, rel=1e-3
        )
    with pytest.raises(fi.InputError, match="call identify"):
        fi.posterior(fit)
    stopped = fi.adapt(
        model, fi.PointData(POINTS, VALUES, noise=1e-5), **START, callback=lambda _: True
    )
    assert not any("residual" in each for each in stopped.warnings)


@both
def test_a_fit_warns_of_bounds_and_lost_points_as_identify_does():
    data = fi.PointData(np.r_[POINTS, [[2, 2]]], np.r_[VALUES, 0], noise=0.02)
    keywords = START | {"upper": {"c": 9}}
    result = fi.adapt(fin(8, 2), data, **keywords, max_refinements=0, algorithm="mesh-adaptive")
    same = fi.identify(fin(8, 2), data, **keywords)
    assert result.standard_errors.std == pytest.approx(same.standard_errors.std, rel=1e-3)
    assert len(result.warnings) == 2 and "outside" in result.warnings[0]
    assert "bound is active for c" in result.warnings[1]
