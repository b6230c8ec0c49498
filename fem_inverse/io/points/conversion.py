"""Measured values in the unit of their coordinates."""

from typing import Any

from fem_inverse.errors import InputError
from fem_inverse.io import units
from fem_inverse.io.points.roles import Roles, stem_and_part
from fem_inverse.io.tables import Table


def conversions(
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
    if {stem_and_part(key)[0] for key in roles.values} == {"u"} or (
        other and len(set(stated.values())) == 1
    ):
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


def units_text(unit: str | None, to: str | None, roles: Roles) -> str:
    if not (unit or to):
        return "none stated, so they must be those of the mesh"
    values = f"in {to}" if to else "as they are written"
    return f"coordinates in {unit or to}, {', '.join(roles.values)} {values}"
