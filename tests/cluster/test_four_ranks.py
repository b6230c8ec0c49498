import pytest

import fem_inverse as fi

# The case, its changes, and the entries of its summary with their tolerances.
TASKS = {
    "elastography": ({}, {"objective": 1e-5, "relative_error": 1e-4}),
    "elastography-3d": ({"solver.linear": "iterative"}, {"objective": 1e-5}),
    "topology": ({"solver.max_iterations": 3, "mesh.cells": [30, 30]}, {"objective": 1e-5}),
    "sensors": ({}, {"objective": 1e-8}),
    "slit": ({"adapt.tolerance": 0.005}, {"goal": 1e-9, "nodes": 0}),
    "semg": ({}, {"variance_explained": 1e-6}),
    "reach": ({}, {"objective": 1e-6}),
}


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.parametrize("case", TASKS)
def test_each_task_gives_its_serial_answer(case, launch, tmp_path):
    changes, entries = TASKS[case]
    program = f"import fem_inverse as fi, sys; fi.run({case!r}, {changes}, out=sys.argv[1])"
    for ranks in 1, 4:
        launch(ranks, "-c", program, ranks)
    one, four = (fi.read_result(tmp_path / name).summary() for name in "14")
    assert (one["converged"], one["files"], 4) == (four["converged"], four["files"], four["ranks"])
    for key, tolerance in entries.items():
        assert four[key] == pytest.approx(one[key], rel=tolerance), key
