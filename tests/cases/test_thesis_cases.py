import pytest
from mpi4py import MPI

import fem_inverse as fi
from fem_inverse import InputError
from fem_inverse.cases.case import load_case
from fem_inverse.identification.synthetic import errors

OWN_SETTING = ["model.degree=1", "data.refine=0", "solver.objective=ee"]


def error(name, *changes):
    outcome = load_case(f"thesis-{name}", changes).settings.run(MPI.COMM_WORLD)
    assert outcome.result.converged
    return outcome.shown["error"]


@pytest.mark.parallel([1, 2])
def test_a_case_can_give_the_pressure_to_the_equation_error():
    found = error("elastic-1", *OWN_SETTING, "data.components=[0, 1, 2]")
    assert found == pytest.approx(5.32e-5, rel=0.03)


@pytest.mark.parametrize(
    ("name", "expected"), [("scalar-1", 5.2e-3), ("scalar-2", 0.00413), ("scalar-3", 0.00797)]
)
def test_the_scalar_cases_take_their_data_from_a_finer_mesh(name, expected):
    assert error(name) == pytest.approx(expected, rel=0.03)


@pytest.mark.long
@pytest.mark.parametrize(("name", "start"), [("elastic-1", 0.083), ("elastic-2", 0.092)])
def test_the_elastic_cases_remove_most_of_the_error_of_their_start(name, start):
    """From the interpolant, since no bilinear field comes near the jumps of the formula."""
    result = fi.run(f"thesis-{name}")
    assert result.converged and errors(result.parameter, result.truth)["error"] < start / 3


@pytest.mark.parametrize("component", ["-1", "1.5", "true"])
def test_a_component_is_a_name_or_an_index(component):
    with pytest.raises(InputError, match="data.components.0: Expected a name"):
        load_case("thesis-elastic-1", [f"data.components=[{component}]"])
