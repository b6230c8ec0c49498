"""The roles of columns that hold the real and the imaginary parts of measured values."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from fem_inverse.errors import InputError
from fem_inverse.io.points.roles import Roles, find_roles, stem_and_part
from fem_inverse.io.tables import Table
from fem_inverse.io.tables.complex_columns import PARTS, pairs_among
from fem_inverse.io.variables import Variables


def joined_parts(arrays: Variables, spared: Collection[str]) -> Variables:
    """One complex array for each pair such as u_re and u_im, unless either is `spared`."""
    arrays = dict(arrays)
    for stem, pair in pairs_among(arrays).items():
        if all(pair) and stem not in arrays and not {*pair} & {*spared}:
            real, imaginary = (arrays[name] for name in pair)
            if real.shape == imaginary.shape and {real.dtype.kind, imaginary.dtype.kind} <= {
                *"iuf"
            }:
                arrays[stem] = arrays.pop(pair[0]) + 1j * arrays.pop(pair[1])
    return arrays


class PairedRoles:
    """As `find_roles`, where each pair of columns counts as one, under the name of its stem.

    A column that the user has named as a whole component is real, whatever it is called.
    """

    def __init__(self, table: Table, columns: Mapping[str, str], reserved: Collection[str]) -> None:
        parts = {
            key.lower(): text for key, text in columns.items() if stem_and_part(key.lower())[1]
        }
        whole = {key: text for key, text in columns.items() if key.lower() not in parts}
        named = [text.removeprefix("-") for text in (*whole.values(), *reserved)]
        spared = {table.name(name) for name in named if name in table}
        pairs = pairs_among(name for name in table.names if name not in spared)
        self._pairs = {stem: pair for stem, pair in pairs.items() if stem not in table}
        self._negated = set()
        for key, text in parts.items():
            stem, part = stem_and_part(key)
            name = table.name(text if text in table else text.removeprefix("-").strip())
            known = next((k for k, pair in self._pairs.items() if name in pair), None)
            if stem not in whole:
                whole[stem] = known or f"{stem} in parts"
            self._pairs.setdefault(whole[stem], ["", ""])[PARTS.index(part)] = name
            if text not in table:
                self._negated.add(key)
        stems = {name: "" for pair in self._pairs.values() for name in pair}
        stems |= {pair[0] or pair[1]: stem for stem, pair in self._pairs.items()}
        self.roles = find_roles(table.renamed(stems), whole, reserved)
        self._stems = {stems[name]: name for name in stems if stems[name]}
        self.columns = [self._stems.get(name, name) for name in self.roles.columns.values()]

    def expanded(self, *, lone: bool = False) -> Roles:
        """With ux_re and ux_im for each complex one among the components that `roles` still has.

        With `lone`, the file holds one part only, which is then taken as a real component.
        """
        roles, values, negated = self.roles, {}, {*self.roles.negated}
        if not any(name in self._pairs for name in roles.values.values()):
            return roles
        if lone and not any(all(self._pairs.get(name, [""])) for name in roles.values.values()):
            return replace(
                roles, values={k: self._stems.get(n, n) for k, n in roles.values.items()}
            )
        for key, stem in roles.values.items():
            real, imaginary = self._pairs.get(stem, [stem, ""])
            if not (real and imaginary):
                has, lacks = ("real", "imaginary") if real else ("imaginary", "real")
                wanted = key + PARTS[bool(real)]
                raise InputError(
                    f"'{real or imaginary}' is the {has} part of {key}, but its {lacks} part "
                    f"{wanted} is missing. Add that column, or name it with columns, as in "
                    f'{wanted} = "NAME". If it is in a file of its own, give that as imaginary.'
                )
            for part, name in zip(PARTS, (real, imaginary), strict=True):
                values[key + part] = name
                if (key in roles.negated) != (key + part in self._negated):
                    negated.add(key + part)
        return replace(roles, values=values, negated=frozenset(negated))
