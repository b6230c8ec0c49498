"""Which rows of a table count: those that the user has chosen, less totals and invalid ones."""

import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from fem_inverse.errors import InputError
from fem_inverse.io import frames
from fem_inverse.io.accounts import listed
from fem_inverse.io.tables.cells import number
from fem_inverse.io.tables.table import Table

_SUMS = r"(grand |sub-? ?)?totals?|sums?|summe|gesamt|somme|totale"
_SUM = re.compile(rf"({_SUMS})\b.{{0,30}}|.{{1,30}} total", re.I)
_STATISTIC = re.compile(
    r"(means?|average|avg|median|min(imum)?|max(imum)?"
    r"|std|st(d|andard)?[. _]*(dev(iation)?|err(or)?)|sd|sem"
    r"|count"
    r"|range|variance|rms|mittelwert|moyenne)\b[ .:]*(value|\(.*\))?",
    re.I,
)
_ROUNDING = 1e-12  # the relative error of a time that was summed up from its steps
_MOST_SUMS = 3
_LEAST_ROWS = 5  # among fewer, one may be the sum of the others by chance


def split_part(part: str | None) -> tuple[str | None, dict[str, str]]:
    """The name and the choice of rows in what follows a file's #, as in "Sheet2#group=1"."""
    pieces = (part or "").split("#")
    choices = frames.label_of(pieces.pop()) if "=" in pieces[-1] else {}
    return "#".join(pieces) or None, choices


def selected(table: Table, choices: Mapping[str, str]) -> Table:
    """The rows in which each of these columns has that value."""
    for name, wanted in choices.items():
        values, places = np.unique(table.text(name), return_inverse=True)
        fits = np.array([frames.is_same(wanted, value, _ROUNDING) for value in values.tolist()])
        if not fits.any():  # the column may have been kept in single precision
            fits = np.array([frames.is_same(wanted, value) for value in values.tolist()])
        if not fits.any():
            raise InputError(f"No row has {name}={wanted}. Choose from: {listed(values)}.")
        table = table.rows(fits[places])
        table.account.facts[f"chosen {table.name(name)}"] = wanted
    return table


def without_totals(table: Table) -> Table:
    """Without rows that begin with Total, those at the end such as Mean, and a last one of sums."""
    totals = np.zeros(len(table), dtype=bool)
    for place, name in enumerate(table.names):
        if not table.has_text(name):
            continue
        places, values = pd.factorize(np.array(table.text(name), dtype=object))
        counts = np.bincount(places)
        sums = np.array([bool(_SUM.fullmatch(label)) for label in values])[places]
        rare = np.array([bool(_STATISTIC.fullmatch(label)) for label in values]) & (counts == 1)
        # Short runs of such labels. A long one is a group of rows that goes by that name.
        either = sums | rare[places]
        runs = either * np.r_[1, np.diff(either)].cumsum()
        few = np.bincount(runs[sums], minlength=runs.max() + 1) <= _MOST_SUMS
        chosen = {*runs[sums]} if place == 0 else {*runs[sums]} & {runs[-1]}
        chosen |= {runs[-1]} if place < 2 else set()
        found = np.isin(runs, [run for run in chosen if run and few[run]])
        if found.any() and not found.all():
            totals |= found
            words = listed(dict.fromkeys(values[places[found]].tolist()))
            table.account.notes.append(f"Rows that sum up the others are left out: {words}.")
    if not totals.any() and _ends_in_sums(table):
        totals[-1] = True
        table.account.doubts.append("Its last row is the sum of the others, and is left out.")
    return table.rows(~totals)


def _ends_in_sums(table: Table) -> bool:
    if len(table) < _LEAST_ROWS:
        return False
    agreeing = 0
    for name in table.names:
        if table.has_text(name):
            if number(table.text(name)[-1]) is not None:
                return False
            continue
        values = table.numbers(name)
        if np.isfinite(last := values[-1]):
            if not abs(np.nansum(values[:-1]) - last) <= 1e-4 * abs(last):
                return False
            agreeing += bool(abs(last) > 1.5 * np.nanmax(abs(values[:-1]), initial=0) > 0)
    return agreeing > 1


def without_invalid(table: Table, spared: Collection[str] = ()) -> Table:
    """Without the rows that a rule of the dialect calls invalid. `spared` columns hold no marks."""
    for rule in table.dialect.rules():
        # A rule on the components of a vector holds with as many of them as there are.
        own = [each for each in rule if each.column in table]
        if not own or own[0] is not rule[0]:
            continue
        names = [_exact(table, each.column) for each in own]
        if len(rule) == 1 and names[0] in spared:
            continue
        try:
            columns = [table.scores(name) for name in names]
        except InputError:
            if all(map(table.is_numeric, names)):
                raise
            continue  # a column of words, such as a status of "ok"
        # Where -1 is one of several negative values, it is no mark: sigma is also a stress.
        if (
            len(rule) == 1
            and own[0].text.endswith("== -1")
            and (columns[0][columns[0] < 0] != -1).any()
        ):
            continue
        rows = np.all([c.holds(v, c.number) for c, v in zip(own, columns, strict=True)], axis=0)
        texts = (
            name + each.text[len(each.column) :] for name, each in zip(names, own, strict=True)
        )
        reason = " and ".join(texts).replace("==", "=")
        table.account.drop(f"marked as invalid by {reason}", np.count_nonzero(rows))
        table = table.rows(~rows)
    return table


def _exact(table: Table, column: str) -> str:
    same = [name for name in table.names if name.casefold() == column.casefold()]
    return column if column in same else same[0] if same else table.name(column)
