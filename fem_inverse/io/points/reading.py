"""The usable rows of a file of measurements, in one unit and in the mesh's frame of reference."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_inverse.arrays import Array, Mask, describe_box
from fem_inverse.errors import InputError, unknown
from fem_inverse.io import dialects, frames, units
from fem_inverse.io.accounts import Account, listed
from fem_inverse.io.dialects import VECTOR
from fem_inverse.io.failures import naming
from fem_inverse.io.points.opening import OUTSIDE, File, open_points
from fem_inverse.io.points.placing import Placement
from fem_inverse.io.points.roles import Roles, component_index, component_names, find_roles
from fem_inverse.io.points.series import require_one_frame
from fem_inverse.io.tables import Table
from fem_inverse.io.tables.rows import without_invalid

_FLAT = 0.05  # of the extent in the plane, up to which a third coordinate may vary
_FLAGS = "mask", "valid", "invalid", "flag", "flags", "outlier", "masked", "good", "bad"


@dataclass(frozen=True, eq=False)
class Points:
    """Finite rows. `noise` and `weights` are None unless columns hold them."""

    points: Array
    values: Array
    components: tuple[str, ...]
    noise: Array | None
    weights: Array | None
    account: Account


@dataclass(frozen=True, kw_only=True)
class Request:
    """The keywords of `read_points`, and two that a case sets.

    With `flatten` and no `dim`, a z that never changes is left out. With `keep_uz`, uz stays when z
    does not.
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    components: Sequence[str] | None = None
    quality: Sequence[Any] | None = None
    noise: float | str | Sequence[str] | None = None
    weights: str | Sequence[str] | None = None
    dim: int | None = None
    frame: frames.Frame = None
    dialect: dialects.Choice = None
    mask: File | None = None
    axes: str | None = None
    scale: ArrayLike | None = None
    shift: ArrayLike | None = None
    flip: str | Sequence[str] = ()
    flatten: bool = False
    keep_uz: bool = False

    def read(self, path: File) -> Points:
        dialect = dialects.named(self.dialect)
        with naming(path):
            return self._read(path, dialect)

    def _read(self, path: File, dialect: dialects.Dialect | None) -> Points:
        if self.dim not in (None, 1, 2, 3):
            raise InputError(f"dim must be 1, 2 or 3, not {self.dim!r}.")
        spread, emphasis, limits = _names(self.noise), _names(self.weights), _limits(self.quality)
        reserved = [*emphasis, *spread, *limits]
        table, columns, segmentation = open_points(
            path,
            self.columns,
            reserved,
            dim=self.dim,
            frame=self.frame,
            dialect=dialect,
            mask=self.mask,
            axes=self.axes,
        )
        roles, account = find_roles(table, columns, reserved), table.account
        table = without_invalid(table, roles.columns.values())
        beyond = self._narrow(roles, table)
        names = [*roles.columns.values(), *spread, *emphasis]
        for name, (least, most) in limits.items():
            table = _of_quality(table, name, least, most)
        for name in names:
            placeholders = table.sentinels(values := table.numbers(name))
            for value in np.unique(values[placeholders]):
                account.drop(f"the placeholder {value:g}", np.count_nonzero(values == value))
            account.drop("a missing value", np.count_nonzero(~np.isfinite(values)))
            table = table.rows(np.isfinite(values) & ~placeholders)
        points, unit = table.lengths([*roles.axes.values()])
        if segmentation:
            both = table.lengths([*roles.axes.values(), *beyond])[0]
            inside = segmentation.at(both.T, unit)
            table, points = _without(table, ~inside, OUTSIDE), points[inside]
        if not len(table):
            reasons = "; ".join(f"{n}: {reason}" for reason, n in account.dropped.items())
            raise InputError(
                f"None of the {sum(account.dropped.values())} rows is usable ({reasons})."
                + ' To ignore its marks, give dialect = "plain".' * ("marked" in reasons)
            )
        for name in (*spread, *emphasis):
            _require_positive(table, name, zero=name in emphasis)
        used = {table.name(name) for name in (*names, *reserved, *beyond)}
        if self.frame is None and table.row_word not in ("pixel", "voxel", "point", "cell"):
            require_one_frame(table, table.lengths([*roles.axes.values(), *beyond])[0], used)
        _doubt_flags(table, used)
        _doubt_depth(table, [*roles.axes.values()], beyond)

        minus = {key: "-" * (key in roles.negated) + key for key in roles.columns}
        others = {"noise": spread, "weights": emphasis, "quality": [*limits]}
        table.report(
            {minus[key]: name for key, name in roles.columns.items()}
            | {
                f"{role} {k or ''}".strip(): table.name(name)
                for role, own in others.items()
                for k, name in enumerate(own)
            }
        )
        values, noise = self._placed(table, roles, points, unit, spread)
        account.facts |= {
            "bounding box": describe_box([points.min(axis=0), points.max(axis=0)]),
            "range": ", ".join(
                f"{key} {describe_box([[own.min()], [own.max()]])}"
                for key, own in zip(roles.values, values.T, strict=True)
            ),
        }
        if table.dialect.note:
            account.notes.append(table.dialect.note)
        weights = np.column_stack([*map(table.numbers, emphasis)]) if emphasis else None
        return Points(points, values, tuple(roles.values), noise, weights, account)

    def _narrow(self, roles: Roles, table: Table) -> list[str]:
        """Keep the wanted components and coordinates. Returns the columns of the other axes."""
        dim = self.dim or 3
        if self.flatten and not self.dim and "z" in roles.axes:
            depths = table.measured(roles.axes["z"])
            dim -= len(np.unique(depths[np.isfinite(depths)])) == 1
        left = [*roles.axes][dim:]
        asked = {key.lower() for key in self.columns}
        unwanted = {f"u{axis}" for axis in left if not self.keep_uz} - asked
        usual = [key for key in roles.values if key not in unwanted] or [*roles.values]
        wanted = component_names(self.components or usual, 0)
        for name in wanted:
            if name not in roles.values:
                raise unknown("component", name, roles.values)
        roles.values = {key: roles.values[key] for key in sorted(wanted, key=component_index)}
        return [roles.axes.pop(axis) for axis in left]

    def _placed(
        self, table: Table, roles: Roles, points: Array, unit: str | None, spread: list[str]
    ) -> tuple[Array, Array | None]:
        """Move the `points`. Returns the values and their noise."""
        dim, count = points.shape[1], len(roles.values)
        placement = Placement.of(dim, self.scale, self.shift, self.flip)
        signs = np.array([-1.0 if key in roles.negated else 1.0 for key in roles.columns])
        points *= (placement.signs * placement.scale)[:dim] * signs[:dim]
        points += placement.shift[:dim]

        names = [*roles.values.values(), *spread]
        factors, to = _conversions(table, roles, names, unit)
        axes = [VECTOR.index(key) if key in VECTOR else None for key in roles.values]
        sizes = np.array([1.0 if k is None or to is None else placement.scale[k] for k in axes])
        signs = signs[dim:] * [1.0 if k is None else placement.signs[k] for k in axes]
        both = np.empty((len(table), len(names)))
        for k, (name, factor) in enumerate(zip(names, factors, strict=True)):
            both[:, k] = table.numbers(name) * factor.numerator / factor.denominator
        values, noise = both[:, :count], None
        values *= signs * sizes
        if spread:
            if len(spread) not in (1, count):
                raise InputError(f"noise names {len(spread)} columns, for {count} components.")
            noise = both[:, count:] * sizes

        account = table.account
        account.facts["units"] = _units_text(unit, to, roles)
        if moved := placement.describe(dim):
            account.facts["placed"] = moved
        if to and "/" in to and not np.allclose(float(factors[0]) * sizes, 1):
            account.doubts.append(
                f"The velocities are converted from {table.length_unit(names[0])} to {to}, to suit "
                "the coordinates"
                + (", and then scaled." if moved else ". For another length, give scale.")
            )
        return values, noise


def _conversions(
    table: Table, roles: Roles, names: list[str], unit: str | None
) -> tuple[list[Any], str | None]:
    """The factor of each column, and the unit that they reach. It is None unless they are lengths.

    Displacements take the `unit` of the coordinates, and velocities do so with their length.
    """
    one = units.factor("m", "m")
    stated = {name: own for name in names if (own := table.length_unit(name))}
    first = next(iter(stated.values()), unit or "")
    above, slash, below = first.partition("/")
    other = stated and not units.is_length(above) and (slash or units.is_unit(first))
    if [*roles.values] == ["u"] or (other and len(set(stated.values())) == 1):
        return [one] * len(names), None
    if not unit and stated:
        sentence = f"The coordinates have no unit, and are taken to be in {above} like the values."
        small = units.canonical(above) in ("um", "nm")
        (table.account.doubts if small else table.account.notes).append(sentence)
    to = (unit or above) + slash + below
    factors = [units.factor(stated.get(name, first), to) for name in names]
    for name, factor in zip(names, factors, strict=True):
        if factor is None:
            raise InputError(
                f"column '{name}' is in {stated.get(name, first)}, which cannot be converted to "
                f"{to}. Give {', '.join([*roles.axes.values(), *names])} in one unit."
            )
        if name not in stated and any(own != 1 for own in factors):
            raise InputError(
                f"column '{name}' has no unit, and those beside it differ in theirs. Add it to the "
                f"header, as in '{name} [{first}]'."
            )
    return factors, to


def _units_text(unit: str | None, to: str | None, roles: Roles) -> str:
    if not (unit or to):
        return "none stated, so they must be those of the mesh"
    values = f"in {to}" if to else "as they are written"
    return f"coordinates in {unit or to}, {', '.join(roles.values)} {values}"


def _without(table: Table, rows: Mask, reason: str) -> Table:
    table.account.drop(reason, np.count_nonzero(rows))
    return table.rows(~rows)


def _names(given: Any) -> list[str]:
    return [given] if isinstance(given, str) else list(given) if np.ndim(given) else []


def _limits(quality: Sequence[Any] | None) -> dict[str, tuple[float | None, float | None]]:
    if quality is None:
        return {}
    name, *limits = quality if isinstance(quality, tuple | list) and quality else [None]
    numbers = [limit for limit in limits if limit is not None]
    if not (
        isinstance(name, str)
        and numbers
        and len(limits) < 3
        and all(isinstance(n, Real) for n in numbers)
    ):
        raise InputError(
            "quality must be (column, minimum) or (column, minimum, maximum), in which one limit "
            f"may be None, not {quality!r}."
        )
    return {name: (limits[0], [*limits, None][1])}


def _of_quality(table: Table, name: str, least: float | None, most: float | None) -> Table:
    scores = table.numbers(name)
    if len(scores) and np.isnan(scores).all():
        raise InputError(f"the column {name} is empty. Leave quality out.")
    good = (scores >= (-np.inf if least is None else least)) & (
        scores <= (np.inf if most is None else most)
    )
    terms = [
        f"{name} {sign} {limit}"
        for sign, limit in ((">=", least), ("<=", most))
        if limit is not None
    ]
    if len(scores) and not good.any():
        raise InputError(
            f"no row has {' and '.join(terms)}: it goes from {np.nanmin(scores):g} to "
            f"{np.nanmax(scores):g}. Ask for less."
        )
    return _without(table, ~good, f"a quality without {' and '.join(terms)}")


def _require_positive(table: Table, name: str, *, zero: bool) -> None:
    numbers = table.numbers(name)
    for row in np.flatnonzero(numbers < 0 if zero else numbers <= 0)[:1]:
        raise InputError(
            f"{table.place(row)}: {name} is {numbers[row]:g}, but must be "
            f"{'zero or more' if zero else 'positive'}. Correct it, or leave it empty to drop "
            "the row."
        )


def _doubt_flags(table: Table, used: set[str]) -> None:
    """A column that seems to mark rows, although nothing says which of them are the good ones."""
    for name in table.names if table.dialect is not dialects.PLAIN else ():
        is_flag = name.casefold() in _FLAGS and name not in used and not table.has_text(name)
        if is_flag and np.array_equal(np.unique(table.numbers(name)), [0, 1]):
            table.account.doubts.append(
                f"The column '{name}' is 0 in some rows and 1 in others, and all are used. To keep "
                "one kind, give it as quality, with a minimum of 1 or a maximum of 0."
            )


def _doubt_depth(table: Table, axes: list[str], beyond: list[str]) -> None:
    if not beyond:
        return
    both = table.lengths([*axes, *beyond])[0]
    if np.isnan(both[:, len(axes) :]).all():
        return
    extent = np.nanmax(both, axis=0) - np.nanmin(both, axis=0)
    width, depth = extent[: len(axes)].max(), extent[len(axes) :].max()
    left = f"{listed(beyond)} is left out, as the mesh has {len(axes)} axes"
    if depth > _FLAT * width:
        table.account.doubts.append(
            f"{left}, but it is far from flat: it varies by {depth:g}, and the others by "
            f"{width:g}. Use a mesh with that axis, or choose the plane with columns, as in "
            'y = "z", uy = "uz".'
        )
    else:
        table.account.notes.append(f"{left}. It varies by {depth:g}.")
