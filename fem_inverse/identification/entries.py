"""What a fit tells beside its parameter: its files, forces and offsets. Collective."""

from collections.abc import Sequence
from typing import Any

from fem_inverse.doubts import record_doubt
from fem_inverse.identification.observation import Rows
from fem_inverse.identification.problem import ProblemPoint
from fem_inverse.identification.readings import Change
from fem_inverse.io.accounts import Account, warnings_of
from fem_inverse.parallel import global_sum


def inputs_of(data: Sequence[Any]) -> tuple[Account, ...]:
    """How the files behind some data were read. Their warnings become the result's."""
    sets = [own for d in data for own in ((d.data, d.baseline) if isinstance(d, Change) else [d])]
    accounts = {id(own): own for each in sets if (own := getattr(each, "account", None))}
    for sentence in (sentence for own in accounts.values() for sentence in warnings_of(own)):
        record_doubt(sentence)
    return tuple(accounts.values())


def forces(point: ProblemPoint) -> list[dict[str, Any]]:
    """For each reaction its load case, boundary and direction, and both of its values."""
    rows = []
    for each in point.problem.observations:
        if each.reaction and isinstance(each, Rows):
            fitted = global_sum(each.comm, each.predict(point.states[each.case], point.parameter))
            noise = {} if each.given.noise is None else {"noise": float(each.given.noise[0])}
            own = {"measured": each.given.value, "fitted": fitted, **noise}
            rows.append({"case": each.case, "reaction": each.given.label, **own})
    return rows


def fitted_offsets(point: ProblemPoint) -> dict[str, list[Any]]:
    """The summary's entries for rigid motions and slice offsets, with one for each set of data."""
    found: dict[str, list[Any]] = {}
    for each in point.problem.observations:
        if isinstance(each, Rows) and each.offsets:
            numbers = each.fitted_offsets(point.states[each.case], point.parameter)
            for key, value in each.offsets.described(numbers).items():
                found.setdefault(key, []).append(value)
    return found
