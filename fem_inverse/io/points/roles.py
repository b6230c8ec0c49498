"""Which columns of a table are the coordinates, and which the measured components."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fem_inverse.arrays import AXES
from fem_inverse.errors import InputError, unknown
from fem_inverse.io import units
from fem_inverse.io.accounts import listed
from fem_inverse.io.dialects import VECTOR
from fem_inverse.io.tables.complex_columns import PARTS
from fem_inverse.io.tables.table import Table, plain

# Names in small letters, without their unit and anything but letters and digits. In them {a} is
# x, y or z; {u} is u, v or w; and {n} is 0, 1 or 2.
_COORDINATES = (
    "{a}", "{a}location", "{a}position", "{a}pos", "{a}coordinate", "{a}coord", "position{a}",
    "pos{a}", "coordinates{a}", "coordinate{a}", "coords{a}", "coord{a}", "points{n}",
)  # fmt: skip
_COMPONENTS = (
    "u{a}", "displacement{a}", "disp{a}", "{a}displacement", "{a}disp", "displacement{u}",
    "{u}displacement", "displacement{n}", "velocity{a}", "velocity{u}", "{a}velocity", "v{a}",
)  # fmt: skip
_WIDE = " If each column is a sensor, reshape the table to a row for each place and time."
_PHASE = re.compile(r"(?<![a-z])(phase|phs|arg)(?![a-z])", re.I)


def stem_and_part(name: str) -> tuple[str, str]:
    """Such as ("ux", "_re"). The part of a real component is empty."""
    return (name[:-3], name[-3:]) if name.endswith(PARTS) else (name, "")


def in_parts(names: Sequence[str]) -> tuple[str, ...]:
    """The names of the real and the imaginary part of each component."""
    return tuple(dict.fromkeys(stem_and_part(name)[0] + part for name in names for part in PARTS))


def component_index(name: str) -> int:
    """The place of a named component in the flattened state, or in its real or imaginary part."""
    name = stem_and_part(name)[0]
    if name in ("u", *VECTOR):
        return VECTOR.index(name) if name in VECTOR else 0
    if re.fullmatch(r"u\d+", name):
        return int(name[1:])
    raise unknown("component", name, ("u", *VECTOR, "u0", "u1"))


def component_names(given: Sequence[str | int] | str | None, count: int) -> tuple[str, ...]:
    """Checked names of components; by default those of the first `count`."""
    if given is None:
        given = ("u",) if count == 1 else VECTOR[:count] if count <= 3 else range(count)
    given = [given] if isinstance(given, str) else given
    names = tuple(name.lower() if isinstance(name, str) else f"u{name}" for name in given)
    if not names or len({(component_index(n), stem_and_part(n)[1]) for n in names}) < len(names):
        raise InputError(f"components must name each component once, not {list(names)}.")
    if any(stem_and_part(name)[1] for name in names):
        for name in in_parts(names):
            if name not in names:
                raise InputError(
                    f"Complex data need the real and the imaginary part of each component, but "
                    f"{name} is missing from {listed(names)}."
                )
    return names


@dataclass
class Roles:
    """The table's name for each of x, y, z and for each component. Some are taken `negated`.

    `omitted` are the columns of a vector of which the user has named only a part.
    """

    axes: dict[str, str]
    values: dict[str, str]
    negated: frozenset[str]
    omitted: Mapping[str, str]

    @property
    def columns(self) -> dict[str, str]:
        return self.axes | self.values


def find_roles(table: Table, columns: Mapping[str, str], reserved: Collection[str]) -> Roles:
    """`columns` are the user's choices. The `reserved` columns have another role."""
    if any(
        name.startswith("-") or name in VECTOR for name in columns.values() if name not in table
    ):
        columns = _amended(table, columns, reserved)
    given, negated = _given(table, columns)
    taken = {*given.values(), *map(table.name, reserved)}
    free = [name for name in table.names if name not in taken]
    mapped = {key: name for key, name in given.items() if key not in AXES}
    whole = _set(table, given)
    own = {key: name for key, name in whole.items() if name in free}

    axes = _axes(table, whole, free)
    axes |= {key: name for key, name in given.items() if key in AXES}
    count = max((i + 1 for i, axis in enumerate(AXES) if axes.get(axis)), default=1)
    for axis in AXES[:count]:
        if not axes.get(axis):
            raise InputError(
                f"It has no column '{axis}', only {listed(table.names, 20)}. Name the coordinates "
                'with columns, as in x = "NAME".'
                + _WIDE
                * any(plain(name) in ("t", "time") for name in table.names)
            )
    axes = {axis: axes[axis] for axis in AXES[:count]}

    free = [name for name in free if name not in axes.values()]
    omitted = {}
    if any(mapped.values()):
        values = {} if "u" in mapped else _family(free, ["u{a}"], VECTOR, free, exact=True)
        values = {} if set(whole) - set(AXES) else values
        usual = {k: n for k, n in whole.items() if k in VECTOR} or _family(
            table.names, ["{u}"], VECTOR, table.names, exact=True
        )
        if "u" not in mapped and not values and {*usual.values()} & {*mapped.values()}:
            omitted = {
                key: name for key, name in usual.items() if name in free and key not in mapped
            }
    else:
        values = {k: n for k, n in own.items() if k not in AXES} or _values(table, free, axes["x"])
    values = {key: name for key, name in (values | mapped).items() if name}
    if not values and any(_PHASE.search(name) for name in free):
        raise InputError(
            f"Its columns {listed(free, 20)} seem to hold an amplitude A and a phase p. Give the "
            "real and the imaginary part, A cos(p) and A sin(p), in columns such as ux_re and "
            'ux_im. For one real column, name it with columns: u = "NAME".'
        )
    if not values:
        raise InputError(
            f"It has no column of measured values (ux, uy, uz, u or value), only "
            f'{listed(table.names, 20)}. Name them with columns: u = "NAME" for a scalar, or '
            'ux = "NAME" and so on for a vector.'
        )
    return Roles(axes, values, frozenset(negated), omitted)


def _amended(
    table: Table, columns: Mapping[str, str], reserved: Collection[str]
) -> Mapping[str, str]:
    """`columns` that only change the usual ones, as uy = "-v" or uy = "uz" do, with the others."""
    try:
        usual = find_roles(table, {}, reserved).columns
    except InputError:
        return columns
    found = {}
    for key, text in columns.items():
        name = text.removeprefix("-")
        found[key.lower()] = text.removesuffix(name) + (
            name if name in table else usual.get(name, name)
        )
    taken = {table.name(name) for text in found.values() if (name := text.removeprefix("-"))}
    if not taken <= {*usual.values()}:
        return found
    return {key: name for key, name in usual.items() if key in VECTOR and name not in taken} | found


def coordinates(table: Table) -> dict[str, str]:
    """The table's names for those of x, y and z that it has."""
    return _axes(table, _set(table, {}), table.names)


def _axes(table: Table, own: Mapping[str, str], free: Collection[str]) -> dict[str, str]:
    if "x" in own:
        return {key: own[key] for key in AXES if own.get(key) in free}
    return _family(table.names, _COORDINATES, AXES, free)


def _given(table: Table, columns: Mapping[str, str]) -> tuple[dict[str, str], set[str]]:
    """The table's names for the user's, and the keys of those that have a minus before them."""
    given, negated = {}, set()
    for key, name in ((key.lower(), name) for key, name in columns.items()):
        if key not in (*AXES, "u", *VECTOR) and not re.fullmatch(r"u\d+", key):
            raise unknown("key of columns", key, (*AXES, "t", "u", *VECTOR))
        if name.startswith("-") and name not in table:
            negated.add(key)
            name = name[1:].strip()
        given[key] = name and table.name(name)
    return given, negated


def _set(table: Table, given: Mapping[str, str]) -> Mapping[str, str]:
    """Of the dialect's sets of columns, the first that agrees best with the user's."""
    present = set(table.names)

    def fits(own: Mapping[str, str]) -> bool:
        values = [name for key, name in own.items() if key not in AXES]
        mapped = any(name for key, name in given.items() if key not in AXES)
        return ("x" not in own or own["x"] in present) and (
            mapped or not values or not present.isdisjoint(values)
        )

    sets = [own for own in table.dialect.columns if fits(own)]
    shared = [len({*own.values()} & {*given.values()}) for own in sets]
    if not sets:
        return {}
    best = sets[int(np.argmax(shared))]
    foreign = [
        n for own in sets for n in own.values() if n in given.values() and n not in best.values()
    ]
    if foreign:
        table.account.doubts.append(
            f"The column '{foreign[0]}' belongs to another set than {listed(best.values())}, and "
            "may be in another unit or frame of reference. Take all columns from one set."
        )
    for other in (own for own in sets if "x" in own and own["x"] != best.get("x")):
        names = listed(name for name in other.values() if name in present)
        table.account.notes.append(f"Its other set of columns, {names}, is not used.")
        break
    return best


def _family(
    names: Sequence[str],
    patterns: Sequence[str],
    keys: Sequence[str],
    free: Collection[str],
    *,
    exact: bool = False,
    capitals: bool = False,
) -> dict[str, str]:
    """The `free` columns of the first pattern that any of the `names` follows."""
    spellings: dict[str, list[str]] = {}
    for name in names:
        stem = units.in_name(name)[0].casefold() if exact else plain(name)
        spellings.setdefault(stem, []).append(name)
    for pattern in patterns:
        found = {
            key: min(same, key=lambda name: (len(name), name[0].isupper() != capitals))
            for n, (key, a, u) in enumerate(zip(keys, "xyz", "uvw", strict=False))
            if (same := spellings.get(pattern.format(a=a, u=u, n=n)))
        }
        if found and ("{n}" not in pattern or keys[0] in found):
            return {key: name for key, name in found.items() if name in free}
    return {}


def _values(table: Table, free: Sequence[str], x: str) -> dict[str, str]:
    """ux, uy, uz; or else u, v, w; or u; or value; or what else names the parts of a vector."""

    def family(*patterns: str, keys: Sequence[str] = VECTOR, exact: bool = True) -> dict[str, str]:
        doubled = x.isupper() and x.lower() in table.names
        return _family(free, patterns, keys, free, exact=exact, capitals=doubled)

    if found := family("u{a}"):
        return found
    if "uy" in (found := family("{u}")):
        return found
    scalar, parts = family("u", "value", keys=["u"]), family(*_COMPONENTS, exact=False)
    # ParaView numbers the components of an array, as in U:0.
    arrays = [name[:-2] for name in free if name.endswith(":0") and f"{name[:-2]}:3" not in free]
    if not parts and len(arrays) == 1:
        parts = {
            key: f"{arrays[0]}:{n}" for n, key in enumerate(VECTOR) if f"{arrays[0]}:{n}" in free
        }
    if not scalar or len(parts) < 2:
        return scalar or parts
    # Beside u, the columns u_x and u_y are its derivatives, unless it is their magnitude.
    size = np.linalg.norm([table.measured(name) for name in parts.values()], axis=0)
    gaps = abs(size - table.measured(scalar["u"]))
    known = np.isfinite(gaps)
    if known.any() and np.median(gaps[known]) <= 0.02 * np.median(size[known]):
        table.account.notes.append(f"'{scalar['u']}' is the magnitude, and is not used.")
        return parts
    table.account.notes.append(f"{listed(parts.values())} are not used. Name them with columns.")
    return scalar
