"""Tables that hold several frames: in columns such as "u @ t=2", or one below the other."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fem_inverse.arrays import Array, Indices
from fem_inverse.io import frames, units
from fem_inverse.io.accounts import listed
from fem_inverse.io.tables import Table
from fem_inverse.io.tables.layout import name_and_unit

_COUNTERS = "frame", "increment", "step", "step name", "load step", "stage", "image", "file"
_TIMES = "time", "t", "timestep", "job"
_ZONES = "zone", "zone title"  # which may be frames, or parts of one
_MOST_DISTINCT = 0.75  # of the rows; with fewer different points, they repeat


def one_frame(table: Table, frame: frames.Frame, named: Collection[str]) -> Table:
    """The table of the chosen frame. Columns that the user has `named` have another role."""
    suffixes = {name: name.partition(" @ ")[2] for name in table.names if " @ " in name}
    used = [table.name(name) for name in named if name in table]
    if suffixes and (frame is not None or suffixes.keys().isdisjoint(used)):
        written = [*dict.fromkeys(suffixes.values())]
        labels: list[frames.Label] = [frames.label_of(text) or {"frame": text} for text in written]
        chosen = frames.choose(labels, frame)
        table.account.facts["frame"] = frames.spelled(labels[chosen])
        return table.renamed(
            {n: n.partition(" @ ")[0] * (own == written[chosen]) for n, own in suffixes.items()}
        )
    if frame in (None, "all"):
        return table
    keys = ["time" if k == "t" and "time" in table else k for k in frames.label_of(str(frame))]
    keys = [name for name in keys if name in table]
    labels, places = _frames(table, keys or _columns(table, used, varying=False))
    chosen = frames.choose(labels, frame)
    table.account.facts["frame"] = frames.spelled(labels[chosen])
    return table.rows(places == chosen)


def one_unit(table: Table, named: Collection[str]) -> Table:
    """Of columns such as X [px] and X [mm], those in a length, unless pixels are `named`."""
    stems = {name: name_and_unit(name)[0] for name in table.names if name_and_unit(name)[1]}
    pixels = {name: units.canonical(table.unit(name) or "") == "px" for name in stems}
    chosen = {
        pixels[table.name(name)] for name in named if name in table and table.name(name) in stems
    }
    twins = {stems[name] for name in stems if pixels[name]}
    kept = [name for name in stems if stems[name] in twins and pixels[name] == (True in chosen)]
    if len(chosen) > 1 or len(kept) != len(twins):
        return table
    return table.renamed({n: stems[n] * (n in kept) for n in stems if stems[n] in twins})


class Objections(NamedTuple):
    """Why rows with times are no single state (`refusal`, `doubts`), or no series (`timeless`)."""

    refusal: str = ""
    doubts: Sequence[str] = ()
    timeless: str = ""


def time_column(table: Table, columns: Mapping[str, str]) -> str | None:
    """The one that `columns` names as t; or else the one called t or time."""
    named = {key.lower(): name for key, name in columns.items()}
    if "t" in named:
        return named["t"] and table.name(named["t"])
    taken = {table.name(name) for name in named.values() if name in table}
    found = [name for name in _called(table, ("t", "time"), taken) if not _labels(table, name)]
    return min(found, key=table.has_text, default=None)


def _labels(table: Table, name: str) -> bool:
    """Whether a column holds the times in the headings of frames, which are read frame by frame."""
    if not table.has_text(name):
        return False
    words = pd.Series(table.text(name)).drop_duplicates().str.split().str[0].dropna()
    return bool(pd.to_numeric(words, errors="coerce").notna().all())


def as_text(table: Table, name: str) -> str:
    """The objection to a column of times that holds no numbers, or nothing."""
    if not table.has_text(name):
        return ""
    return (
        f"The column '{name}' holds text, such as '{table.text(name)[0][:40]}'. Give the times as "
        "numbers, counted from the start of the run."
    )


def objections(table: Table, points: Array, used: Collection[str]) -> Objections:
    """Those of `require_one_frame`, to raise if the model turns out to be steady."""
    doubts, count = table.account.doubts, len(table.account.doubts)
    try:
        require_one_frame(table, points, used)
    except frames.SeveralFrames as error:
        return Objections(str(error))
    found, doubts[count:] = doubts[count:], []
    return Objections("", found)


def require_one_frame(table: Table, points: Array, used: Collection[str]) -> None:
    """Refuse points that repeat in several frames. Warn of what else tells them apart."""
    others = [name for name in table.names if name not in used]
    if table.dialect.title == "plain":
        return
    clocks = _columns(table, used)
    distinct = len(points) - int(pd.DataFrame(points).duplicated().sum())
    if distinct > _MOST_DISTINCT * len(points):
        counters = [name for name in clocks if _stem(name) not in _ZONES]
        if counters and 3 * len(labels := _frames(table, counters)[0]) <= len(table):
            table.account.doubts.append(
                f"It holds {len(labels)} frames, whose points differ, and all are used. Choose "
                f'one, as in frame = "{frames.spelled(labels[-1])}", or write frame = "all".'
            )
        return
    if clocks:
        names = [frames.spelled(label) for label in _frames(table, clocks)[0]]
        raise frames.SeveralFrames(
            f"Its points repeat, as it holds {len(names)} frames: {listed(names, between='; ')}. "
            f'Choose one, as in frame = "{names[-1]}" or frame = "last". If they are repeated '
            'readings of one state, write frame = "all".',
            names,
        )
    for name in others:
        values = pd.unique(np.array(table.text(name), dtype=object))
        if 1 < len(values) <= 1.5 * len(points) / distinct:
            table.account.doubts.append(
                f"Its points repeat, and '{name}' tells them apart. All rows are fitted as one "
                f'state. Choose some, as in frame = "{name}={values[-1]}", or write frame = "all".'
            )
            return
    table.account.doubts.append(
        f"Its {len(points):,} rows are at only {distinct:,} different points, and are fitted as "
        'one state. If that is meant, write frame = "all". If they are frames, add such a column.'
    )


def _stem(name: str) -> str:
    stem = units.in_name(name)[0].casefold().replace("_", " ")
    return stem.removesuffix(" number").removesuffix(" id").removesuffix(" index")


def _called(table: Table, stems: Sequence[str], used: Collection[str]) -> list[str]:
    """The columns with these names, in their order. T is a temperature, unless it is in seconds."""
    names = [name for name in table.names if _stem(name) in stems and name not in used]
    names = [
        n for n in names if name_and_unit(n)[0] != "T" or units.factor(table.unit(n) or "", "s")
    ]
    return sorted(names, key=lambda name: stems.index(_stem(name)))


def _columns(table: Table, used: Collection[str], varying: bool = True) -> list[str]:
    """Those that count frames or give their time. Constant ones only if there are no others."""
    names, changing = _called(table, (*_COUNTERS, *_TIMES, *_ZONES), used), list[str]()
    for name in names:
        if _stem(name) in _ZONES and changing and _stem(changing[0]) not in _ZONES:
            continue
        # A further column that changes in nearly each row only stamps the time of a reading.
        count = len(pd.unique(np.array(table.text(name), dtype=object)))
        if count > 1 and (not changing or 3 * count <= len(table)):
            changing.append(name)
    return changing or ([] if varying else names)


def _frames(table: Table, names: list[str]) -> tuple[list[frames.Label], Indices]:
    """The labels, and for each row the place of its own. Numbers are sorted, and text is not."""
    codes = np.zeros(len(table), dtype=np.int64)
    numeric = all(not table.has_text(name) for name in names)
    for name in names:
        cells = np.array(table.text(name), object) if table.has_text(name) else table.numbers(name)
        own, values = pd.factorize(cells, sort=numeric and len(names) == 1, use_na_sentinel=False)
        codes = pd.factorize(codes * len(values) + own, sort=len(names) == 1)[0]
    firsts = np.unique(codes, return_index=True)[1]
    some = table.rows(np.isin(np.arange(len(table)), firsts))
    texts = {name: np.array(some.text(name))[np.argsort(np.argsort(firsts))] for name in names}
    return [{name: str(texts[name][k]) for name in names} for k in range(len(firsts))], codes
