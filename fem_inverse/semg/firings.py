"""The firings of each motor unit, from a list of times or from a recording's columns of pulses."""

import re

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.io.accounts import listed
from fem_inverse.io.tables import Table
from fem_inverse.semg.channels import TIME

UNITS = "unit", "motor unit", "mu", "unit id", "mu id", "motor unit id", "unit number", "cluster"
_TIME = (*TIME, "onset")
_OF_A_UNIT = re.compile(r"(mu|unit|motor.?unit)[ _]?\d+", re.I)
_FASTEST_FIRING = 0.005  # s; rows that follow each other faster are samples


def firings_in(table: Table) -> dict[str, Array]:
    if all(map(_OF_A_UNIT.fullmatch, table.names)):
        columns = {name: table.quantity([name], "s") for name in table.names}
        return {name: times[np.isfinite(times)] for name, times in columns.items()}
    if not (clock := table.find(_TIME, "s")):
        raise InputError(
            f"{table.path} has the columns {listed(table.names)}. Call that of the firing times "
            "time_s, or give each motor unit a column such as MU1."
        )
    times = table.quantity(_TIME, "s")
    for row in np.flatnonzero(~np.isfinite(times))[:1]:
        raise InputError(f"{table.place(row)}: the firing has no finite time. Remove the row.")
    column, steps = table.called(*UNITS), np.diff(times)
    others = [name for name in table.names if name not in (clock, column)]
    if (
        not column
        and others
        and len(steps) > 2
        and 0 < steps.min() <= steps.max() < _FASTEST_FIRING
    ):
        return _pulse_trains(table, times, others)
    table.report({"time": clock} | ({"unit": column} if column else {}))
    labels = np.array(table.text(column) if column else [table.path.stem] * len(times))
    for name in others:
        values = table.text(name)
        if len({*labels}) < len({*zip(labels, values, strict=True)}) <= len(times) / 2:
            table.account.doubts.append(
                f"The column '{name}' divides the firings into groups, which are joined. If they "
                "are motor units, call it unit. Or choose one, as in "
                f"'{table.path.name}#{name}={values[0]}'."
            )
    return {name: times[labels == name] for name in dict.fromkeys(labels.tolist())}


def _pulse_trains(table: Table, times: Array, names: list[str]) -> dict[str, Array]:
    """A unit fires where a pulse begins. Those of a decomposition are numbered as its columns."""
    decomposed = [name for name in names if "decomposition of" in name.casefold()]
    columns = {name: table.numbers(name) for name in decomposed or names if table.is_numeric(name)}
    trains = {
        n: own for n, own in columns.items() if np.isin(own, (0, 1)).all() and 0 < own.mean() < 0.5
    }
    if not trains:
        raise InputError(
            f"{table.path} is a recording, in which no column marks firings by 0 and 1. Give a "
            "table with the columns time_s and unit, or export the decomposition with it."
        )
    labels = {name: str(k + 1) for k, name in enumerate(decomposed)}
    table.account.facts["columns"] = listed(trains)
    return {labels.get(n, n): times[np.diff(own, prepend=0) == 1] for n, own in trains.items()}
