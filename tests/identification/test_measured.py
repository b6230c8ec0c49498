"""Whole inversions of two displacement images whose answers are known, from their case files."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mpi4py import MPI

from fem_inverse.cases.case import load_case
from fem_inverse.identification.synthetic import errors

DATA = Path(os.environ.get("FEM_INVERSE_DATA", "")).absolute()
PLATE, PIXELS = "elastography-measured.toml", "elastography-pixels.toml"
STIFF, SOFT = (0.65, 0.66, 0.12), (0.30, 0.35, 0.13)  # centre and radius

pytestmark = pytest.mark.skipif(
    "FEM_INVERSE_DATA" not in os.environ, reason="FEM_INVERSE_DATA names no folder of data"
)


def solve(name, *changes, comm=MPI.COMM_SELF):
    result = load_case(str(DATA.parent / "cases" / name), changes, comm).settings.run(comm).result
    assert result.converged, result.reason
    return result


def nodes(result):
    return result.parameter.function_space.tabulate_dof_coordinates()[:, :2]


def as_image(result, axes=(0, 1)):
    """The modulus on a uniform grid, in an order that no numbering or unit changes."""
    points = nodes(result)[:, axes]
    places = np.round(3300 * (points - points.min(axis=0)) / np.ptp(points, axis=0))
    return result.parameter.x.array[np.lexsort(places.T)]


def within(points, disc, fraction=1.0):
    x, y, radius = disc
    return np.hypot(points[:, 0] - x, points[:, 1] - y) < fraction * radius


def inclusions(result):
    points, values = nodes(result), result.parameter.x.array
    background = ~within(points, STIFF, 1.5) & ~within(points, SOFT, 1.5)
    parts = within(points, STIFF, 0.6), within(points, SOFT, 0.6), background
    return [float(values[part].mean()) for part in parts]


def error_against_discs(result):
    truth = result.parameter.copy()
    truth.x.array[:] = 1 + 1.5 * within(nodes(result), STIFF) - 0.6 * within(nodes(result), SOFT)
    return errors(result.parameter, truth)["relative_error"]


@pytest.fixture(scope="module")
def plate():
    return solve(PLATE)


@pytest.fixture(scope="module")
def table():
    return pd.read_csv(DATA / "dic" / "open_hole.csv")[["x", "y", "u", "v", "ZNCC"]]


@pytest.fixture
def solve_table(tmp_path):
    def run(table, *changes):
        table.to_csv(tmp_path / "plate.csv", index=False)
        return solve(PLATE, f"data.file={tmp_path / 'plate.csv'}", *changes)

    return run


def test_the_hole_in_the_plate_is_found(plate, table):
    points, modulus = nodes(plate), plate.parameter.x.array
    soft = modulus < 0.3 * np.median(modulus)
    centre = points[soft].mean(axis=0)
    radius = np.sqrt(soft.sum() * np.ptp(points, axis=0).prod() / (33 * 100) / np.pi)
    print(f"centre {centre}, radius {radius:.1f}")
    assert np.linalg.norm(centre - (143.5, 472.3)) < 8
    assert 42 < radius < 62
    assert plate.points_used == (table.ZNCC >= 0.99).sum()
    assert plate.points_used + plate.points_dropped == 30_000


@pytest.mark.parametrize("s", [1e-5, pytest.param(1e3, marks=pytest.mark.long)])
def test_other_units_give_the_same_map(plate, table, solve_table, s):
    scaled = table * [s, s, s, s, 1]
    other = solve_table(
        scaled, f"data.huber_width={0.02 * s}", f"regularization.weight={1e-6 * s**2}"
    )
    print(f"largest change {abs(as_image(other) / as_image(plate) - 1).max():.1e}")
    assert as_image(other) == pytest.approx(as_image(plate), rel=1e-6)
    assert other.objective / s**2 == pytest.approx(plate.objective, rel=1e-6)


@pytest.mark.long
def test_the_order_of_rows_and_columns_does_not_matter(plate, table, solve_table):
    other = solve_table(table.sample(frac=1, random_state=0)[["v", "ZNCC", "y", "u", "x"]])
    print(f"largest change {abs(as_image(other) / as_image(plate) - 1).max():.1e}")
    assert as_image(other) == pytest.approx(as_image(plate), rel=1e-6)


@pytest.mark.long
def test_swapped_axes_give_the_transposed_map(plate, table, solve_table):
    swapped = table.rename(columns={"x": "y", "y": "x", "u": "v", "v": "u"})
    other = as_image(solve_table(swapped, "mesh.cells=[100, 33]"), axes=(1, 0))
    print(f"largest change {abs(other / as_image(plate) - 1).max():.1e}")
    assert other == pytest.approx(as_image(plate), rel=1e-6)


def test_the_inclusions_reach_their_reference_values():
    result = solve(PIXELS)
    report(result)
    assert result.objective == pytest.approx(2.609e-5, rel=0.01)
    assert inclusions(result) == pytest.approx([2.586, 0.385, 1.0], rel=0.05)
    assert error_against_discs(result) == pytest.approx(0.075, rel=0.05)


@pytest.mark.long
def test_the_discrepancy_principle_fits_down_to_the_noise():
    result = solve(PIXELS, "regularization.weight=discrepancy")
    report(result)
    assert result.rms_residual == pytest.approx(0.005, rel=0.02)


@pytest.mark.long
def test_total_variation_sharpens_the_discs():
    changes = "regularization.kind=tv", "regularization.weight=1e-6"
    result = solve(PIXELS, *changes)
    report(result)
    assert error_against_discs(result) < 0.06


@pytest.mark.long
def test_a_gmsh_mesh_gives_the_values_of_the_box():
    result = solve(PIXELS, "mesh.file=phantom.geo")
    report(result)
    assert result.objective == pytest.approx(2.609e-5, rel=0.01)
    assert inclusions(result) == pytest.approx([2.586, 0.385, 1.0], rel=0.05)


@pytest.mark.long
def test_uy_alone_shows_more_than_half_the_contrast_of_each_disc():
    result = solve(PIXELS, 'data.components=["uy"]')
    report(result)
    stiff, soft, background = inclusions(result)
    assert result.fits[0].names == ("uy",)
    assert 0.5 < (stiff - 1) / 1.5 < 1.1
    assert 0.5 < (1 - soft) / 0.6 < 1.1
    assert background == pytest.approx(1.0, rel=0.05)
    assert result.rms_residual == pytest.approx(0.005, rel=0.05)


@pytest.mark.long
@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("name", [PLATE, PIXELS])
def test_ranks_agree(name):
    comm = MPI.COMM_WORLD
    alone = comm.bcast(solve(name).objective if comm.rank == 0 else None)
    assert solve(name, comm=comm).objective == pytest.approx(alone, rel=1e-6)


def report(result):
    """The figures of docs/identification.md, which `pytest -s` shows."""
    print(
        f"J {result.objective:.4e}, weight {result.regularization_weight:.3g}, "
        f"RMS {result.rms_residual:.5f}, means {np.round(inclusions(result), 3)}, "
        f"error {error_against_discs(result):.4f}, {result.iterations} steps"
    )
