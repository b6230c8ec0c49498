"""The choice of electrodes, against all choices and against fits of simulated recordings."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

import fem_inverse as fi
from fem_inverse import InputError, semg

LIMB = semg.Limb(length=0.09, radius=0.025, fat=0.003, bone_radius=0.006)
GRID, TIMES = semg.Electrodes.grid(4, 4), np.arange(60) / 4000
SOURCE, JUNCTION = semg.Source(width=0.002), [0.005, 0.003, 0.016]
FIBRE = semg.Fibre.straight(JUNCTION, lengths=[0.025, 0.02])
CASE = """task = "semg"
limb = {length = 0.09, radius = 0.025, fat = 0.003, bone_radius = 0.006}
grid = {rows = 4, cols = 4}
responses = {size = 0.003}
design = {electrodes = 5, unit = {center = [0.005, 0.003, 0.016]}}
source = {half_length = 0.025}
"""


@pytest.fixture(scope="module")
def responses():
    return semg.impulse_responses(LIMB, GRID, size=0.003)


def scaled_slopes(responses):
    """By differences of whole simulations. The prior is the standard normal one."""
    sizes = np.array([0.1, 0.1, 0.1, 1, 1, 0.1, 0.1, 0.03, 5, 0.01, 5])

    def signals(p):
        fibre = semg.Fibre.straight(JUNCTION + p[:3], [1, *p[3:5]], FIBRE.lengths + p[5:7])
        wave = semg.Source(onset=p[7], velocity=4 + p[8], width=0.002 + p[9], gain=np.exp(p[10]))
        return responses.simulate(fibre, wave, TIMES).values

    noise = 0.05 * np.sqrt(np.mean(signals(0 * sizes) ** 2))
    slopes = [(signals(h) - signals(-h)) / 2e-7 / noise for h in 1e-7 * np.diag(sizes)]
    return np.transpose(slopes)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("montage", "known"), [("monopolar", False), ("average", True)])
def test_the_best_4_of_16_are_found(responses, montage, known):
    rows = scaled_slopes(responses)[..., : 7 if known else 11]

    def variance(chosen):
        S = rows[[*chosen]]
        S = (S - S.mean(axis=0) * (montage == "average")).reshape(-1, S.shape[-1])
        return 0.01 * np.linalg.inv(S.T @ S + np.eye(S.shape[1])).diagonal()[:3].sum()

    design = semg.choose_electrodes(
        responses, FIBRE, SOURCE, TIMES, 4, montage=montage, known_source=known
    )
    own = variance([GRID.names.index(name) for name in design.chosen])
    assert design.converged and len({*design.chosen}) == 4
    assert design.rounded.variances[:3].sum() == pytest.approx(own, rel=0.01)
    assert own <= 1.05 * min(map(variance, itertools.combinations(range(16), 4)))


@pytest.mark.long
def test_fits_scatter_as_the_design_predicts(responses):
    design = semg.choose_electrodes(responses, FIBRE, SOURCE, TIMES, 6, noise=0.02)
    others, errors = [name for name in GRID.names if name not in design.chosen], []
    for seed in range(40):
        signals = responses.simulate(FIBRE, SOURCE, TIMES, noise=0.02, seed=seed)
        unit = semg.locate(responses, signals, exclude=others, repair=False, initial=FIBRE)
        errors.append(unit.fibre.at(0.0) - JUNCTION)
    assert np.sum(np.square(errors)) / 40 == pytest.approx(design.rounded.criterion, rel=0.45)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"count": 17}, "among 16"),
        ({"count": 2}, "count"),
        ({"montage": "differential"}, "montage"),
        ({"source": replace(SOURCE, onset=1.0)}, "silent"),
        ({"fibre": semg.Fibre.straight([0, 0, 0.03])}, "muscle"),
    ],
)
def test_a_design_that_cannot_be_is_refused(responses, keywords, words):
    given = {"fibre": FIBRE, "source": SOURCE, "times": TIMES, "count": 4} | keywords
    with pytest.raises(InputError, match=words):
        semg.choose_electrodes(responses, **given)


@pytest.mark.parallel([1, 2])
def test_a_case_chooses_electrodes(responses, tmp_path):
    if MPI.COMM_WORLD.rank == 0:
        (tmp_path / "case.toml").write_text(CASE)
    folder = MPI.COMM_WORLD.bcast(tmp_path)
    design = fi.run(folder / "case.toml", out=folder / "out")
    fibre, times = semg.Fibre.straight(JUNCTION, lengths=0.025), (np.arange(200) + 0.5) / 1e4
    keywords = {"montage": "monopolar", "known_source": True}
    same = semg.choose_electrodes(responses, fibre, semg.Source(), times, 5, **keywords)
    stored = fi.read_result(folder / "out")
    assert design.chosen == same.chosen == [*stored.tables["rounded"].label]
    assert stored.summary()["chosen"] == same.chosen
