"""Meshes from the input files of Abaqus and CalculiX, with their sets and surfaces. Serial."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from fem_inverse.arrays import Array, Indices
from fem_inverse.errors import InputError
from fem_inverse.io.accounts import Account, listed
from fem_inverse.io.decks import Card, read_cards
from fem_inverse.io.text import require_unpacked_size
from fem_inverse.mesh.parts import HEXAHEDRON_FACES, SUPPORTED, ElementBlock, Parts, Set

# The types of elements, with the number of their nodes as a group.
_SOLID = re.compile(r"(?:[DAQ]|DC|EM)?C3D(\d+)\w*|SC(8)R\w*")
_PLANE = re.compile(
    r"(?:CP[ES]G?|C(?:G|PEG)?AX|D?CAX|ACAX|DCC?AX|[DA]C2D|DCC2D|D?S|M3D)(\d)\w*|STRI(3|6)5?"
)
_LINE = re.compile(r"(?:T[23]D|DC1D|AC1D)([23])\w*|B[23]([123])\w*")
_SHAPES = {
    (3, 4): "tetrahedron", (3, 10): "tetrahedron", (3, 8): "hexahedron", (3, 20): "hexahedron",
    (3, 27): "hexahedron",
    (2, 3): "triangle", (2, 6): "triangle",
    (2, 4): "quadrilateral", (2, 8): "quadrilateral", (2, 9): "quadrilateral",
    (1, 2): "interval", (1, 3): "interval",
}  # fmt: skip
# The shape of the sides S1, S2 and so on, and their vertices.
_SIDES = {
    "triangle": ("interval", [[0, 1], [1, 2], [2, 0]]),
    "quadrilateral": ("interval", [[0, 1], [1, 2], [2, 3], [3, 0]]),
    "tetrahedron": ("triangle", [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]),
    "hexahedron": (
        "quadrilateral",
        [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
    ),
}
_GENERATING = "ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system"


@dataclass(eq=False)
class _Scope:
    """An instance, or what stands outside all parts. Its labels and names are its own.

    `nodes` and `elements` are blocks of rows: a label, and the number in the whole mesh.
    """

    name: str = ""
    nodes: list[Array] = field(default_factory=list)
    elements: list[Array] = field(default_factory=list)
    sets: dict[tuple[bool, str], "_Set"] = field(default_factory=dict)
    _sorted: dict[bool, tuple[int, Array]] = field(default_factory=dict)

    def numbers(self, labels: Array, of_nodes: bool) -> Indices:
        """-1 stands for a label that does not exist."""
        blocks = self.nodes if of_nodes else self.elements
        if not blocks:
            return np.full(labels.shape, -1)
        if self._sorted.get(of_nodes, (0,))[0] != len(blocks):
            rows = np.vstack(blocks)[::-1]  # the last definition counts
            self._sorted[of_nodes] = len(blocks), rows[np.argsort(rows[:, 0], kind="stable")]
        known, numbers = self._sorted[of_nodes][1].T
        places = known.searchsorted(labels).clip(max=len(known) - 1)
        return np.where(known[places] == labels, numbers[places], -1)


@dataclass(eq=False)
class _Set:
    name: str
    internal: bool
    members: list[Indices] = field(default_factory=list)

    @property
    def numbers(self) -> Indices:
        numbers = np.concatenate([np.zeros(0, dtype=np.int64), *self.members])
        return numbers[numbers >= 0]


def read_abaqus(file: Path, account: Account) -> Parts:
    """Each instance of the assembly at its place. Parts count once each, if there is none."""
    deck = _Deck(account)
    outside, parts, instances = _sections([*read_cards(file)])
    for card, own in instances or [(None, cards) for cards in parts.values()]:
        name = (card or own[0]).options.get("name", "")
        if card and card.options.get("part", "").casefold() not in parts:
            raise InputError(
                f"the instance '{name}' has no part. Write the whole model to the file."
            )
        inherited = parts[card.options["part"].casefold()] if card else []
        deck.read(_Scope(name), inherited + own, card)
    deck.read(deck.top, outside, None)
    account.facts["format"] = "Abaqus"
    return deck.finish()


def _sections(
    cards: list[Card],
) -> tuple[list[Card], dict[str, list[Card]], list[tuple[Card | None, list[Card]]]]:
    """The cards outside parts and instances, those of each part, and those of each instance."""
    outside: list[Card] = []
    parts: dict[str, list[Card]] = {}
    instances: list[tuple[Card | None, list[Card]]] = []
    current, open_ = outside, ""
    for card in cards:
        if card.keyword in _GENERATING and (card.keyword != "system" or card.data.strip()):
            raise InputError(
                f"it makes or moves nodes or elements by *{card.keyword.upper()}, which is not "
                "read. Import it into Abaqus/CAE, and write the input file from there."
            )
        if card.keyword == "part":
            current, open_ = (
                parts.setdefault(card.options.get("name", "").casefold(), [card]),
                "Part",
            )
        elif card.keyword == "instance":
            instances.append((card, current := []))
            open_ = "Instance"
        elif card.keyword in ("end part", "end instance"):
            current, open_ = outside, ""
        else:
            current.append(card)
    if open_:
        raise InputError(f"it ends before *End {open_}, and so is cut short. Copy it again.")
    return outside, parts, instances


def _faces_in_order(nodes: Array, x: Array) -> Array:
    """Programs disagree on the order of the last seven nodes, so these go by their places."""
    centres = np.stack([x[nodes[:, own]].mean(axis=1) for own in (*HEXAHEDRON_FACES, range(8))], 1)
    last = x[nodes[:, 20:]]
    order = [((last - centres[:, [k]]) ** 2).sum(axis=2).argmin(axis=1) for k in range(7)]
    return np.hstack([nodes[:, :20], np.take_along_axis(nodes[:, 20:], np.transpose(order), 1)])


class _Deck:
    """The mesh, as it grows card by card."""

    def __init__(self, account: Account) -> None:
        self.account, self.top, self.parts = account, _Scope(), Parts(np.zeros((0, 3)))
        self._scopes: dict[str, _Scope] = {}
        self._x: list[Array] = []
        self._surfaces: list[Set] = []
        self._unknown: dict[str, None] = {}

    def read(self, scope: _Scope, cards: list[Card], instance: Card | None) -> None:
        self._scopes[scope.name.casefold()] = scope
        # Sets may be used before they are defined.
        steps = {"node": 0, "element": 1, "nset": 3, "elset": 2, "surface": 4}
        for card in sorted(cards, key=lambda card: steps.get(card.keyword, 5)):
            try:
                if card.keyword == "node":
                    self._nodes(scope, card, instance)
                elif card.keyword == "element":
                    self._elements(scope, card)
                elif card.keyword in ("nset", "elset"):
                    self._set(scope, card)
                elif card.keyword == "surface":
                    self._surface(scope, card)
                elif card.keyword.endswith(" section") and "material" in card.options:
                    self._section(scope, card)
            except (ValueError, KeyError, IndexError, OverflowError) as error:
                problem = (
                    str(error)
                    if isinstance(error, InputError)
                    else f"it is damaged ({error}). Correct it."
                )
                raise InputError(f"{card.place}, *{card.keyword.title()}: {problem}") from None

    def _nodes(self, scope: _Scope, card: Card, instance: Card | None) -> None:
        if card.options.get("system", "R").upper() != "R":
            raise InputError("its coordinates are not Cartesian. Write it from Abaqus/CAE.")
        if "<" in card.data:
            raise InputError("it has a *Parameter, which is not read. Write numbers in its place.")
        rows = card.rows(4)
        x, start = rows[:, 1:], sum(map(len, self._x))
        for line, numbers in enumerate(instance.rows(7) if instance else ()):
            if line == 0 and not numbers[3:].any():
                x = x + numbers[:3]
            elif numbers[6]:
                axis = (numbers[3:6] - numbers[:3]) / np.linalg.norm(numbers[3:6] - numbers[:3])
                x = (
                    Rotation.from_rotvec(numbers[6] * axis, degrees=True).apply(x - numbers[:3])
                    + numbers[:3]
                )
        self._x.append(x)
        own = start + np.arange(len(rows))
        scope.nodes.append(np.column_stack([rows[:, 0].astype(np.int64), own]))
        if "nset" in card.options:
            self._named(scope, card, True).members.append(own)

    def _elements(self, scope: _Scope, card: Card) -> None:
        kind = card.options["type"].upper()
        dim, found = next(
            ((d, m) for d, p in ((3, _SOLID), (2, _PLANE), (1, _LINE)) if (m := p.fullmatch(kind))),
            (0, None),
        )
        if found is None:
            self._unknown[kind] = None
            return
        count = width = int(found[1] or found[2])
        if kind.startswith("B"):  # a beam may list one more node, for its orientation
            count = 3 if count == 2 else 2
            width = max(
                count, len(card.data.strip().partition("\n")[0].replace(",", " ").split()) - 1
            )
        if (dim, count) not in _SHAPES:
            raise InputError(f"its elements of the type {kind} are not read. {SUPPORTED}")
        numbers = card.integers()
        if len(numbers) % (width + 1):
            raise InputError(f"its elements do not all have {count} nodes. Copy the file again.")
        rows = numbers.reshape(-1, width + 1)[:, : count + 1]
        nodes = scope.numbers(rows[:, 1:], True)
        if (nodes < 0).any():
            raise InputError(f"the node {rows[:, 1:][nodes < 0][0]} does not exist. Add it.")
        if (dim, count) == (1, 3):
            nodes = nodes[:, [0, 2, 1]]
        elif count == 27:
            nodes = _faces_in_order(nodes, np.vstack(self._x))
        own = self.parts.add(ElementBlock(_SHAPES[dim, count], nodes))
        scope.elements.append(np.column_stack([rows[:, 0], own]))
        if "elset" in card.options:
            self._named(scope, card, False).members.append(own)

    def _named(self, scope: _Scope, card: Card, of_nodes: bool) -> _Set:
        name = card.options["nset" if of_nodes else "elset"]
        new = _Set(name, "internal" in card.options)
        return scope.sets.setdefault((of_nodes, name.casefold()), new)

    def _set(self, scope: _Scope, card: Card) -> None:
        of_nodes, home = card.keyword == "nset", scope
        if "instance" in card.options:
            home = self._scopes[card.options["instance"].casefold()]
        members = self._named(scope, card, of_nodes).members
        if of_nodes and "elset" in card.options:
            elements = self._members(home, card.options["elset"], False)
            members += [block.nodes[rows].ravel() for block, rows in self._in_blocks(elements)]
        elif "generate" in card.options:
            for first, last, step in card.rows(3).astype(np.int64).tolist():
                require_unpacked_size(8 * (last - first) // (step or 1))
                members.append(home.numbers(np.arange(first, last + 1, step or 1), of_nodes))
        elif re.search(r"[^\d\s,]", card.data):
            members += [self._members(home, word, of_nodes) for row in card.words() for word in row]
        else:
            members.append(home.numbers(card.integers(), of_nodes))

    def _members(self, scope: _Scope, word: str, of_nodes: bool) -> Indices:
        """Those that a label or a set's name stands for, maybe after an instance's name."""
        if word.isdecimal():
            return scope.numbers(np.array([int(word)]), of_nodes)
        if (of_nodes, word.casefold()) in scope.sets:
            return scope.sets[of_nodes, word.casefold()].numbers
        instance, _, rest = word.partition(".")
        if rest and instance.casefold() in self._scopes:
            return self._members(self._scopes[instance.casefold()], rest, of_nodes)
        if self._unknown:  # it may be one of elements that are not read
            return np.zeros(0, dtype=np.int64)
        raise InputError(f"the set '{word}' is not defined. Write the whole model to the file.")

    def _in_blocks(self, elements: Indices) -> Iterator[tuple[ElementBlock, Indices]]:
        start = 0
        for block in [*self.parts.blocks]:
            rows, start = elements - start, start + len(block.nodes)
            if len(rows := rows[(rows >= 0) & (rows < len(block.nodes))]):
                yield block, rows

    def _surface(self, scope: _Scope, card: Card) -> None:
        name, kind = card.options["name"], card.options.get("type", "element").casefold()
        if kind not in ("node", "element") or "combine" in card.options:
            self.account.doubts.append(f"The surface '{name}' is left out, as it lists no sides.")
            return
        of_nodes = kind == "node"
        members: list[Indices] = [np.zeros(0, dtype=np.int64)]
        by_side: dict[str, list[Indices]] = {}
        for word, *rest in card.words():
            key = "" if of_nodes else "".join(rest[:1]).upper()
            by_side.setdefault(key, []).append(self._members(scope, word, of_nodes))
        if of_nodes or "" in by_side:  # without a side, all free sides of the elements are meant
            numbers = np.concatenate(
                [*members, *(own for each in by_side.values() for own in each)]
            )
            nodes = (
                [numbers] if of_nodes else [b.nodes[r].ravel() for b, r in self._in_blocks(numbers)]
            )
            members, of_nodes, by_side = [*members, *nodes], True, {}
        for side, own in by_side.items():
            for block, rows in self._in_blocks(np.concatenate(own)):
                if re.fullmatch(r"[SE]\d", side) and block.shape in _SIDES:
                    shape, vertices = _SIDES[block.shape]
                    if not 0 < int(side[1]) <= len(vertices):
                        raise InputError(f"a {block.shape} has no side {side}. Correct it.")
                    members.append(
                        self.parts.add(
                            ElementBlock(shape, block.nodes[rows][:, vertices[int(side[1]) - 1]])
                        )
                    )
        numbers = np.concatenate(members)
        self._surfaces.append(Set(name, numbers[numbers >= 0], of_nodes=of_nodes))

    def _section(self, scope: _Scope, card: Card) -> None:
        """A set that Abaqus/CAE has made for a section goes by the name of its material."""
        own = scope.sets.get((False, card.options.get("elset", "").casefold()))
        if own and own.internal:
            own.name, own.internal = card.options["material"], False

    def finish(self) -> Parts:
        parts = self.parts
        parts.x = np.vstack([parts.x, *self._x])
        if self._unknown and not parts.blocks:
            raise InputError(f"its elements ({listed(self._unknown)}) are not read. {SUPPORTED}")
        if self._unknown:
            self.account.doubts.append(
                f"Its elements of the type {listed(self._unknown)} are left out."
            )
        meshed = [scope for scope in self._scopes.values() if scope.elements]
        if len(meshed) > 1:
            self.account.doubts.append(
                f"Its instances {listed(own.name for own in meshed)} share no nodes, as ties and "
                "contact are not read. To join them, merge them into one part in Abaqus/CAE."
            )
        surfaces = {own.name.casefold() for own in self._surfaces}
        for scope in self._scopes.values():
            for (of_nodes, key), own in scope.sets.items():
                rival = scope.sets.get((not of_nodes, key))
                # Abaqus/CAE writes a set of nodes and one of elements for whatever is picked.
                if (
                    rival
                    and self._is_region(*((rival, own) if of_nodes else (own, rival))) == of_nodes
                ):
                    continue
                if (of_nodes and key not in surfaces) or (not of_nodes and not own.internal):
                    parts.sets.append(Set(own.name, own.numbers, of_nodes=of_nodes))
            if len(meshed) > 1 and scope.name and not any(not nodes for nodes, _ in scope.sets):
                parts.sets.append(
                    Set(scope.name, np.vstack([np.zeros((0, 2), int), *scope.elements])[:, 1])
                )
        parts.sets += self._surfaces
        return parts

    def _is_region(self, elements: _Set, nodes: _Set) -> bool:
        own = [block.nodes[rows].ravel() for block, rows in self._in_blocks(elements.numbers)]
        return bool(own) and bool(np.isin(np.concatenate(own), nodes.numbers).all())
