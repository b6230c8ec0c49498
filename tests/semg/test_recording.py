import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose

from fem_inverse import StandardErrors
from fem_inverse.errors import InputError, SolveError
from fem_inverse.semg import Electrodes, Fibre, Limb, Signals, Source, impulse_responses
from fem_inverse.semg.fibre import reference_fibre
from fem_inverse.semg.files import read_signals
from fem_inverse.semg.forward.conductor import mesh_limb
from fem_inverse.semg.meshed_limb import MeshedLimb
from fem_inverse.semg.observed import observe
from fem_inverse.semg.recording.fit import fit_recording
from fem_inverse.semg.recording.misfit import Misfit, scales
from fem_inverse.semg.recording.muscle import Muscle

LIMB = Limb(length=0.1, radius=0.025, fat=0.004, bone_radius=0.006)
SOURCE = Source(velocity=4.4, onset=0.001, width=2e-3, gain=80)
FIBRE = Fibre.straight(LIMB.to_space([0.004, 0.002, 0.008]), (1, 0.05, -0.02), (0.034, 0.027))
TIMES = np.arange(60) / 3000
TAU = np.linspace(-1, 1, 101)


@pytest.fixture(scope="module")
def small():
    """Its own signals test the search alone. The long tests take theirs from another mesh."""
    return impulse_responses(LIMB, Electrodes.grid(3, 6), size=0.003, comm=MPI.COMM_SELF)


def record(responses, fibre=FIBRE, source=SOURCE, times=TIMES, exclude=(), seed=0):
    signals = responses.simulate(fibre, source, times, noise=0.05, seed=seed)
    return observe(signals, responses.electrodes, "average", exclude)


def gap(fit, fibre):
    return np.linalg.norm(fit.fibre.sampled(TAU) - fibre.sampled(TAU), axis=1).max()


def explained(fit, observed):
    return 1 - np.sum((fit.predicted - observed.values) ** 2) / np.sum(observed.values**2)


def test_probing_finds_the_muscle(small):
    muscle = Muscle.probe(small)
    assert_allclose(muscle.ends, [-0.05, 0.05], atol=2e-4)
    assert_allclose(muscle.depths(np.zeros(3)), [0.004, 0.019], atol=7e-4)


@pytest.mark.parametrize("gain", [None, 70.0])
def test_jacobian_agrees_with_differences(small, gain):
    misfit = Misfit(Muscle.probe(small), record(small), gain, 1e-3)
    angles = np.random.default_rng(0).uniform(-0.05, 0.05, 8)
    unknowns = np.r_[1.2e-3, 4.1, 1.8e-3, 0.03, 0.025, 0.003, 0.001, 0.009, angles]
    jacobian = misfit.at(unknowns).jacobian(np.arange(len(unknowns)))
    for column, step in zip(jacobian.T, 1e-6 * np.diag(scales(unknowns)), strict=True):
        slope = (misfit.at(unknowns + step).residuals - misfit.at(unknowns - step).residuals) / 2e-6
        assert np.linalg.norm(column - slope) < 1e-3 * np.linalg.norm(slope)


@pytest.mark.parametrize(
    ("place", "lengths", "clock"),
    [
        ([0.004, 0.002, 0.008], (0.034, 0.027), TIMES),
        ([0.025, -0.004, 0.007], (0.05, 0.018), 1000 + np.arange(-48, 72) / 2048),
        pytest.param([-0.006, 0.012, 0.012], (0.025, 0.04), TIMES - 0.5, marks=pytest.mark.long),
    ],
    ids=["under the grid", "beyond its end", "deep and beside it"],
)
def test_a_unit_is_found_without_a_guess(small, place, lengths, clock):
    fibre = Fibre.straight(LIMB.to_space(place), lengths=lengths)
    source = replace(SOURCE, onset=clock[len(clock) // 5])
    fit = fit_recording(small, record(small, fibre, source, clock, exclude=["e00", "e08"]))
    assert fit.converged and "bound" not in fit.reason
    assert gap(fit, fibre) < 5e-4
    assert fit.source.velocity == pytest.approx(source.velocity, abs=0.1)
    assert fit.source.gain == pytest.approx(source.gain, rel=0.05)
    assert list(fit.history) == ["iteration", "objective", "step"]
    assert fit.history["objective"].is_monotonic_decreasing


def test_what_is_given_is_kept_and_a_reversed_guess_is_turned(small):
    initial = Fibre.straight(LIMB.to_space([0.002, 0, 0.01]), (-1, 0, 0), (0.027, 0.034))
    observed = record(small)
    fit = fit_recording(small, observed, source=SOURCE, lengths=initial.lengths, initial=initial)
    assert fit.source == SOURCE
    assert_allclose(fit.fibre.lengths, FIBRE.lengths)
    assert gap(fit, FIBRE) < 2e-4
    assert set(fit.standard_errors) == {"junction", "depth"}
    assert isinstance(fit.standard_errors, StandardErrors)
    signals = small.simulate(fit.fibre, fit.source, TIMES).values @ observed.montage
    assert_allclose(fit.predicted, signals, atol=1e-8 * abs(signals).max())


@pytest.mark.long
def test_a_curve_is_followed(small):
    arc = reference_fibre(height=0.016, half_length=0.03)
    fit = fit_recording(small, record(small, arc), shape="curve", starts=1)
    assert fit.converged
    assert gap(fit, arc) < 5e-4


def test_the_fit_slides_along_the_boundary(small):
    """A fibre that the source's wrong gain draws towards the fat still finds its place."""
    fibre = Fibre.straight(LIMB.to_space([0.003, 0.003, 0.0055]), lengths=0.025)
    initial = Fibre.straight(LIMB.to_space([0, -0.001, 0.0047]), lengths=0.025)
    known = {"source": replace(SOURCE, gain=35), "lengths": fibre.lengths}
    fit = fit_recording(small, record(small, fibre), initial=initial, **known)
    assert fit.converged and "boundary" in fit.reason
    assert small.table.contains(fit.fibre.sampled(TAU)).all()
    assert_allclose(LIMB.from_space(fit.fibre.at(0))[:2], [0.003, 0.003], atol=5e-4)


def test_a_length_that_the_wave_never_reaches_is_undetermined(small):
    fibre = Fibre.straight(FIBRE.at(0), lengths=(0.048, 0.015))
    fit = fit_recording(small, record(small, fibre, times=TIMES[:25]), initial=fibre)
    back, forth = fit.standard_errors["lengths"]
    assert back == np.inf and forth < 2e-4
    assert fit.spread[0] == np.inf and fit.spread[50:].max() < 5e-4


def test_limits_are_reported(small):
    stopped = fit_recording(small, record(small), initial=FIBRE, max_iterations=1)
    assert not stopped.converged and list(stopped.history["iteration"]) == [0, 1]
    slow = fit_recording(small, record(small), initial=FIBRE, velocity=(2, 4))
    assert slow.converged and "the velocity is at a bound" in slow.reason


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"velocity": (5, 3)}, "must not decrease"),
        ({"width": 0.002}, "lower and an upper bound"),
        ({"depth": (0, np.nan)}, "bound of depth"),
        ({"starts": 0}, "starts"),
        ({"source": Source(onset=1.0)}, "after the last sample"),
    ],
)
def test_bad_options_are_refused(small, options, words):
    with pytest.raises(InputError, match=words):
        fit_recording(small, record(small), **options)


@pytest.mark.long
def test_a_unit_is_found_in_the_users_own_mesh():
    grid, turn = Electrodes.grid(3, 6), np.array([[0, 0.6, 0.8], [0, -0.8, 0.6], [1, 0, 0]])
    domain = mesh_limb(LIMB, grid, 0.003, MPI.COMM_SELF)
    domain.mesh.geometry.x[:] = domain.mesh.geometry.x @ turn + 0.1
    points = LIMB.to_space(np.pad(grid.positions, ((0, 0), (0, 1)))) @ turn + 0.1
    limb, fibre = MeshedLimb(domain, axis=turn[0]), Fibre(FIBRE.points @ turn + 0.1, 1)
    own = impulse_responses(limb, Electrodes(points, grid.radius), comm=MPI.COMM_SELF)
    assert gap(fit_recording(own, record(own, fibre)), fibre) < 5e-4


@pytest.mark.long
def test_a_fibre_longer_than_the_limb_is_refused(small):
    with pytest.raises(SolveError, match="stays in the muscle"):
        fit_recording(small, record(small), lengths=(0.14, 0.14))


@pytest.mark.long
@pytest.mark.parametrize("correlated", [False, True])
def test_standard_errors_match_the_scatter_over_noise_draws(small, correlated):
    times, random = np.arange(-48, 72) / 2048, np.random.default_rng(1)
    clean = small.simulate(FIBRE, SOURCE, times).values
    estimates, errors = [], []
    for _ in range(40):
        noise = random.standard_normal(clean.shape)
        if correlated:
            noise = sum(np.roll(noise, (lag, k), (0, 1)) for lag in range(5) for k in range(3))
        values = clean + 0.05 * clean.std() * noise / noise.std()
        observed = observe(
            Signals(times, values, small.electrodes.names), small.electrodes, "average"
        )
        fit = fit_recording(small, observed, initial=FIBRE)
        names = ("velocity", "onset", "width", "gain")
        source = [getattr(fit.source, name) for name in names]
        estimates.append([*source, *LIMB.from_space(fit.fibre.at(0)), *fit.fibre.lengths])
        names += ("junction", "depth", "lengths")
        errors.append(np.hstack([fit.standard_errors[name] for name in names]))
    ratios = np.mean(errors, axis=0) / np.std(estimates, axis=0, ddof=1)
    assert_allclose(np.log(ratios), 0, atol=np.log(1.5))  # 40 draws know a scatter to 11 %


@pytest.mark.long
def test_random_units_from_another_mesh_are_found():
    limb, grid = Limb(), Electrodes.grid()
    model, truth = (
        impulse_responses(limb, grid, size=size, comm=MPI.COMM_SELF) for size in (0.002, 0.0017)
    )
    for seed in range(4):
        draw = np.random.default_rng(seed).uniform
        place = limb.to_space(draw([-0.03, -0.012, 0.008], [0.03, 0.012, 0.016]))
        fibre = Fibre.straight(place, [1, *draw(-0.04, 0.04, 2)], draw(0.025, 0.05, 2))
        source = Source(velocity=draw(3, 5), onset=draw(0, 0.002), width=draw(1e-3, 3e-3), gain=99)
        fit = fit_recording(model, record(truth, fibre, source, np.arange(200) * 1e-4, seed=seed))
        assert np.linalg.norm(fit.fibre.at(0) - place) < 5e-4
        assert fit.source.velocity == pytest.approx(source.velocity, abs=0.1)


@pytest.mark.long
@pytest.mark.skipif("FEM_INVERSE_DATA" not in os.environ, reason="needs measured data")
def test_measured_units_are_explained():
    folder = Path(os.environ["FEM_INVERSE_DATA"], "hdemg")
    table = pd.read_csv(folder / "electrodes.csv")
    grid = Electrodes(table[["x_m", "y_m"]], 0.001, table["channel"])
    thigh = Limb(length=0.28, radius=0.07, fat=0.003, bone_radius=0.015)
    responses = impulse_responses(thigh, grid, comm=MPI.COMM_SELF)
    for name, least in {"mu1": (0.80, 0.68), "mu4": (0.83, 0.62)}.items():
        signals = read_signals(folder / f"{name}.csv", comm=MPI.COMM_SELF)
        for montage, share in zip(("average", "differential"), least, strict=True):
            observed = observe(signals, grid, montage)
            line, curve = (
                fit_recording(responses, observed, shape=s) for s in ("straight", "curve")
            )
            assert line.converged and curve.converged
            assert share <= explained(line, observed) < explained(curve, observed)
            assert 3 < line.source.velocity < 5
