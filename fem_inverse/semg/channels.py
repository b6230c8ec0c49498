"""Which columns of a recording are channels of EMG, and in what unit."""

import re
from collections.abc import Sequence

import numpy as np

from fem_inverse.errors import InputError
from fem_inverse.io import units
from fem_inverse.io.accounts import listed
from fem_inverse.io.tables import Table
from fem_inverse.semg.signals import Signals, gaps, sampling_step

TIME = ("time", "t")
_NO_EMG = re.compile(r"%|a\.u|no unit|bool|adc|count", re.I)
_AUXILIARY = re.compile(r"aux|force|torque|load|trig|sync|ref|acc", re.I)


def signals_in(table: Table, wanted: str | Sequence[str] | None) -> Signals:
    times, clock = table.quantity(TIME, "s"), str(table.find(TIME, "s"))
    stated = {name: _voltage(table, name) for name in table.names if name != clock}
    if not stated:
        raise InputError(f"{table.path} has only times. Add a column for each channel.")
    wrong = np.flatnonzero(~(np.diff(times, prepend=-np.inf) > 0) | ~np.isfinite(times))
    if len(wrong):
        raise InputError(
            f"{table.place(wrong[0])}: the times must increase, but this one is "
            f"{times[wrong[0]]:g} s. Sort the rows, and give each its own time."
        )
    usable = [
        n
        for n, (_, unit) in stated.items()
        if units.factor(unit or "V", "V") and table.is_numeric(n)
    ]
    names = _chosen(table, usable, wanted) if wanted is not None else usable or [*stated]
    for name in [n for n in stated if n not in usable] if wanted is None else ():
        unit = stated[name][1] or "%"
        if not units.is_unit(unit) and not _NO_EMG.search(unit):
            table.account.doubts.append(f"'{name}' is left out, as {unit} is no known voltage.")
    values, taken = np.empty((len(names), len(times))).T, {}
    for k, name in enumerate(names):
        taken[name] = stated[name][1] or _shared_unit(name, {n: stated[n][1] for n in usable})
        if (factor := units.factor(taken[name], "V")) is None:
            raise InputError(
                f"column '{name}' is in {taken[name]}, which cannot be converted to V. Correct its "
                "unit in the header, or choose other channels."
            )
        table.measured(name, values[:, k])
        values[:, k] *= factor.numerator
        values[:, k] /= factor.denominator
    pauses, rate = gaps(times), 1 / (sampling_step(times) or np.inf)
    if len(pauses):
        table.account.doubts.append(
            f"It lacks the samples from {times[pauses[0]]:g} to {times[pauses[0] + 1]:g} s"
            + (f", and has {len(pauses) - 1} more gaps." if len(pauses) > 1 else ".")
        )
    table.account.facts |= {
        "channels": f"{len(names)} in {listed(dict.fromkeys(taken.values()))}: {listed(names, 4)}",
        "samples": f"{len(times):,} at {rate:.6g} Hz, from {times[0]:g} s",
    }
    if others := [name for name in stated if name not in taken]:
        table.account.facts["not used"] = listed(others)
    return Signals(times, values, [stated[name][0] for name in names])


def _voltage(table: Table, name: str) -> tuple[str, str | None]:
    """A channel's name and unit, which may also stand at its end, as in ch1_mV."""
    stem, ending = units.in_name(name)
    if table.unit(name) is None and ending and units.factor(ending, "V"):
        return stem, ending
    return name, table.unit(name)


def _shared_unit(name: str, stated: dict[str, str | None]) -> str:
    """That of the channels which are named alike, or which alone has one and comes first."""
    stem, (first, leading) = re.sub(r"\d", "", name), next(iter(stated.items()), ("", None))
    alike = {unit for other, unit in stated.items() if unit and re.sub(r"\d", "", other) == stem}
    if not alike and leading and not _AUXILIARY.match(first) and len({*stated.values()}) == 2:
        alike = {leading}
    return alike.pop() if len(alike) == 1 else "uV"


def _chosen(table: Table, usable: list[str], wanted: str | Sequence[str]) -> list[str]:
    def place(word: str) -> int:
        if word not in table and word.isdecimal() and 0 < int(word) <= len(usable):
            word = usable[int(word) - 1]
        return table.names.index(table.find([word], "V") or table.name(word))

    names: list[str] = []
    for entry in map(str, [wanted] if isinstance(wanted, str) else wanted):
        ends = [entry] if entry in table else [word.strip() for word in entry.split("..")]
        first, last = place(ends[0]), place(ends[-1])
        step = 1 if first <= last else -1
        names += [table.names[k] for k in range(first, last + step, step)]
    if not names or table.find(TIME, "s") in names:
        raise InputError(f'channels must name some of {listed(usable)}, or a range such as "1..8".')
    return [*dict.fromkeys(names)]
