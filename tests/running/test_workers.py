"""Studies in plain Python: a worker returns its result, as its stored form."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from mpi4py import MPI

import fem_inverse as fi

CASES = {
    "diffusion": {"mesh.cells": [4, 4], "regularization.weight": 1e-6},
    "sensors": {"mesh.cells": [8, 8]},
    "slit": {"adapt.tolerance": 0.1},
    "via-point": {"search.max_starts": 1},
    "semg": {"responses.size": 0.005},
}
STUDY = """
import multiprocessing, sys, joblib, numpy as np
import fem_inverse as fi

def invert(a):
    model = fi.diffusion(fi.box([[0], [1]], 16), source=1, values={"all": 0})
    x = np.linspace(0, 1, 17)
    data = fi.PointData(x[:, None], x * (1 - x) / (2 * a))
    return fi.identify(model, data, initial=1.0, weight=1e-8)

if __name__ == "__main__":
    invert(1.0)
    if sys.argv[1] == "joblib":
        results = joblib.Parallel(2)(map(joblib.delayed(invert), [2, 3, 4]))
    else:
        with multiprocessing.get_context(sys.argv[1]).Pool(2) as pool:
            results = pool.map(invert, [2, 3, 4])
    print(*(result.tables["parameter"].value.mean().round(1) for result in results))
"""


def sent(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[pytest.mark.long] * (c == "semg")) for c in CASES]
)
def test_a_pickled_result_is_what_its_folder_holds(case, tmp_path):
    result = fi.run(case, CASES[case])
    stored, twin = fi.read_result(result.save(tmp_path / "a", figures=False)), sent(result)
    for other in twin, sent(twin), fi.read_result(twin.save(tmp_path / "b")), sent(stored):
        assert other.summary().keys() == stored.summary().keys()
        assert other.converged == result.converged and other.tables.keys() == stored.tables.keys()
        for name, table in stored.tables.items():
            pd.testing.assert_frame_equal(other.tables[name], table)
        assert stored.fields is None or other.fields == stored.fields
    assert copy.deepcopy(result).summary().keys() == result.summary().keys()


def test_a_deep_copy_has_its_own_field():
    result = fi.run("diffusion", CASES["diffusion"])
    copy.deepcopy(result).parameter.x.array[:] = 0
    assert result.parameter.x.array.min() > 0


def test_data_sweeps_and_errors_can_be_sent():
    data = fi.PointData([[0.5, 0.5]], [1.0], noise=0.1)
    np.testing.assert_array_equal(sent(data).values, data.values)
    sweep = fi.sweep("diffusion", {"data.seed": [1, 2]}, CASES["diffusion"])
    pd.testing.assert_frame_equal(sent(sweep).table, sweep.table)
    assert str(sent(fi.SolveError("why"))) == "why"


@pytest.mark.parallel(2)
def test_a_result_on_two_ranks_says_what_to_do():
    with pytest.raises(fi.InputError, match="save"):
        pickle.dumps(fi.run("diffusion", CASES["diffusion"]))
    assert sent(fi.run("diffusion", CASES["diffusion"], comm=MPI.COMM_SELF)).converged


@pytest.mark.parametrize("pool", ["fork", "joblib", pytest.param("spawn", marks=pytest.mark.long)])
def test_a_pool_returns_results_and_ends_quietly(python, tmp_path, pool):
    (tmp_path / "study.py").write_text(STUDY)
    assert python("study.py", pool).finish() == ("2.0 3.0 4.0\n", "")
