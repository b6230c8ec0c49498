"""The curve of a known source. The data come from closed-form responses, the fit from a mesh."""

from dataclasses import replace
from functools import cache
from itertools import permutations
from types import SimpleNamespace

import basix
import numpy as np
import pytest
from mpi4py import MPI
from scipy.integrate import quad

from fem_inverse import semg
from fem_inverse.errors import InputError
from fem_inverse.semg.curve import kronrod
from fem_inverse.semg.curve.fit import curve_problem, fit_curve
from fem_inverse.semg.curve.hermite import Hermite, UnitSpeed, vector
from fem_inverse.semg.curve.misfit import AdaptiveObjective, FixedObjective
from fem_inverse.semg.curve.protocol import gather_matrix
from fem_inverse.semg.fibre import reference_fibre
from fem_inverse.semg.forward.table import Table
from fem_inverse.semg.observed import observe
from fem_inverse.semg.source import nodes, wave_matrix

L, TAU = 0.038, np.linspace(-1, 1, 201)
TIMES = (np.arange(200) + 0.5) * 1e-4
LIMB, SOURCE, TRUTH = semg.Limb(bone_offset=-0.015), semg.Source(), reference_fibre()
GRID = semg.Electrodes.grid()
LINE = semg.Fibre.straight([0, 0, 0.027])


def harmonic(points):
    """The potentials of point currents at the electrodes, in an endless anisotropic medium."""
    centres = LIMB.to_space(np.pad(GRID.positions, ((0, 0), (0, 1))))
    return 1 / np.linalg.norm((points[:, None] - centres) * [0.5, 1, 1], axis=2)


@cache
def box():
    """Cubic interpolants of `harmonic`, on cubes of 4 mm that are cut into six tetrahedra."""
    paths = [np.vstack([np.zeros(3), np.eye(3)[list(p)].cumsum(0)]) for p in permutations(range(3))]
    cubes = np.indices((26, 7, 4)).reshape(3, -1).T
    corners = 0.004 * (cubes[:, None, None] + paths).reshape(-1, 4, 3) + [-0.052, -0.014, 0.019]
    kind = basix.ElementFamily.P, basix.CellType.tetrahedron
    places = basix.create_element(*kind, 3, basix.LagrangeVariant.gll_warped).points
    points = (corners[:, :1] + places @ (corners[:, 1:] - corners[:, :1])).reshape(-1, 3)
    rows = np.arange(len(points), dtype=np.int32).reshape(len(corners), -1)
    return SimpleNamespace(table=Table(3, corners, rows, harmonic(points)), limb=LIMB)


def data(seed=0, montage="average", times=TIMES, noise=0.05):
    y = wave_matrix(SOURCE, times, (L, L)) @ harmonic(TRUTH.at(nodes((L, L))))
    y += noise * np.sqrt(np.mean(y**2)) * np.random.default_rng(seed).normal(size=y.shape)
    return observe(semg.Signals(times, y, GRID.names), GRID, montage)


def fit(observed=None, initial=LINE, **options):
    return fit_curve(box(), observed or data(), SOURCE, initial, L, **options)


def distances(one, other):
    return np.linalg.norm(one.sampled(TAU) - other.sampled(TAU), axis=1)


def assert_recovers(found):
    errors = distances(found.fibre, TRUTH)
    assert found.converged, found.reason
    assert np.sqrt(np.mean(errors**2)) < 5e-5 and errors.max() < 1e-4


@pytest.mark.parallel([1, 2])
def test_one_rank_alone_recovers_the_curve():
    if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        observed = data(montage="monopolar")
        found = fit(observed)
        assert_recovers(found)
        residual = np.linalg.norm(found.predicted - observed.values)
        assert 0.048 < residual / np.linalg.norm(observed.values) < 0.052
        assert found.fibre.lengths == pytest.approx((L, L), rel=1e-4)
        assert " ".join(found.history) == (
            "iteration objective step constraint penalty quadrature_points"
        )
        assert found.history.constraint.iloc[-1] < 1e-4


@pytest.mark.parametrize(
    "options",
    [
        {"multipliers": "least-squares"},
        {"hessian": "full"},
        {"quadrature": "adaptive", "max_intervals": 60},
        pytest.param({"quadrature": "adaptive", "hessian": "full"}, marks=pytest.mark.long),
    ],
    ids=str,
)
def test_the_variants_agree(options):
    found = fit(**options)
    assert_recovers(found)
    assert distances(found.fibre, fit().fibre).max() < 1e-5


@pytest.mark.parametrize("center", [(0.008, 0.008, 0.022), (-0.008, -0.008, 0.032)])
def test_a_shifted_guess_of_another_length(center):
    assert_recovers(fit(initial=semg.Fibre.straight(center, lengths=(0.01, 0.05))))


@pytest.mark.parametrize("adaptive", [False, True])
def test_derivatives_against_finite_differences(adaptive):
    problem = curve_problem(box(), data(montage="differential"), SOURCE, TRUTH, L, "full")
    objective = AdaptiveObjective(problem, 2) if adaptive else FixedObjective(problem)
    random = np.random.default_rng(1)
    m, dm = problem.reference + 0.01 * random.normal(size=120), 1e-7 * random.normal(size=120)
    here, forth, back = (objective.at(vector(m + sign * dm), np.inf) for sign in (0, 1, -1))
    assert (forth.value - back.value) / 2 == pytest.approx(here.derivative.array @ dm, rel=1e-6)
    rough = [point.derivative - point.derivative_error for point in (forth, back)]
    change = (rough[0].array - rough[1].array) / 2
    assert np.linalg.norm(gather_matrix(here.hessian) @ dm - change) < 1e-6 * np.linalg.norm(change)


def test_the_speed_constraint_against_a_parabola():
    space = Hermite(3)
    speed, t = UnitSpeed(space), space.knots
    parts = [(t, 1 + 0 * t), (t**2 / 2, t), (0 * t, 0 * t)]
    m = np.concatenate([np.column_stack(part).ravel() for part in parts])
    g = speed.values(vector(m)).array.copy()  # tau^2
    assert g @ gather_matrix(speed.metric) @ g == pytest.approx(2 / 5 + 8 / 3)
    random = np.random.default_rng(0)
    dm, weights = random.normal(size=len(m)), random.normal(size=len(g))
    first = gather_matrix(speed.jacobian(vector(m))) @ dm
    second = dm @ gather_matrix(speed.curvature(vector(m), vector(weights))) @ dm
    exact = speed.values(vector(m + dm)).array @ weights
    assert exact == pytest.approx((g + first) @ weights + second / 2)


@pytest.mark.parametrize(("every", "degree"), [(1, 11), (2, 5)])
def test_the_rules_have_their_degree(every, degree):
    places = kronrod.NODES[::every][1:-1]
    errors = [
        kronrod.weights(places) @ places**n - (1 + (-1) ** n) / (n + 1) for n in range(degree + 2)
    ]
    assert np.abs(errors[:-1]).max() < 1e-14 and abs(errors[-1]) > 1e-5


def test_the_adaptive_rule_against_quadpack():
    def response(s):
        return np.sin(150 * s + 1)

    def integrand(r, front):
        return SOURCE.current(front - r) * 150 * (np.cos(150 * r + 1) - np.cos(1 - 150 * r))

    times = np.array([-1e-3, 3e-4, 4.1e-3, 9.7e-3])
    fronts = SOURCE.front(times)
    exact = np.array([quad(integrand, 0, np.clip(f, 0, L), (f,), epsabs=0)[0] for f in fronts])
    dual = np.ones((len(times), 1)) / abs(exact).max()
    partition, coarser = kronrod.Partition.of(kronrod.Wave(SOURCE, times, L), np.r_[-1, 1]), None
    while partition is not coarser:
        values = response(L * partition.tau)[:, None]
        coarser, partition = partition, partition.refined(partition.errors(values, dual), 1e-9, 999)
    fine = partition.matrices[0]
    assert abs(fine @ values[:, 0] - exact).max() < 1e-8 * abs(exact).max()
    assert abs(fine.sum(axis=1)).max() < 1e-13 * abs(fine).max()
    sizes = np.diff(partition.edges)
    assert len(partition) < 999 and sizes.max() > 4 * sizes.min()


@pytest.mark.parametrize(
    "montage", ["average", pytest.param("differential", marks=pytest.mark.long)]
)
def test_standard_errors_against_twenty_noise_draws(montage):
    fits = [fit(data(seed, montage), TRUTH) for seed in range(20)]
    points = np.array([found.fibre.points for found in fits])
    ratios = np.sqrt(points.var(axis=0, ddof=1).sum(axis=1)) / fits[0].spread
    assert 0.8 < ratios.mean() < 1.2
    stated = [*fits[0].standard_errors["junction"], fits[0].standard_errors["depth"]]
    scatter = LIMB.from_space(points[:, len(ratios) // 2]).std(axis=0, ddof=1)
    assert scatter == pytest.approx(stated, rel=0.5)  # three standard errors of 20 draws


def test_what_a_short_window_does_not_see_has_a_wide_spread():
    spread = fit(data(times=TIMES[:40])).spread
    assert min(spread[0], spread[-1]) > 10 * spread[len(spread) // 2]


@pytest.mark.long
def test_a_fibre_beyond_the_muscle_does_not_converge():
    table = box().table
    deep = table.corners[:, :, 2].max(axis=1) < 0.0275
    lower = SimpleNamespace(table=Table(3, table.corners[deep], table.rows[deep], table.values))
    lower.limb = LIMB
    found = fit_curve(lower, data(), SOURCE, semg.Fibre.straight([0, 0, 0.024]), L)
    assert not found.converged
    assert found.fibre.points[:, 2].max() < 0.02701


@pytest.mark.parametrize("name", fit_curve.__kwdefaults__)
def test_bad_options_are_named(name):
    with pytest.raises(InputError, match=name):
        fit(**{name: -1})


def test_a_guess_outside_the_muscle_and_a_wave_outside_the_window_are_refused():
    with pytest.raises(InputError, match=r"first guess.*outside the muscle"):
        fit(initial=semg.Fibre.straight([0, 0, 0.038]))
    with pytest.raises(InputError, match="onset"):
        fit_curve(box(), data(), replace(SOURCE, onset=1.0), LINE, L)


@pytest.mark.long
def test_the_benchmark_with_data_from_another_mesh():
    responses = semg.impulse_responses(LIMB, GRID, store=False)
    other = semg.impulse_responses(LIMB, GRID, size=1.1 * responses.size, store=False)
    observed = observe(other.simulate(TRUTH, SOURCE, TIMES, noise=0.05), GRID, "average")
    for quadrature in ("fixed", "adaptive"):
        for multipliers in ("simple", "least-squares"):
            options = {"quadrature": quadrature, "multipliers": multipliers}
            assert_recovers(fit_curve(responses, observed, SOURCE, LINE, L, **options))
