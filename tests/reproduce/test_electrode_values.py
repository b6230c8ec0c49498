"""The slit, the L-shape and the pipette against the paper and an independent implementation."""

from functools import cache

import pytest
from mpi4py import MPI

import fem_inverse as fi
from fem_inverse.cases.case import load_case
from fem_inverse.reproduce.electrode import findings, pipette, slit
from fem_inverse.reproduce.electrode.algorithms import rate, saving
from fem_inverse.reproduce.findings import Comparison, Skipped, Verdict

long = pytest.mark.long
compare = cache(lambda reaction: slit.compare(MPI.COMM_WORLD, reaction))


def effectivities(result, exact):
    fine = result.meshes.query("nodes > 3000")
    assert len(fine) >= 2
    return (fine["mesh_estimate"] + fine["iteration_estimate"]) / (exact - fine["goal"])


def rows_of(found):
    return [row for table in found if isinstance(table, Comparison) for row in table.rows]


@pytest.mark.parametrize(
    ("reaction", "goal", "objective"),
    [(0.0, 0.4500392, 0.0339867), pytest.param(1.0, 0.4291178, 0.0345084, marks=long)],
)
def test_the_goal_and_its_estimate_on_the_slit(reaction, goal, objective):
    result = fi.adapt(*fi.slit(reaction=reaction), initial=1.0, tolerance=6e-4)
    assert result.converged
    assert result.goal == pytest.approx(goal, abs=2 * 6e-4)
    assert result.objective == pytest.approx(objective, rel=2e-3)
    assert effectivities(result, goal).between(0.8, 1.2).all()


@long
def test_the_goal_and_its_estimate_on_the_l_shape():
    result = load_case("l-shape", ["adapt.tolerance=6e-4"]).settings.run(MPI.COMM_WORLD).result
    assert result.goal == pytest.approx(1, abs=2 * 6e-4)
    assert effectivities(result, 1).between(0.8, 1.2).all()


@long
def test_adaptivity_doubles_the_rate():
    runs = compare(0.0)
    assert rate(runs["global"], 3) == pytest.approx(-0.5, abs=0.1)
    assert rate(runs["mesh-adaptive"], 6) == pytest.approx(-1, abs=0.1)
    assert rate(runs["fully-adaptive"], 6) == pytest.approx(-1, abs=0.1)
    assert runs["global"]["error"].iloc[-1] == pytest.approx(2.6e-3, rel=0.02)
    assert saving(runs, "kkt_solves") == pytest.approx(2 / 3)


@long
def test_balancing_saves_solves_on_the_nonlinear_slit():
    solves = {name: meshes["kkt_solves"].iloc[-1] for name, meshes in compare(1.0).items()}
    assert solves["fully-adaptive"] <= 0.7 * solves["mesh-adaptive"]


@long
def test_table_1_agrees_but_for_its_stray_entry():
    rows = rows_of(slit.damped(MPI.COMM_WORLD, quick=False))
    (stray,) = (row for row in rows if row.verdict != Verdict.FITTED)
    assert len(rows) == 40
    assert stray.label == "iteration 19, iteration estimate"
    assert stray.computed == pytest.approx(-1.21e-6, rel=0.01)


@long
def test_table_4_ends_at_the_optimum():
    values = {row.label: row.computed for row in rows_of(pipette.alternation(MPI.COMM_WORLD))}
    for step, objective in {"step 0": 6775.2, "step 1a": 5918.1, "optimum": 5907.3}.items():
        assert values[f"{step}, J"] == pytest.approx(objective, rel=1e-3)
    positions, sizes = ([values[f"optimum, {kind}{i}"] for i in (1, 2)] for kind in "ms")
    assert positions == pytest.approx([5.742, 19.866], abs=0.03)
    assert sizes == pytest.approx([0.3570, 0.2841], abs=0.002)


@long
def test_a_quick_run_judges_the_iteration_estimate_and_lists_the_rest():
    found = list(findings(MPI.COMM_WORLD, quick=True))
    assert [row.verdict for row in found[0].rows[:36]] == [
        "not run",
        "fitted",
        "not run",
        "not run",
    ] * 9
    assert sum(isinstance(finding, Skipped) for finding in found) == 3
