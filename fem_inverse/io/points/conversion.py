"""Measured values in the unit of their coordinates."""

from fractions import Fraction
from typing import Any

from fem_inverse.errors import InputError
from fem_inverse.io import units
from fem_inverse.io.accounts import Account
from fem_inverse.io.points.roles import Roles, stem_and_part
from fem_inverse.io.tables import Table


def conversions(
    table: Table, roles: Roles, names: list[str], unit: str | None
) -> tuple[list[Any], str | None]:
    """The factor of each column, and the unit that they reach. It is None unless they are lengths.

    Displacements take the `unit` of the coordinates, and velocities do so with their length. A
    scalar keeps its unit, which its imaginary part and its noise take.
    """
    if {stem_and_part(key)[0] for key in roles.values} == {"u"}:
        written = [written_unit(table, name) for name in names]
        return [
            factor_or_doubt(table.account, f"The column '{name}'", own, written[0])
            for name, own in zip(names, written, strict=True)
        ], None
    stated = {name: own for name in names if (own := table.length_unit(name))}
    first = next(iter(stated.values()), unit or "")
    above, slash, below = first.partition("/")
    other = stated and not units.is_length(above) and (slash or units.is_unit(first))
    if other and len(set(stated.values())) == 1:
        return [Fraction(1)] * len(names), None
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


def written_unit(table: Table, name: str) -> str | None:
    """That in brackets, or else at the end of the name."""
    return table.unit(name) or units.in_name(table.name(name))[1]


def factor_or_doubt(account: Account, what: str, unit: str | None, to: str | None) -> Fraction:
    """The factor from one unit to another. It is 1 unless both are stated and can be converted."""
    factor = units.factor(unit, to) if unit and to else Fraction(1)
    if factor is None:
        account.doubts.append(
            f"{what} is in {unit}, which cannot be converted to {to}, and is taken as it is "
            "written. Give both in one unit."
        )
    return factor or Fraction(1)


def units_text(unit: str | None, to: str | None, roles: Roles) -> str:
    if not (unit or to):
        return "none stated, so they must be those of the mesh"
    values = f"in {to}" if to else "as they are written"
    return f"coordinates in {unit or to}, {', '.join(roles.values)} {values}"
