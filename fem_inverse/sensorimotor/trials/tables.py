"""From tables to trials: which rows belong together, which marker is the hand, in what plane."""

import glob
import os
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, unknown
from fem_inverse.io import units
from fem_inverse.io.accounts import Account, listed
from fem_inverse.io.points.roles import coordinates
from fem_inverse.io.tables import Table
from fem_inverse.io.tables.rows import without_invalid
from fem_inverse.io.text import File, matching

TIME = ("t", "time")
TRIAL = "trial", "trial id", "trial number", "trial no", "trial index", "repetition"
_PEOPLE = "subject", "participant", "subject id", "participant id", "condition"
_GROUPS = (*_PEOPLE, "session", "day", "run", "block")
_OF_A_MARKER = re.compile(r"(.+?)[_ .:]([xyz])", re.I)
_SHORTEST_RUN = 5  # rows of a trial in a row; with fewer, the trials are interleaved
_PAUSE = 0.5  # s
_IN_PLANE = 0.98  # of the reach's length


def find_files(path: File | Sequence[File]) -> list[File]:
    """One file, several, or those that a pattern matches."""
    if not isinstance(path, str | os.PathLike):
        files = [file for entry in path for file in find_files(entry)]
    elif glob.has_magic(text := os.fspath(path)) and not os.path.exists(text):  # noqa: PTH110
        files = [*matching(text)]
    else:
        files = [path]
    if not files:
        raise InputError(f"No file matches {path}. Check the pattern and its folder.")
    return files


def paths(table: Table, marker: str | None) -> dict[str, Array]:
    """For each trial, rows of the time and the hand's two or three coordinates in metres."""
    table = without_invalid(table)
    axes = _hand(table, marker)
    trials = trials_in(table, [*table.lengths([*axes.values()], "m")[0].T], axes)
    for rows in trials.values():
        lost = _lost(rows[:, 1:])
        rows[lost, 1:] = np.nan
        table.account.drop("a marker at exactly zero", np.count_nonzero(lost))
    return trials


def markers(table: Table) -> dict[str, dict[str, str]]:
    """For each name that has columns such as hand_x and hand_y, those columns."""
    found: dict[str, dict[str, str]] = {}
    for name in table.names:
        if parts := _OF_A_MARKER.fullmatch(units.in_name(name)[0]):
            found.setdefault(parts[1], {})[parts[2].lower()] = name
    return {name: dict(sorted(own.items())) for name, own in found.items() if {*own} >= {*"xy"}}


def _hand(table: Table, marker: str | None) -> dict[str, str]:
    axes, known = coordinates(table), markers(table)
    if marker is None and (axes or not known):
        return {"x": "x", "y": "y"} | axes
    if marker is None and len(known) > 1:
        raise InputError(
            f'It holds the markers {listed(known, 30)}. Name the hand\'s, as in marker = "NAME".'
        )
    # Programs put the name of the person or the rigid body before a colon.
    wanted = (marker or next(iter(known))).casefold()
    fitting = [name for name in known if name.casefold() == wanted] or [
        name for name in known if name.rpartition(":")[2].casefold() == wanted
    ]
    if len(fitting) != 1:
        raise unknown("marker", marker, known)
    return known[fitting[0]]


def _lost(positions: Array) -> Array:
    """The samples at exactly zero that the hand cannot have reached: trackers write it for none."""
    zero = (positions == 0).all(axis=1)
    steps = np.nan_to_num(np.linalg.norm(np.diff(positions, axis=0), axis=1))
    usual = steps[~zero[1:] & ~zero[:-1]].max(initial=0)
    runs, jumps = (
        np.r_[0, np.diff(zero).cumsum()],
        np.flatnonzero(np.diff(zero) & (steps > 2 * usual)),
    )
    # A hand that starts at the origin and at full speed leaves it by no more than a usual step.
    return np.asarray(zero & np.isin(runs, [*runs[jumps], *runs[jumps + 1]]) & (usual > 0))


def trials_in(table: Table, columns: Sequence[Array], used: Mapping[str, str]) -> dict[str, Array]:
    """The rows of each label in the order of the file, as t and the given columns."""
    rows = np.column_stack([table.quantity(TIME, "s"), *columns])
    used, column = {"t": str(table.find(TIME, "s")), **used}, table.called(*TRIAL)
    if column is None:
        table.report(used)
        return {"": rows}
    labels = np.array(table.text(column), dtype=object)
    for row in np.flatnonzero(labels == "")[:1]:
        raise InputError(f"{table.place(row)}: the trial has no label. Give every row one.")
    used["trial"] = column
    for name in _groups(table, labels, [*used.values()]):
        labels = np.array(table.text(name), dtype=object) + "/" + labels
        used[f"group of trials {len(used) - len(columns) - 1}"] = name
    for name in filter(None, map(table.called, _PEOPLE)):
        if len(values := [*dict.fromkeys(table.text(name))]) > 1:
            table.account.doubts.append(
                f"The trials of each {name} ({listed(values)}) are pooled. To fit one, write "
                f"'{table.path.name}#{name}={values[0]}'."
            )
    table.report(used)
    codes, names = pd.factorize(labels)
    order, starts = np.argsort(codes, kind="stable"), np.r_[0, np.bincount(codes).cumsum()]
    parts = np.split(rows[order], starts[1:-1])
    trials: dict[str, Array] = {}
    in_runs = len(codes) >= _SHORTEST_RUN * (1 + np.count_nonzero(np.diff(codes)))
    for code, (name, own) in enumerate(zip(names, parts, strict=True)):
        # A label that comes back after other trials, and after a pause, is that of a new trial.
        places = order[starts[code] : starts[code + 1]]
        steps = np.diff(own[:, 0])
        pause = max(_PAUSE, 10 * np.median(np.nan_to_num(steps))) if len(steps) else 0
        returns = (np.diff(places) > _SHORTEST_RUN) & (steps > pause) & in_runs
        pieces = np.split(own, 1 + np.flatnonzero(returns))
        trials |= {name + f" ({k + 1})" * (k > 0): piece for k, piece in enumerate(pieces)}
    if len(trials) > len(names):
        table.account.doubts.append(
            f"Its labels come back after a pause, so {len(names)} labels are taken as "
            f"{len(trials)} trials. Give each trial its own label, or add a column block."
        )
    return trials


def _groups(table: Table, labels: Array, used: Sequence[str]) -> list[str]:
    """The columns, such as a block, within which the labels of the trials start again."""
    codes = pd.factorize(labels)[0]
    changes = np.diff(codes) != 0
    known = [name for name in map(table.called, _GROUPS[::-1]) if name]
    usual = [*known]
    if len(codes) >= _SHORTEST_RUN * (1 + changes.sum()) > _SHORTEST_RUN * (1 + codes.max()):
        usual += [name for name in table.names if name not in (*usual, *used)]
    found: list[str] = []
    for name in usual:
        own, values = pd.factorize(np.array(table.text(name), dtype=object))
        finer = pd.factorize(codes * len(values) + own)[0]
        whole = name in known or not np.diff(own)[~changes].any()
        if whole and finer.max() > codes.max():
            found, codes = [*found, name], finer
    return found


def in_plane(trials: Mapping[str, Array], plane: str | None, account: Account) -> dict[str, Array]:
    """The trials with two coordinates: those of `plane`, or else those that hold the reach."""
    axes = "xyz"[: min(rows.shape[1] for rows in trials.values()) - 1]
    if plane is not None and not (
        isinstance(plane, str) and len({*plane}) == len(plane) == 2 and {*plane} <= {*axes}
    ):
        raise InputError(
            f'plane must be two of its axes {", ".join(axes)}, as "xy", not {plane!r}.'
        )
    if len(axes) == 3:
        y_up = account.facts["format"].startswith("Motive")
        reach = np.median([_extent(rows[:, 1:]) for rows in trials.values()], axis=0)
        shares = {
            pair: np.linalg.norm(reach[[*map(axes.index, pair)]]) / (np.linalg.norm(reach) or 1)
            for pair in (
                plane or ("xz" if y_up or reach[1] == 0 < reach[2] else "xy"),
                "xy",
                "xz",
                "yz",
            )
        }
        first = next(iter(shares))
        best = plane or (
            first
            if shares[first] >= _IN_PLANE or not reach.any()
            else max(shares, key=shares.__getitem__)
        )
        account.facts["plane"] = (
            f"{best[0]} and {best[1]}, which hold {shares[best]:.1%} of the reach"
        )
        if reach.any() and shares[best] < _IN_PLANE and plane is None:
            account.doubts.append(
                f"The reach lies in no plane of two axes: it goes {reach[0]:.3g} m along 'x', "
                f"{reach[1]:.3g} along 'y' and {reach[2]:.3g} along 'z'. It is projected onto "
                f'{best}. Turn the data, or choose with plane = "{best}".'
            )
        plane = best
    columns = [0, *(1 + axes.index(axis) for axis in plane or "xy")]
    return {label: rows[:, columns] for label, rows in trials.items()}


def _extent(positions: Array) -> Array:
    """How far the hand gets from its start along each axis, where it is nearly farthest."""
    known = positions[np.isfinite(positions).all(axis=1)]
    if not len(known):
        return np.zeros(3)
    moves = known - np.median(known[:3], axis=0)
    return np.asarray(
        abs(moves[np.argsort(np.linalg.norm(moves, axis=1))[int(0.95 * (len(moves) - 1))]])
    )
