"""What a user's file holds, as the readers understand it, and the lines that put it in a case."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from mpi4py import MPI
from pydantic import ValidationError

import fem_inverse as fi
from fem_inverse.cases.overrides import Override
from fem_inverse.cases.schema import Finder, Table, complaint
from fem_inverse.cases.tasks import identify_tables, semg, sensorimotor
from fem_inverse.cases.tasks.mesh import Mesh
from fem_inverse.doubts import collecting_doubts, ignoring_doubts
from fem_inverse.errors import InputError, require_choice
from fem_inverse.io import tables
from fem_inverse.io.accounts import Account, collecting_accounts, listed, printable, tell
from fem_inverse.io.frames import SeveralFrames
from fem_inverse.io.images import volumes
from fem_inverse.io.images.masks import Segmentation
from fem_inverse.io.points import fields
from fem_inverse.io.points.in_time import read_frames
from fem_inverse.io.points.pairs import PairedRoles
from fem_inverse.io.points.roles import coordinates
from fem_inverse.io.text import file_and_part, matching, require_file, suffix_of

_SELF = MPI.COMM_SELF
_MESHES = ".msh", ".geo", ".inp"
_USUAL_CELLS = 200_000  # to which the mesh of a mask is coarsened, unless the user says otherwise


@dataclass(frozen=True)
class Reading:
    """One way to use a file, as text."""

    account: str
    warnings: list[str]
    lines: str


@dataclass(frozen=True)
class _Kind:
    """Where a case names such a file, and what reads that table. `context` completes the case."""

    table: str
    key: str
    schema: type[Table] | None
    read: Callable[[Any], object]
    context: dict[str, Any]


def _points(data: identify_tables.Measurement) -> None:
    assert data.file is not None
    tell(_SELF, read_frames(data.request(), data.file).account)


def _reaches(data: sensorimotor.Data) -> None:
    """One trial is described by itself, since it has no moments."""
    from fem_inverse.sensorimotor.trials.tables import TIME, TRIAL, in_plane, markers, paths

    files = data.files or [str(data.file)]
    table = tables.open_table(files[0])
    account, names = table.account, [*markers(table)]
    if len(files) > 1 or table.called(*TRIAL, "mean_x") or not (names or coordinates(table)):
        fi.sensorimotor.read_reaches(files, **data.given("marker", "plane", "align"), comm=_SELF)
        return
    account.facts["markers"] = listed(names, 60) or "one, without a name"
    if data.marker or len(names) < 2 or coordinates(table):
        in_plane(paths(table, data.marker), data.plane, account)
    else:
        account.notes.append("Name the hand's with marker.")
    times = table.quantity(TIME, "s")
    account.facts["samples"] = f"{len(times):,}, from {times[0]:g} to {times[-1]:g} s"
    account.notes.append("It is one trial. Give all trials as files, with a pattern such as *.c3d.")
    tell(_SELF, account)


_SEMG, _SENSORS = {"task": "semg"}, {"task": "sensors"}
KINDS = {
    "points": _Kind("data", "file", identify_tables.Measurement, _points, {}),
    "mesh": _Kind("mesh", "file", Mesh, lambda mesh: mesh.build(_SELF), {}),
    "signals": _Kind(
        "data",
        "file",
        semg.Data,
        lambda data: fi.semg.read_signals(data.file, channels=data.channels, comm=_SELF),
        _SEMG,
    ),
    "firings": _Kind("data", "firings", None, lambda f: fi.semg.read_firings(f, comm=_SELF), _SEMG),
    "electrodes": _Kind(
        "grid",
        "file",
        semg.Grid,
        lambda grid: fi.semg.read_electrodes(grid.file, grid.electrode_radius, comm=_SELF),
        _SEMG,
    ),
    "reaches": _Kind("data", "file", sensorimotor.Data, _reaches, {"task": "sensorimotor"}),
    "layout": _Kind("candidates", "file", None, lambda f: fi.read_layout(f, comm=_SELF), _SENSORS),
    "sensitivities": _Kind(
        "model", "file", None, lambda f: fi.read_sensitivities(f, comm=_SELF), _SENSORS
    ),
}


def inspect_file(path: str, kind: str | None, changes: Sequence[str] = ()) -> list[Reading]:
    """Each way in which the file can be read. If there is none, the first failure is raised."""
    path = os.path.expanduser(path)  # noqa: PTH111
    overrides = [Override.parse(change) for change in changes]
    several = not Path(path).exists() and bool(matching(path))
    if not several and not path.endswith(".geo"):
        require_file(file_and_part(path)[0])
    if kind is not None:
        require_choice("kind of file", kind, KINDS)
    kind = kind or ("mesh" if overrides and all(c.path[0] == "mesh" for c in overrides) else None)
    kinds = [kind] if kind else ["reaches"] if several else _likely_kinds(path)
    headings = {KINDS[kind].table for kind in kinds}
    for change in overrides:
        if change.path[0] not in headings or len(change.path) < 2:
            raise InputError(
                f"--set {change.key}: name a key of [{'] or ['.join(sorted(headings))}]."
            )
    asked = [kind for kind in kinds if any(c.path[0] == KINDS[kind].table for c in overrides)]
    readings, failures = [], []
    for kind in kinds:
        try:
            readings.append(_reading(path, kind, overrides, several=several))
        except InputError as error:
            failures.append(error)
            if kind in asked[:1]:
                raise
    if not readings:
        raise failures[0]
    return readings


def _likely_kinds(path: str) -> list[str]:
    suffix = suffix_of(file_and_part(path)[0])
    if suffix in (*_MESHES, *volumes.PICTURES):
        return ["mesh"]
    if suffix in fields.SUFFIXES:
        return ["mesh", "points"]
    if suffix in volumes.SUFFIXES:
        return ["mesh"] if _is_mask(path) else ["points"]
    try:
        table = tables.open_table(path)
    except InputError:
        return ["points", *["mesh"] * _is_mask(path)]
    return _kinds_of_table(table)


def _kinds_of_table(table: "tables.Table") -> list[str]:
    from fem_inverse.semg.firings import UNITS
    from fem_inverse.sensorimotor.trials.tables import TIME, TRIAL, markers

    axes, timed = coordinates(table), table.find(TIME, "s")
    if axes and timed and not table.called(*TRIAL):  # T may be a temperature
        rising = table.is_numeric(timed) and (np.diff(table.measured(timed)) > 0).all()
        timed = timed if rising and timed != "T" else None
    if timed and (table.called(*TRIAL, "mean_x") or (markers(table) and not axes)):
        return ["reaches"]
    if not axes and (table.called(*UNITS, "MU1") or (timed and len(table.names) == 1)):
        return ["firings"]
    if timed and not axes:
        return ["signals", "firings"] if "OTB" in table.account.facts["format"] else ["signals"]
    if not axes and "row" in table:
        return ["layout"]
    if not axes:
        return ["points"] if table.dialect.title else ["sensitivities", "points"]
    with suppress(InputError):
        PairedRoles(table, {}, ())
        return ["points"]
    others = {name.casefold() for name in table.names if name not in axes.values()}
    if others & {"channel", "name", "electrode", "label"}:
        return ["electrodes"]
    if timed and len(others) == 1:
        return ["reaches"]
    return ["layout"] if others <= {"weight", "weights", "row"} else ["points"]


def _is_mask(path: str) -> bool:
    with suppress(InputError):
        Segmentation.read(path)
        return True
    return False


def _reading(path: str, name: str, overrides: Sequence[Override], *, several: bool) -> Reading:
    kind = KINDS[name]
    document: dict[str, Any] = {kind.table: {"files" if several else kind.key: path}}
    own, note = document[kind.table], None
    for change in overrides:
        if change.path[0] == kind.table:
            Override(change.path[1:], change.value).apply(own, kind.schema or Table)
    if name == "mesh" and "voxels" not in own and _is_mask(path):
        labels = Segmentation.read(path).labels
        if (voxels := round(((labels != 0).sum() / _USUAL_CELLS) ** (1 / labels.ndim))) > 1:
            own["voxels"] = voxels

    def read() -> tuple[list[Account], list[str]]:
        settings: Any = path
        if kind.schema is not None:
            try:
                settings = kind.schema.model_validate(own, context=Finder(Path.cwd()))
            except ValidationError as failure:
                key, message = complaint(kind.schema, failure)
                other = f"The file is read as {name}; --as chooses another kind."
                raise InputError(f"{kind.table}.{key}: {message} {other}") from None
        elif len(own) > 1:
            raise InputError(f"A file of {name} has no keys to try. Remove --set.")
        with ignoring_doubts(), collecting_doubts() as doubts, collecting_accounts() as accounts:
            kind.read(settings)
        return accounts, doubts

    try:
        accounts, doubts = read()
    except SeveralFrames as error:
        own["frame"], note = error.last, f"It holds {error.listing}. The last is shown."
        accounts, doubts = read()
    account = accounts[0] if accounts else Account(path)
    doubts = [printable(text).removeprefix(f"{account.path}: ") for text in doubts]
    account.path, account.facts = printable(path), {"read as": name} | account.facts
    account.notes += [note] if note else []
    return Reading(str(account), doubts, tomli_w.dumps(kind.context | document))
