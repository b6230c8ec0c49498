"""Point insertion and path-following on matrices, against closed forms and Multi-PDAP."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.optimize import minimize

import fem_inverse as fi
from fem_inverse.sensors.algorithms.insertion import gcg, spinat
from fem_inverse.sensors.algorithms.path_following import path_following
from fem_inverse.sensors.algorithms.progress import Progress
from fem_inverse.sensors.algorithms.start import empty_design
from fem_inverse.sensors.candidates import Candidates
from fem_inverse.sensors.criteria import Linear, LogDeterminant
from fem_inverse.sensors.design import DesignProblem

KINDS = ["A", "D", "determinant", "E", "prediction"]
QUADRATIC = np.vander(np.linspace(-1, 1, 21), 3, increasing=True)
ROWS = np.random.default_rng(3).normal(size=(40, 3))
forms = pytest.mark.parametrize("form", [{"cost": 0.3}, {"budget": 5.0}], ids=["cost", "budget"])
priors = pytest.mark.parametrize("prior", [None, [0.5, 0.0, 2.0]], ids=["plain", "prior"])


@forms
@priors
@pytest.mark.parametrize("criterion", KINDS)
@pytest.mark.parametrize("method", ["gcg", "spinat"])
def test_insertion_descends_within_its_certificate(method, criterion, prior, form):
    problem = {"criterion": criterion, "prior": prior, **form}
    optimum = fi.place_sensors(ROWS, **problem).objective
    result = fi.place_sensors(ROWS, method=method, max_iterations=40, **problem)
    residuals = result.history["objective"].to_numpy() - optimum
    assert (np.diff(residuals) <= 1e-11).all()
    assert (residuals <= result.history["gap"] + 1e-9).all()
    assert -1e-9 <= residuals[-1] <= 0.25 * residuals[0] + 1e-9
    assert result.mass == pytest.approx(form.get("budget", result.mass), rel=1e-12)


@pytest.mark.parametrize("method", ["gcg", "spinat"])
def test_pruning_bounds_the_support(method):
    angles = np.linspace(0, np.pi, 200, endpoint=False)
    rows = np.c_[np.cos(angles), np.sin(angles)]
    first = fi.Layout(rows=np.arange(0, 40, 2))
    options = {"cost": 1.0, "method": method, "initial": first, "max_iterations": 1}
    plain, pruned = (fi.place_sensors(rows, prune=prune, **options) for prune in (False, True))
    assert len(pruned.support) <= 3 < len(plain.support)
    assert pruned.objective <= plain.objective * (1 + 1e-12)


@pytest.mark.parametrize("search", [gcg, spinat, path_following])
@pytest.mark.parametrize(
    ("criterion", "information"), [(Linear(np.eye(1)), 4.0), (LogDeterminant(), 16.0)]
)
@pytest.mark.parametrize("known", [1.0, 1e-12])
def test_from_the_empty_design(search, criterion, information, known):
    """The best sensor has s = 2, so that M^2 = 4 / cost for A and M = 4 / cost for D."""
    candidates = Candidates.from_rows(np.array([[1.0], [-2.0], [0.0]]), MPI.COMM_WORLD)
    problem = DesignProblem(criterion, np.array([[known**0.5]]), cost=0.25)
    result = search(empty_design(problem, candidates), candidates, Progress(candidates.comm))
    assert result.converged
    assert result.design.index.tolist() == [1]
    assert known + 4 * result.design.mass == pytest.approx(information, rel=1e-4)


@forms
@priors
@pytest.mark.parametrize("criterion", KINDS)
def test_the_path_ends_at_the_optimum(criterion, prior, form):
    problem = {"criterion": criterion, "prior": prior, **form}
    result = fi.place_sensors(ROWS, method="path-following", **problem)
    assert result.converged
    assert result.objective == pytest.approx(fi.place_sensors(ROWS, **problem).objective, abs=2e-9)


def test_a_stage_minimises_the_penalised_objective():
    def objective(w):
        return np.trace(np.linalg.inv(ROWS.T * w @ ROWS)) + w.sum() + 0.05 * len(w) * w @ w

    expected = minimize(objective, np.ones(40) / 40, bounds=[(0, 1)] * 40, tol=1e-14).x
    options = {"epsilon": 1.0, "final_epsilon": 0.1}
    result = fi.place_sensors(ROWS, cost=1.0, method="path-following", options=options)
    assert not result.converged
    assert "final epsilon" in result.reason
    assert len(result.history) == 3
    np.testing.assert_allclose(result.support.weights, expected[result.support.rows], atol=1e-5)
    assert result.mass == pytest.approx(expected.sum(), abs=1e-5)
    assert result.gap >= result.objective - fi.place_sensors(ROWS, cost=1.0).objective > 0


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_the_path_does_not_depend_on_units(unit):
    plain = fi.place_sensors(ROWS, budget=1.0, method="path-following")
    scaled = fi.place_sensors(ROWS * unit, budget=unit**-2, method="path-following")
    np.testing.assert_allclose(scaled.history["objective"][:9], plain.history["objective"][:9])
    assert scaled.converged


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("form", [{"cost": 8.0}, {"budget": 1.0}], ids=["cost", "budget"])
def test_the_path_through_a_large_active_set(form):
    rows = np.vander(np.linspace(-1, 1, 3001), 3, increasing=True)
    result = fi.place_sensors(rows, method="path-following", **form)
    assert result.history["support"].max() > 600
    assert result.converged
    assert result.variances.sum() == pytest.approx(8, rel=1e-8)


@pytest.mark.parametrize("options", [{"epsilon": 0}, {"epsilon": np.nan}, {"final_epsilon": -1}])
def test_a_bad_epsilon_is_refused(options):
    with pytest.raises(fi.InputError, match="epsilon must be positive"):
        fi.place_sensors(ROWS, cost=1.0, method="path-following", options=options)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["multi-pdap", "pdap", "gcg", "spinat", "path-following"])
def test_every_method_brackets_the_closed_form(method):
    result = fi.place_sensors(QUADRATIC, budget=1.0, method=method, max_iterations=40)
    assert result.objective - result.gap - 1e-12 <= 8 <= result.objective + 1e-12
    assert result.objective == pytest.approx(8, rel=1e-2)
    assert len(set(MPI.COMM_WORLD.allgather((result.objective, result.iterations)))) == 1
