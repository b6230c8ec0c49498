from pathlib import Path

import pytest

import fem_inverse as fi

# The case, its changes, and the entries of its summary with their tolerances.
FORMATS = Path(__file__).parents[1] / "formats" / "2"
CUBE = {"mesh.cells": [8, 8, 8], "solver.linear": "iterative", "data.noise": 1e-4}
TASKS = {
    "elastography": (
        {"mesh.parameters.size": 0.08, "regularization.kind": "h1"},
        {"objective": 1e-8, "relative_error": 1e-4},
    ),
    str(FORMATS / "identify.toml"): (CUBE, {"objective": 1e-8}),
    str(FORMATS / "minimize.toml"): ({"mesh.cells": [40]}, {"objective": 1e-5}),
    "sensors": ({}, {"objective": 1e-8}),
    "slit": ({"adapt.tolerance": 0.02}, {"goal": 1e-9, "nodes": 0}),
    "semg": ({"responses.size": 0.004, "grid.cols": 7}, {"variance_explained": 1e-6}),
    "reach": ({"search.max_starts": 4}, {"objective": 1e-6}),
}


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.parametrize("case", TASKS, ids=lambda case: Path(case).stem)
def test_each_task_gives_its_serial_answer(case, launch, tmp_path):
    changes, entries = TASKS[case]
    program = f"import fem_inverse as fi, sys; fi.run({case!r}, {changes}, out=sys.argv[1])"
    for ranks in 1, 4:
        launch(ranks, "-c", program, ranks)
    one, four = (fi.read_result(tmp_path / name).summary() for name in "14")
    assert (one["converged"], one["files"], 4) == (four["converged"], four["files"], four["ranks"])
    for key, tolerance in entries.items():
        assert four[key] == pytest.approx(one[key], rel=tolerance), key
