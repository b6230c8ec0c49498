"""The searches on the paper's planar reach, from exact moments."""

from functools import cache

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose

from fem_inverse.reproduce.findings import Comparison
from fem_inverse.reproduce.sensorimotor import findings
from fem_inverse.sensorimotor import identify, planar_reach
from fem_inverse.sensorimotor.reach import PAPER_THETA

pytestmark = pytest.mark.long
TRUTH = np.array(PAPER_THETA)


@cache
def problem():
    system = planar_reach()
    return system, system.solve(TRUTH).moments


@pytest.mark.parametrize("seed", range(10))
def test_the_default_search_recovers_every_parameter(seed):
    result = identify(*problem(), seed=seed)
    assert result.converged
    assert np.count_nonzero(TRUTH) == 16
    assert_allclose(result.theta[TRUTH > 0], TRUTH[TRUTH > 0], rtol=0.01)


@pytest.mark.parametrize("seed", range(10))
def test_trlwaroa_succeeds_with_the_expected_starts(seed):
    """An independent implementation makes 95.4 starts, with a standard deviation of 15."""
    result = identify(*problem(), method="trlwaroa", samples=10_000, gamma=0.7, v=0, seed=seed)
    assert result.history["objective"].min() <= -0.999  # before the polish
    assert result.objective <= -0.999
    assert result.local_starts == pytest.approx(95.4, abs=4 * 15)


def test_the_quick_reproduction_agrees_with_the_papers_counts():
    tables = {t.name: t for t in findings(MPI.COMM_WORLD, True) if isinstance(t, Comparison)}
    assert [row.verdict for row in tables["starts"].rows] == ["reproduced"] * 3 + ["not run"] * 15
    assert {row.verdict for row in tables["others"].rows} == {"not reproducible"}
