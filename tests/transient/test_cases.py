"""Case files and measurements in time."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mpi4py import MPI

import fem_inverse as fi

both = pytest.mark.parallel([1, 2])
long = pytest.mark.long
DATA = Path(os.environ.get("FEM_INVERSE_DATA", "none")).absolute()
measured = pytest.mark.skipif(not (DATA / "pumping").exists(), reason="needs the data")
PUMPING = DATA.parent / "cases" / "transient-pumping.toml"
CASE = """
model = { name = "diffusion", source = "4 * t", reaction = "r" }
mesh = { box = [[0, 0], [1, 1]], cells = [4, 4] }
boundary.left.value = "sin(t) * y"
time = { end = 1, step = 0.05, double_every = 4 }
data = { truth = { a = 0.3, r = 2 }, points = [4, 4], times = [0.3, 0.5, 1], refine = 0 }
parameter = { space = "constant", initial = { a = 1, r = 1 } }
"""


@pytest.fixture
def folder(tmp_path):
    if MPI.COMM_WORLD.rank == 0:
        (tmp_path / "case.toml").write_text(CASE)
    return MPI.COMM_WORLD.bcast(tmp_path)


@measured
@both
def test_the_pumping_test_of_oude_korendijk():
    result = fi.run(PUMPING)
    assert result.parameter["T"] == pytest.approx(462.6, rel=1e-3) and not result.warnings
    assert result.parameter["S"] == pytest.approx(1.779e-4, rel=3e-3)
    assert result.rms_residual == pytest.approx(0.05006, rel=1e-3)
    assert (result.points_used, result.summary()["steps"]) == (69, 159)
    errors = result.standard_errors
    assert errors.std / errors.estimates == pytest.approx([0.0248, 0.0939], rel=0.05)


@measured
@long
@both
def test_the_leaky_aquifer_of_dalem():
    changes = {
        "data.file": str(DATA / "pumping" / "dalem.csv"),
        "model.reaction": "1/c",
        "mesh.box": [[0.1], [1e5]],
        "boundary.left.flux": "761/(2*pi*0.1)",
        "parameter.initial": {"T": 1000.0, "S": 1e-3, "c": 500.0},
    }
    errors = fi.run(PUMPING, changes).standard_errors
    assert (abs(errors.estimates / [1677, 1.762e-3, 331.1] - 1) < [1e-3, 3e-3, 5e-3]).all()
    assert errors.std / errors.estimates == pytest.approx([0.0259, 0.0648, 0.228], rel=0.05)


@both
def test_a_case_saves_its_series(folder):
    result = fi.run(folder / "case.toml", out=folder / "out")
    assert result.parameter == pytest.approx({"a": 0.3, "r": 2}, rel=0.02)
    assert result.state.times == pytest.approx(
        [0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1]
    )
    stored = fi.read_result(folder / "out")
    assert [*stored.tables["fit"]] == ["x", "y", "t", "u_measured", "u_predicted"]
    assert [*stored.tables["fit"].t[:4]] == [0.3, 0.5, 1, 0.3]
    assert {"series.png", "series_map.png", "frames.png", "state.h5"} <= {*stored.files}
    played = fi.read_points(folder / "out" / "state.xdmf", frame="all")
    last = played.times == 1
    assert played.values[last, 0] == pytest.approx(result.state.values(played.points[last])[-1])
    assert fi.run(folder / "out" / "case.toml").objective == pytest.approx(result.objective)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"time": {"end": 1}}, "Give end and step"),
        ({"time.step": 1e-9, "time.double_every": 10**7}, "the limit is"),
        ({"time": {"times": [0, 1, 0.5]}}, "must increase"),
        ({"time.scheme": "newmark"}, "does not suit"),
        ({"data.times": [2]}, "within the run"),
        ({"model.capacity": "rho"}, "model.capacity.*rho"),
        ({"model.reaction": "r", "model.conductivity": 1}, "No formula uses the unknown a"),
        ({"model": {"name": "elasticity", "poisson": 0.3}, "boundary": {}}, r"has no \[time\]"),
    ],
)
def test_a_case_is_refused_by_its_key(folder, changes, words):
    with pytest.raises(fi.InputError, match=words):
        fi.run(folder / "case.toml", changes)


ROWS = pd.DataFrame({"x": [0.2, 0.6] * 3, "t": np.repeat([0.5, 1, 2], 2), "u": np.arange(6.0)})


def require_rows(data):
    assert np.c_[data.points, data.times, data.values].tolist() == ROWS.to_numpy().tolist()


def test_times_in_a_column_in_files_and_in_frames(tmp_path):
    ROWS.to_csv(tmp_path / "a.csv", index=False)
    require_rows(fi.read_points(tmp_path / "a.csv"))
    ROWS.rename(columns={"t": "days"}).to_csv(tmp_path / "b.csv", index=False)
    require_rows(fi.read_points(tmp_path / "b.csv", columns={"t": "days"}))
    for k, (_, rows) in zip([9.25, 9.5, 10], ROWS.groupby("t"), strict=True):
        rows.drop(columns="t").to_csv(tmp_path / f"u_{k}.csv", index=False)
    require_rows(fi.read_points(tmp_path / "u_*.csv", times=[0.5, 1, 2]))
    with pytest.raises(fi.InputError, match="3 files, but 2 times"):
        fi.read_points(tmp_path / "u_*.csv", times=[0.5, 1])
    with pytest.raises(fi.InputError, match="do not state their times"):
        fi.read_points(tmp_path / "u_*.csv")
    ROWS.assign(t="12:00:01").to_csv(tmp_path / "clock.csv", index=False)
    with pytest.raises(fi.InputError, match="holds text, such as '12:00:01'"):
        fi.read_points(tmp_path / "clock.csv", columns={"t": "t"})
    (tmp_path / "c.csv").write_text("x,u @ t=0.5,u @ t=1,u @ t=2\n0.2,0,2,4\n0.6,1,3,5\n")
    require_rows(fi.read_points(tmp_path / "c.csv", frame="all"))


def test_a_steady_model_refuses_a_file_of_several_times(tmp_path):
    ROWS.to_csv(tmp_path / "a.csv", index=False)
    model = fi.diffusion(
        fi.box([[0], [1]], 4), values={"all": 0}, source=1, parameter_space="constant"
    )
    with pytest.raises(fi.InputError, match='points repeat.*frame = "t=2'):
        fi.identify(model, fi.read_points(tmp_path / "a.csv"), initial=1)
    assert fi.identify(model, fi.read_points(tmp_path / "a.csv", frame=2), initial=1).converged


@long
@pytest.mark.parametrize("start", [2, 9])
def test_the_inclusion_of_a_shear_wave(start):
    def slab(finer):
        source = "exp(-(x - 4)^2 / 2) * sin(0.6*pi*t) * sin(0.15*pi*t)^2 * (t <= 20/3)"
        domain = fi.box([[0, 0], [40, 24]], [40 * finer, 24 * finer], "quadrilateral")
        times, sides = np.linspace(0, 24, 240 * finer + 1), ["left", "right"]
        return fi.shear_waves(domain, times=times, source=source, viscosity=0.2, absorbing=sides)

    truth, points = "4 + 12 * ((x - 22)^2 + (y - 12)^2 < 25)", np.mgrid[8:39, 2:23].reshape(2, -1).T
    data = fi.simulate(slab(2), truth, points=points, times=np.arange(1, 97) / 4, noise=0.015)
    result = fi.identify(
        slab(1), data, initial=start, transform="log", weight=6.7e-7, tolerance=1e-4
    )
    mu = result.parameter
    distance = np.linalg.norm(mu.function_space.tabulate_dof_coordinates() - [22, 12, 0], axis=1)
    found = (
        result.rms_residual / 0.015,
        np.median(mu.x.array[distance > 7]),
        mu.x.array[distance < 3].mean(),
    )
    print(found, result.timings, result.details, result.warnings)
    assert (
        result.converged
        and (abs(np.divide(found, [1.007, 4.02, 17.9]) - 1) < [0.005, 0.02, 0.05]).all()
    )
