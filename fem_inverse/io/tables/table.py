"""Tables of named columns, and their units. Serial."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from copy import copy
from pathlib import Path
from typing import Self

import numpy as np

from fem_inverse.arrays import Array, Indices, Mask
from fem_inverse.errors import InputError, unknown
from fem_inverse.io import dialects, units
from fem_inverse.io.accounts import Account, listed
from fem_inverse.io.tables import cells
from fem_inverse.io.tables.columns import Columns
from fem_inverse.io.tables.layout import NO_UNIT, name_and_unit

_LEAST = 999  # of the numbers that may stand for none
_HUGE = 1e30  # no measurement, but a program's largest number
_ROUND = [  # which also stand for none, if the other values are a hundred times smaller
    32767, 32768, 65535,
    *(10.0**k - 1 for k in range(3, 10)),
    *(float(f"{digits}e{k}") for digits in (1, 9, 9.9, 9.99, 9.999) for k in range(9, 30)),
]  # fmt: skip
_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_INDEX = re.compile(r"[\d, ]+")


class Table:
    """The columns of a file, looked up by name in any case. `read_table` makes one.

    Attributes
    ----------
    path : Path
    names : tuple of str
        The column names as written, without their units.
    lines : ndarray of int
        The line of text, or row of a sheet or array, on which each row starts, counted from 1.
    decimal_mark : str
    account : Account
        How the file was understood. Readers add what they take from it.
    """

    def __init__(
        self,
        path: Path,
        columns: Columns,
        dialect: dialects.Dialect | None = None,
        stated: Mapping[str, str] | None = None,
    ) -> None:
        self.path, self.lines, self.decimal_mark = path, columns.lines, columns.decimal_mark
        self._columns = columns
        self._rows: Indices | None = None
        self.verbatim = True  # whether a number such as -9999 is just that
        parts = [*map(name_and_unit, columns.headers)]
        counts = Counter(name for name, _ in parts)
        # Where brackets alone tell names apart, as in k(1) and k(2), they belong to the name.
        names = [
            h if counts[n] > 1 and n else n
            for h, (n, _) in zip(columns.headers, parts, strict=True)
        ]
        for name, count in Counter(filter(None, names)).items():
            if count > 1:
                raise InputError(f"{count} columns are named '{name}'. Give each its own name.")
        self._index = {name: column for column, name in enumerate(names) if name}
        self.dialect = dialect or dialects.by_columns(names)
        known = self.dialect.units() if stated is None else stated
        self._units = [
            beside or known.get(name) if unit in NO_UNIT or _INDEX.fullmatch(unit) else unit
            for (name, unit), beside in zip(parts, columns.units, strict=True)
        ]
        self.account = Account(str(path), notes=columns.notes, doubts=columns.doubts)
        self.account.facts["format"] = columns.format
        if self.dialect.title:
            self.account.facts["dialect"] = self.dialect.title

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._index)

    @property
    def title(self) -> str:
        """The line above the rows of a table without a header."""
        return self._columns.title

    @property
    def row_word(self) -> str:
        return self._columns.row_word

    def rows(self, keep: Mask) -> Self:
        """The table of some rows."""
        if keep.all():
            return self
        other = copy(self)
        other._rows = np.flatnonzero(keep) if self._rows is None else self._rows[keep]
        other.lines = self.lines[keep]
        return other

    def renamed(self, names: Mapping[str, str]) -> Self:
        """The table with new names for some columns. An empty name leaves one out."""
        other = copy(self)
        other._index = {new: k for old, k in self._index.items() if (new := names.get(old, old))}
        return other

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return bool(self._matches(name))

    def __repr__(self) -> str:
        return f"<Table {self.path}: {len(self)} rows of {', '.join(self.names)}>"

    def place(self, row: int | np.integer) -> str:
        """Where a row is, for a message: the file, and the line or whatever its format has."""
        return f"{self.path}, {self.row_word} {self.lines[row]}"

    def unit(self, name: str) -> str | None:
        """The unit of a column as written, or None if it has none."""
        return self._units[self._column(name)]

    def length_unit(self, name: str) -> str | None:
        """As `unit`, or else that of a length or a velocity at the end of the name, as in x_mm."""
        ending = units.in_name(self.name(name))[1]
        return self.unit(name) or (
            ending if units.is_length((ending or "").split("/")[0]) else None
        )

    def name(self, name: str) -> str:
        """The entry of `names` that is meant."""
        self._column(name)
        return self._matches(name)[0]

    def is_numeric(self, name: str) -> bool:
        """Whether most cells of a column are numbers, or missing."""
        if self._column(name) in self._columns.numbers:
            return True
        sample = self.text(name)[:100]
        return 2 * sum(cells.is_missing(c) or cells.number(c) is not None for c in sample) > len(
            sample
        )

    def has_text(self, name: str) -> bool:
        return self._column(name) in self._columns.cells

    def text(self, name: str) -> list[str]:
        """The cells of a column, without the blanks around them."""
        text = self._columns.text(self._column(name))
        return text if self._rows is None else [text[row] for row in self._rows.tolist()]

    def numbers(self, name: str) -> Array:
        """The values of a column, with NaN for missing ones. Other text is an error."""
        if (column := self._column(name)) in self._columns.numbers:
            own = self._columns.numbers[column]
            return np.array(own if self._rows is None else own[self._rows], dtype=float)
        text = self.text(name)
        values = np.full(len(self), np.nan)
        for row, cell in enumerate(text):
            if cells.is_missing(cell):
                continue
            if (value := cells.number(cell)) is None:
                problem = "is not a number. Correct it, or leave the cell empty."
                if cell == self._columns.headers[column]:
                    problem = (
                        "repeats the header. If a new frame begins there, save it in a file of its "
                        "own. Otherwise remove the line."
                    )
                raise self._cell_error(name, row, cell, problem)
            if (mark := cells.doubtful_mark(cell)) and mark != self.decimal_mark:
                problem = (
                    f"is ambiguous: '{mark}' may mark decimals or thousands. "
                    "Save the file with one decimal mark and no thousands separators."
                )
                raise self._cell_error(name, row, cell, problem)
            values[row] = value
        return values

    def view(self, name: str) -> Array:
        """As `numbers`, but maybe the table's own array, of any type. Do not change it."""
        own = self._columns.numbers.get(self._column(name))
        return self.numbers(name) if own is None or self._rows is not None else own

    def scores(self, name: str) -> Array:
        """As `numbers`, but a column of True and False gives 1 and 0."""
        words = [cell.lower() for cell in self.text(name)] if self.has_text(name) else []
        if words and {*words} <= {*_TRUTH, ""}:
            return np.array([_TRUTH.get(word, np.nan) for word in words])
        return self.numbers(name)

    def sentinels(self, values: Array) -> Mask:
        """Which values stand for none: a huge one, or one such as -9999 far from the rest."""
        if self.verbatim or self.dialect is dialects.PLAIN:
            return np.zeros(len(values), dtype=bool)
        # Far from the rest, one of them is the least or the greatest.
        written = self.dialect.written
        ends = [float(end.reduce(values)) for end in (np.fmin, np.fmax) if len(values)]
        odd = (
            end in self.dialect.sentinels or abs(end) >= _HUGE or abs(end) in _ROUND for end in ends
        )
        if not written and not any(odd):
            return np.zeros(len(values), dtype=bool)
        size = abs(values := values.astype(float))
        found = np.isfinite(values) & (size >= _HUGE)
        if written:  # those of the user may also be of the size of the other values
            found |= np.isin(values, written.sentinels)
        usual, rounded = np.isin(values, self.dialect.sentinels), np.zeros_like(found)
        rounded[size >= _LEAST] = np.isin(size[size >= _LEAST], _ROUND)
        if (usual | rounded).any():
            others = values[~usual & ~rounded & ~found & np.isfinite(values)]
            for value in np.unique(values[usual]):
                gap = abs(others - value).min(initial=np.inf)
                found |= (values == value) & (
                    not len(others) or gap > max(np.ptp(others), abs(value) / 2)
                )
            if len(np.unique(others[:1000])) > 2:
                found |= rounded & (size > 100 * abs(others).max())
        return np.asarray(found)

    def measured(self, name: str, out: Array | None = None) -> Array:
        """As `numbers`, with NaN for `sentinels` too. `out` may take them."""
        values = np.empty(len(self)) if out is None else out
        values[:] = own = self.view(name)
        values[self.sentinels(own)] = np.nan
        return values

    def lengths(self, names: Sequence[str], to: str | None = None) -> tuple[Array, str | None]:
        """Columns in one unit, as an array of shape (rows, len(names)), and that unit.

        The unit is `to`, or else the first that the columns name. Columns without a unit share
        that of the others. If none has one, the values are left alone and the unit is None.
        """
        values = np.empty((len(self), len(names)))
        for i, name in enumerate(names):
            self.measured(name, values[:, i])
        stated = {name: unit for name in names if (unit := self.length_unit(name))}
        if not stated:
            return values, None
        first = next(iter(stated.values()))
        target = to or first
        mixed = any(units.factor(unit, first) != 1 for unit in stated.values())
        for i, name in enumerate(names):
            if mixed and name not in stated:
                raise InputError(
                    f"{self.path}: column '{name}' has no unit, and those beside it differ in "
                    f"theirs. Add it to the header, as in '{name} [{target}]'."
                )
            unit = stated.get(name, first)
            if (factor := units.factor(unit, target)) is None:
                raise InputError(
                    f"{self.path}: column '{name}' is in {unit}, which cannot be converted to "
                    f"{target}. Give {', '.join(names)} in one unit."
                )
            if factor != 1:
                values[:, i] = values[:, i] * factor.numerator / factor.denominator
        return values, target

    def find(self, stems: Sequence[str], to: str) -> str | None:
        """The first column named by a stem, alone or with a unit that converts: x, or x_mm."""
        for stem in map(str.casefold, stems):
            for name in self.names:
                start, unit = units.in_name(name)
                if stem == name.casefold() or (
                    stem == start.casefold() and units.factor(unit or "", to)
                ):
                    return name
        return None

    def called(self, *words: str) -> str | None:
        """The column of the first of these names, whatever its case, blanks and punctuation."""
        names = {plain(name): name for name in reversed(self.names)}
        return next((names[plain(word)] for word in words if plain(word) in names), None)

    def report(self, used: Mapping[str, str]) -> None:
        """Tell the account which column has which role, and which have none."""
        roles = (
            f"{role} = {name}" + (f" [{unit}]" if (unit := self.unit(name)) else "")
            for role, name in used.items()
        )
        total = len(self) + sum(self.account.dropped.values())
        self.account.facts |= {"columns": listed(roles), "rows": f"{len(self):,} of {total:,}"}
        taken = set(used.values())
        if others := [name for name in self.names if name not in taken]:
            self.account.facts["not used"] = listed(others, 12)

    def stated_unit(self, stems: Sequence[str], to: str) -> str | None:
        """The unit of the column that `find` gives, from its brackets or the end of its name."""
        name = self.find(stems, to)
        if name is None:
            raise InputError(f"{self.path}: {unknown('column', stems[0], self.names)}")
        bare = name.casefold() in map(str.casefold, stems)
        return self.unit(name) or (None if bare else units.in_name(name)[1])

    def quantity(self, stems: Sequence[str], to: str, default: str | None = None) -> Array:
        """The column that `find` gives, in the unit `to`. One with no unit is in `default`."""
        unit, name = self.stated_unit(stems, to) or default or to, str(self.find(stems, to))
        if (factor := units.factor(unit, to)) is None:
            raise InputError(
                f"{self.path}: column '{name}' is in {unit}, which cannot be converted to {to}. "
                "Correct its unit in the header."
            )
        return self.measured(name) * factor.numerator / factor.denominator

    def _matches(self, name: str) -> list[str]:
        if name in self._index:
            return [name]
        wanted = " ".join(name.split()).casefold()
        written = {known: self._columns.headers[k] for known, k in self._index.items()}
        return (
            [known for known, header in written.items() if header == name]
            or [known for known in written if known.casefold() == wanted]
            or [n for n, header in written.items() if " ".join(header.split()).casefold() == wanted]
        )

    def _column(self, name: str) -> int:
        matches = self._matches(name)
        if not matches:
            raise InputError(f"{self.path}: {unknown('column', name, self.names)}")
        if len(matches) > 1:
            raise InputError(
                f"{self.path}: column '{name}' is ambiguous. Write {' or '.join(matches)}."
            )
        return self._index[matches[0]]

    def _cell_error(self, name: str, row: int, cell: str, problem: str) -> InputError:
        return InputError(f"{self.place(row)}, column '{name}': {cell[:60]!r} {problem}")


def plain(name: str) -> str:
    """A name in small letters, without a unit at its end or anything but letters and digits."""
    return re.sub(r"[\W_]", "", units.in_name(name)[0]).casefold()
