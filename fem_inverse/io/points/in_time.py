"""Measurements in time from one file a frame, or from the frames of one file."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, finite_array
from fem_inverse.io import frames
from fem_inverse.io.accounts import listed
from fem_inverse.io.points.reading import (
    Points,
    Request,
    describe_rows,
    describe_times,
    in_one_unit,
)
from fem_inverse.io.points.series import Objections
from fem_inverse.io.text import File, file_and_part, matching


def read_frames(request: Request, path: File | Sequence[File]) -> Points:
    """As `Request.read`, but with all frames where they are wanted."""
    given = None if request.times is None else finite_array("times", request.times).ravel()
    paths = _files(path)
    if len(paths) > 1 or isinstance(path, list | tuple):
        parts = [request.read(each) for each in paths]
        return _joined(parts, given, "files", f"{paths[0]} and {len(paths) - 1} more files")
    wanted = request.in_time or given is not None or request.frame == "all"
    try:
        whole = request.read(paths[0])
    except frames.SeveralFrames as error:
        if not wanted:
            raise
        names = error.names
    else:
        return whole if given is None else _joined([whole], given, "frames", whole.account.path)
    parts = [replace(request, frame=name).read(paths[0]) for name in names]
    stated = _stated(names) if given is None else given
    return _joined(parts, stated, f"frames ({listed(names, 4, between='; ')})", str(paths[0]))


def _files(path: Any) -> list[File]:
    if isinstance(path, list | tuple):
        if not path:
            raise InputError("The list of files is empty.")
        return [*path]
    file, part = file_and_part(path)
    if file.exists() or not any(sign in file.name for sign in "*?["):
        return [path]
    return [name + f"#{part}" * bool(part) for name in matching(str(file))] or [path]


def _stated(names: Sequence[str]) -> Array | None:
    """The times in labels such as "t=0.5"."""
    labels = [{k.casefold(): v for k, v in frames.label_of(name).items()} for name in names]
    try:
        return np.array([float((own.get("t") or own["time"]).split()[0]) for own in labels])
    except (KeyError, ValueError):
        return None


def _joined(parts: Sequence[Points], times: Array | None, what: str, name: str) -> Points:
    first, account = parts[0], parts[0].account
    if times is None and any(part.times is None for part in parts):
        raise InputError(f"{name}: the {what} do not state their times. Give times, one for each.")
    for part in parts if times is not None else ():
        if part.times is not None and np.ptp(part.times):
            raise InputError(f"{part.account.path} has times of its own. Leave times out.")
    if times is not None and len(times) != len(parts):
        raise InputError(f"{name}: there are {len(parts)} {what}, but {len(times)} times.")
    for part in parts:
        if _kind(part) != _kind(first):
            raise InputError(
                f"The frames differ: {part.account.path} has {_kind(part)}, but {account.path} has "
                f"{_kind(first)}. Export them alike, with the same columns and unit of length."
            )
    parts = in_one_unit(parts)
    for other in (part.account for part in parts[1:]):
        account.doubts += [each for each in other.doubts if each not in account.doubts]
        for reason, count in other.dropped.items():
            account.drop(reason, count)
    arrays: Any = {
        key: np.concatenate([getattr(part, key) for part in parts])
        for key in ("points", "values", "noise", "weights", *["times"] * (times is None))
        if getattr(first, key) is not None
    }
    if times is not None:
        arrays["times"] = times.repeat([len(part.points) for part in parts])
    if times is not None and what == "files":
        pairs = zip(parts, times, strict=True)
        account.facts["files"] = listed(f"{Path(p.account.path).name} at {t:g}" for p, t in pairs)
    account.facts.pop("frame", None)
    count = len(arrays["points"])
    account.facts["rows"] = f"{count:,} of {count + sum(account.dropped.values()):,}"
    account.facts |= describe_rows(arrays["points"], arrays["values"], first.components)
    account.path, account.facts["times"] = name, describe_times(arrays["times"])
    refusal = "It holds several times, but the model is steady. Choose one frame."
    return replace(first, **arrays, as_steady=Objections(refusal * bool(np.ptp(arrays["times"]))))


def _kind(part: Points) -> str:
    unit = f" in {part.unit}" if part.unit else ""
    return f"{listed(part.components)} at {part.points.shape[1]} coordinates{unit}"
