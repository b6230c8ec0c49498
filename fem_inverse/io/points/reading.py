"""The usable rows of a file of measurements, in one unit and in the mesh's frame of reference."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from reprlib import repr as brief
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from fem_inverse.arrays import Array, Indices, Mask, describe_box
from fem_inverse.errors import InputError, unknown
from fem_inverse.io import dialects, frames
from fem_inverse.io.accounts import Account, listed
from fem_inverse.io.dialects import VECTOR
from fem_inverse.io.failures import naming
from fem_inverse.io.points.conversion import conversions, factor_or_doubt, units_text, written_unit
from fem_inverse.io.points.opening import OUTSIDE, open_points
from fem_inverse.io.points.pairs import PairedRoles
from fem_inverse.io.points.placing import Placement
from fem_inverse.io.points.roles import (
    Roles,
    component_index,
    component_names,
    in_parts,
    stem_and_part,
)
from fem_inverse.io.points.screening import (
    complete,
    doubt_depth,
    doubt_flags,
    of_quality,
    quality_limits,
    require_positive,
    require_rows,
    without,
)
from fem_inverse.io.points.series import (
    Objections,
    as_text,
    objections,
    require_one_frame,
    time_column,
)
from fem_inverse.io.tables import Table
from fem_inverse.io.tables.rows import without_invalid
from fem_inverse.io.text import File


@dataclass(frozen=True, eq=False)
class Points:
    """Finite rows. `noise` and `weights` are None unless columns hold them.

    `unit` is that of the coordinates, if the file states it and they are not scaled. Rows with
    `times` may be no single state, which `as_steady` then says. `units` has those of the "values"
    and of the "times", where they are known.
    """

    points: Array
    values: Array
    components: tuple[str, ...]
    noise: Array | None
    weights: Array | None
    account: Account
    unit: str | None = None
    times: Array | None = None
    as_steady: Objections = field(default_factory=Objections)
    units: Mapping[str, str | None] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Request:
    """The keywords of `read_points`, and four that a case sets.

    With `flatten` and no `dim`, a z that never changes is left out. With `keep_uz`, uz stays when z
    does not, and with `antiplane` it is the only component by default. `in_time` says whether the
    model has times, if that is known.
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    components: Sequence[str] | None = None
    quality: Sequence[Any] | None = None
    noise: float | str | Sequence[str] | None = None
    weights: str | Sequence[str] | None = None
    dim: int | None = None
    frame: frames.Frame = None
    dialect: dialects.DialectLike = None
    mask: File | None = None
    axes: str | None = None
    scale: ArrayLike | None = None
    shift: ArrayLike | None = None
    flip: str | Sequence[str] = ()
    flatten: bool = False
    keep_uz: bool = False
    antiplane: bool = False
    imaginary: File | None = None
    conjugate: bool = False
    times: ArrayLike | None = None
    in_time: bool | None = None

    def read(self, path: File) -> Points:
        self._check()
        dialect = dialects.named(self.dialect)
        with naming(path):
            rows = self._read(path, dialect, real=self.imaginary is not None)
        if self.imaginary is not None:
            with naming(self.imaginary):
                other = self._read(self.imaginary, dialect, real=True)
                rows = _with_imaginary(*in_one_unit([rows, other]))
        if self.conjugate:
            if not stem_and_part(rows.components[0])[1]:
                raise InputError(
                    f"{path}: its values are real, so conjugate has no use. Remove it."
                )
            rows.values[:, 1::2] *= -1
            rows.account.notes.append("The values are conjugated.")
        return rows

    def _check(self) -> None:
        if self.dim is not None and not (isinstance(self.dim, Integral) and 1 <= self.dim <= 3):
            raise InputError(f"dim must be 1, 2 or 3, not {self.dim!r}.")
        if not isinstance(self.columns, Mapping) or not all(
            isinstance(key, str) and isinstance(name, str | None)
            for key, name in self.columns.items()
        ):
            raise InputError(
                'columns takes names as text, as in {"u": "T"}, or {"u": "3"} for the third column '
                f"of a file without a header, not {brief(self.columns)}."
            )
        for key, given in ("noise", self.noise), ("weights", self.weights):
            number = key == "weights" and isinstance(given, Real) and given != 1
            if number or not all(isinstance(name, str) for name in _names(given)):
                raise InputError(
                    f"{key} takes {'one number or ' * (key == 'noise')}the names of columns, not "
                    f"{brief(given)}. Put the numbers into a column, or give them to PointData."
                )

    def _read(self, path: File, dialect: dialects.Dialect | None, *, real: bool) -> Points:
        spread, emphasis = _names(self.noise), _names(self.weights)
        limits = quality_limits(self.quality)
        clock = {key: name for key, name in self.columns.items() if key.lower() == "t"}
        reserved = [*emphasis, *spread, *limits, *filter(None, clock.values())]
        table, columns, segmentation = open_points(
            path,
            {key: name or "" for key, name in self.columns.items() if key not in clock},
            reserved,
            dim=self.dim,
            frame=self.frame,
            dialect=dialect,
            mask=self.mask,
            axes=self.axes,
        )
        paired, account = PairedRoles(table, columns, reserved), table.account
        table = without_invalid(table, paired.columns)
        beyond, roles = self._narrow(paired.roles, table), paired.expanded(lone=real)
        omitted = [name for key, name in roles.omitted.items() if key[1] in roles.axes]
        if omitted and not self.components:
            account.doubts.append(
                f"Only the named components are used, and not {listed(omitted)}. Name those "
                "with columns too, or confirm the choice with components."
            )
        names = [*roles.columns.values(), *spread, *emphasis]
        for name, (least, most) in limits.items():
            table = of_quality(table, name, least, most)
        taken = {**roles.columns, **{name: name for name in (*spread, *emphasis)}}
        when = None if self.in_time is False else time_column(table, taken | clock)
        needed, timeless = (
            [when] if when and (clock or self.in_time) else [],
            as_text(table, when) if when else "",
        )
        if needed and timeless:
            raise InputError(timeless)
        table = complete(table, [*roles.columns.values(), *spread, *needed], emphasis)
        points, unit = table.lengths([*roles.axes.values()])
        if segmentation:
            both = table.lengths([*roles.axes.values(), *beyond])[0]
            inside = segmentation.at(both.T, unit)
            table, points = without(table, ~inside, OUTSIDE), points[inside]
        require_rows(table)
        for name in (*spread, *emphasis):
            require_positive(table, name, zero=name in emphasis)
        used = {table.name(name) for name in (*names, *reserved, *beyond)}
        as_steady = Objections()
        if self.frame is None and table.row_word not in ("pixel", "voxel", "point", "cell"):
            places = table.lengths([*roles.axes.values(), *beyond])[0]
            if when:
                as_steady = objections(table, places, used - {when})
            else:
                require_one_frame(table, places, used)
        if timeless:
            when, as_steady = None, as_steady._replace(timeless=timeless)
        if when and not (needed or as_steady.refusal or np.isfinite(table.numbers(when)).all()):
            account.doubts.extend(as_steady.doubts)  # a stamp with gaps, which costs no row
            when, as_steady = None, Objections()
        times = table.numbers(when) if when else None
        doubt_flags(table, used)
        doubt_depth(table, [*roles.axes.values()], beyond)

        minus = {key: "-" * (key in roles.negated) + key for key in roles.columns}
        others = {"noise": spread, "weights": emphasis, "quality": [*limits]}
        others["t"] = [when] if when else []
        table.report(
            {minus[key]: name for key, name in roles.columns.items()}
            | {
                f"{role} {k or ''}".strip(): table.name(name)
                for role, own in others.items()
                for k, name in enumerate(own)
            }
        )
        values, noise, reached = self._placed(table, roles, points, unit, spread)
        account.facts |= describe_rows(points, values, [*roles.values])
        if times is not None:
            account.facts["times"] = describe_times(times)
        if table.dialect.note:
            account.notes.append(table.dialect.note)
        weights = np.column_stack([*map(table.numbers, emphasis)]) if emphasis else None
        unit = None if self.scale is not None else unit
        units = {"values": reached, "times": written_unit(table, when) if when else None}
        rows = points, values, tuple(roles.values)
        return Points(*rows, noise, weights, account, unit, times, as_steady, units)

    def _narrow(self, roles: Roles, table: Table) -> list[str]:
        """Keep the wanted components and coordinates. Returns the columns of the other axes."""
        dim = self.dim or 3
        if self.flatten and not self.dim and "z" in roles.axes:
            depths = table.measured(roles.axes["z"])
            dim -= len(np.unique(depths[np.isfinite(depths)])) == 1
        left = [*roles.axes][dim:]
        asked = {stem_and_part(key.lower())[0] for key in self.columns}
        unwanted = {f"u{axis}" for axis in left if not self.keep_uz} - asked
        usual = [key for key in roles.values if key not in unwanted] or [*roles.values]
        usual = ["uz"] if self.antiplane and "uz" in roles.values else usual
        wanted = [stem_and_part(n)[0] for n in component_names(self.components or usual, 0)]
        for name in wanted:
            if name not in roles.values:
                raise unknown("component", name, roles.values)
        roles.values = {key: roles.values[key] for key in sorted(wanted, key=component_index)}
        return [roles.axes.pop(axis) for axis in left]

    def _placed(
        self, table: Table, roles: Roles, points: Array, unit: str | None, spread: list[str]
    ) -> tuple[Array, Array | None, str | None]:
        """Move the `points`. Returns the values, their noise, and the unit of both."""
        dim, count = points.shape[1], len(roles.values)
        placement = Placement.of(dim, self.scale, self.shift, self.flip)
        signs = np.array([-1.0 if key in roles.negated else 1.0 for key in roles.columns])
        if (moved := placement.describe(dim)) or roles.negated:
            points *= (placement.signs * placement.scale)[:dim] * signs[:dim]
            points += placement.shift[:dim]

        names = [*roles.values.values(), *spread]
        factors, to = conversions(table, roles, names, unit)
        stems = [stem_and_part(key)[0] for key in roles.values]
        axes = [VECTOR.index(stem) if stem in VECTOR else None for stem in stems]
        sizes = np.array([1.0 if k is None or to is None else placement.scale[k] for k in axes])
        signs = signs[dim:] * [1.0 if k is None else placement.signs[k] for k in axes]
        both = np.empty((len(table), len(names)))
        for k, (name, factor) in enumerate(zip(names, factors, strict=True)):
            both[:, k] = table.view(name)
            if factor != 1:
                both[:, k] = both[:, k] * factor.numerator / factor.denominator
        values, noise = both[:, :count], None
        if (signs * sizes != 1).any():
            values *= signs * sizes
        if spread:
            if len(spread) not in (1, count, len({*stems})):
                raise InputError(f"noise names {len(spread)} columns, for {count} components.")
            noise = both[:, count:].repeat(count // len(spread), axis=1) * sizes

        account = table.account
        account.facts["units"] = units_text(unit, to, roles)
        if moved:
            account.facts["placed"] = moved
        if to and "/" in to and not np.allclose(float(factors[0]) * sizes, 1):
            account.doubts.append(
                f"The velocities are converted from {table.length_unit(names[0])} to {to}, to suit "
                "the coordinates"
                + (", and then scaled." if moved else ". For another length, give scale.")
            )
        return values, noise, to or written_unit(table, names[0])


def in_one_unit(parts: Sequence[Points]) -> list[Points]:
    """With their values and times in the first units that any of them states."""
    found = [*parts]
    for kind, keys in ("values", ["values", "noise"]), ("times", ["times"]):
        to = next(filter(None, (part.units[kind] for part in parts)), None)
        for k, part in enumerate(found):
            what = f"The column of {kind} in {part.account.path}"
            factor = factor_or_doubt(parts[0].account, what, part.units[kind], to)
            if factor != 1:
                arrays: Any = {
                    key: array * factor.numerator / factor.denominator
                    for key in keys
                    if (array := getattr(part, key)) is not None
                }
                found[k] = replace(part, **arrays)
                note = f"The {kind} of other files are converted from {part.units[kind]} to {to}."
                parts[0].account.notes.append(note)
    return found


def _with_imaginary(real: Points, other: Points) -> Points:
    """Of the points that both have, since each may have lost some."""
    names = real.components
    if other.components != names or stem_and_part(names[0])[1]:
        raise InputError(
            f"As the imaginary part of {listed(names)}, it must hold the same real components, "
            f"but it holds {listed(other.components)}."
        )
    match, both = _partners(real.points, other)
    if 2 * both.sum() <= len(both):
        raise InputError(f"Its points are not those of the real part, {real.account.path}.")
    real.account.drop("no imaginary part", np.count_nonzero(~both))
    real.account.facts["imaginary"] = other.account.path
    real.account.doubts += [s for s in other.account.doubts if s not in real.account.doubts]
    values = (real.values[both] + 1j * other.values[match[both]]).astype(complex, order="C")
    noise, weights = (
        own if own is None else own[both].repeat(1 + (own.shape[1] > 1), axis=1)
        for own in (real.noise, real.weights)
    )
    rows = real.points[both], values.view(float), in_parts(names)
    units = {**real.units, "values": real.units["values"] or other.units["values"]}
    return Points(*rows, noise, weights, real.account, real.unit, None, real.as_steady, units)


def _partners(points: Array, other: Points) -> tuple[Indices, Mask]:
    """For each point a row of the imaginary part, and whether that lies at the same place."""
    rows, near = np.arange(len(points)), 1e-6 * np.ptp(points, axis=0).max()
    if other.points.shape[1] != points.shape[1]:
        return rows, np.zeros(len(points), dtype=bool)
    if len(other.points) == len(points) and abs(other.points - points).max() <= near:
        return rows, np.ones(len(points), dtype=bool)
    tree = KDTree(other.points)
    twins = other.values[tree.query(other.points)[1]]
    if abs(twins - other.values).max() > 1e-6 * abs(other.values).max():
        raise InputError(
            "Its points repeat, and its rows are not those of the real part, so they cannot be "
            "paired. Put both parts in one file."
        )
    distance, match = tree.query(points)
    return match, distance <= near


def describe_rows(points: Array, values: Array, components: Sequence[str]) -> dict[str, str]:
    """The facts of an account that say where the points and the values lie."""
    return {
        "bounding box": describe_box([[*map(end, points.T)] for end in (np.min, np.max)]),
        "range": ", ".join(
            f"{key} {describe_box([[own.min()], [own.max()]])}"
            for key, own in zip(components, values.T, strict=True)
        ),
    }


def describe_times(times: Array) -> str:
    known = np.unique(times[np.isfinite(times)])
    return f"{len(known):,}, from {known.min(initial=np.inf):g} to {known.max(initial=-np.inf):g}"


def _names(given: Any) -> list[str]:
    return [given] if isinstance(given, str) else list(given) if np.ndim(given) else []
