"""Columns from the files of amplifiers and of motion capture: the time, and one for each trace."""

import csv
import re
from collections import Counter
from pathlib import Path

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.io import units
from fem_inverse.io.accounts import listed
from fem_inverse.io.failures import AGAIN, library, parsing
from fem_inverse.io.tables.arrays import from_vectors
from fem_inverse.io.tables.columns import Columns
from fem_inverse.io.tables.delimited import from_lines
from fem_inverse.io.tables.layout import Layout
from fem_inverse.io.text import require_unpacked_size
from fem_inverse.io.variables import Variables

_TIME = "time [s]"


def _traces(kind: str, times: Array, headers: list[str], traces: list[Array]) -> Columns:
    vectors, seen = {_TIME: times}, Counter(headers)
    for number, (header, trace) in enumerate(zip(headers, traces, strict=True), 1):
        vectors[header if seen[header] == 1 else f"{number}: {header}"] = trace
    columns = from_vectors(vectors, "sample", first=0)
    columns.format = kind
    return columns


def from_edf(path: Path) -> Columns:
    """The signals of an EDF or BDF file that have the rate of most of its voltages."""
    edfio = library("edfio", "EDF and BDF")
    with parsing("an EDF or BDF file", AGAIN), path.open("rb") as file:
        start = file.read(256)
        kind = "BDF" if start.startswith(b"\xff") else "EDF"
        if path.stat().st_size <= int(start[184:192]):
            raise EOFError("it ends within its header")
        require_unpacked_size(8 * path.stat().st_size // (3 if kind == "BDF" else 2))
        read = edfio.read_bdf if kind == "BDF" else edfio.read_edf
        edf = read(path, header_encoding="latin-1")
        if edf.num_data_records < (stated := int(start[236:244])):
            raise EOFError(f"it holds {edf.num_data_records} of its {stated} records")
        if edf.reserved.startswith(f"{kind}+D") and not edf.is_continuous:
            raise InputError("It was recorded with pauses. Export one stretch without a pause.")
        if not edf.signals:
            raise InputError("It holds only annotations. Name the file with the signals.")
        voltages = [s for s in edf.signals if units.factor(s.physical_dimension, "V")]
        rates = Counter(signal.sampling_frequency for signal in voltages or edf.signals)
        rate = max(rates, key=lambda rate: (rates[rate], rate))
        used = [signal for signal in edf.signals if signal.sampling_frequency == rate]
        # Beside voltages, a signal without a unit is a trigger or the like.
        blank = "no unit" if voltages else ""
        headers = [f"{s.label or 'signal'} [{s.physical_dimension or blank}]" for s in used]
        traces = [signal.data for signal in used]
        columns = _traces(kind, np.arange(len(traces[0])) / rate, headers, traces)
    if others := [signal.label for signal in edf.signals if signal.sampling_frequency != rate]:
        columns.notes.append(f"Left out, as they are not sampled at {rate:g} Hz: {listed(others)}.")
    return columns


def is_otb(variables: Variables) -> bool:
    return {"Data", "Description", "SamplingFrequency"} <= set(variables)


def from_otb(variables: Variables) -> Columns:
    """An export of OT Bioelettronica's OTBioLab+."""
    data, headers = variables["Data"], np.ravel(variables["Description"]).tolist()
    with parsing("an export of OTBioLab+", AGAIN):
        data = data.T if data.shape[1] != len(headers) == data.shape[0] else data
        if data.ndim != 2 or data.shape[1] != len(headers):
            raise ValueError(f"Data has the shape {data.shape}, for {len(headers)} descriptions")
        rate = float(variables["SamplingFrequency"].item())
        if not rate > 0:
            raise ValueError(f"its sampling frequency is {rate:g}")
        # Its times may be of single precision, which is too coarse for a long recording.
        first = np.ravel(variables.get("Time", 0.0))[:1].astype(float).sum()
        times = first + np.arange(len(data)) / rate
        return _traces("OTBioLab+ (MATLAB)", times, [h.strip() for h in headers], [*data.T])


def from_c3d(path: Path) -> Columns:
    """Three columns for each marker, as in hand_x, with NaN where the cameras have lost it."""
    c3d = library("c3d", "C3D")
    with parsing("a C3D file", AGAIN), path.open("rb") as file:
        reader = c3d.Reader(file)
        reader.get_analog_transform = lambda: (1, 0)  # not needed, and fails for a lone channel
        count, markers = int(reader.last_frame) - int(reader.first_frame) + 1, reader.point_used
        if not markers:
            raise InputError("It holds no markers. Export it with the markers' trajectories.")
        require_unpacked_size(24 * count * int(markers))
        frames = np.array([points[:, :4] for _, points, _ in reader.read_frames()])
        if len(frames) < count:
            raise EOFError(f"it holds {len(frames)} of its {count} frames")
        frames[frames[:, :, 3] < 0] = np.nan
        labels = [str(label).strip() for label in reader.point_labels][:markers]
        labels += [f"marker {k + 1}" for k in range(len(labels), markers)]
        stated = reader.get("POINT:UNITS")
        unit = stated.string_value.strip("\0 ") if stated and stated.bytes else ""
        times = (int(reader.first_frame) - 1 + np.arange(count)) / float(reader.point_rate)
    headers = [f"{label}_{axis} [{unit or 'mm'}]" for label in labels for axis in "xyz"]
    columns = _traces("C3D", times, headers, [*frames[:, :, :3].reshape(count, -1).T])
    if not unit:
        columns.notes.append("It states no unit. Millimetres are taken, as is usual in C3D.")
    return columns


def is_motive(text: str) -> bool:
    return bool(re.match(r'\s*"?Format Version"?[,;\t].*Take Name', text))


def from_motive(lines: list[str]) -> Columns:
    """The positions of the markers and rigid bodies in a CSV export of OptiTrack's Motive."""
    separator = re.findall(r"[,;\t]", "".join(lines[:3]))[0]
    rows = [[cell.strip() for cell in row] for row in csv.reader(lines[:12], delimiter=separator)]
    end = next((k for k, row in enumerate(rows) if row[:1] == ["Frame"]), 0)
    above = {row[1]: row for row in rows[:end] if len(row) > 2}
    if not end or "Name" not in above:
        raise InputError("It lacks Motive's rows of names. Export it with Header information on.")
    first = next(row for row in rows if row)
    unit = dict(zip(first[::2], first[1::2], strict=False)).get("Length Units", "")
    names, kinds = above["Name"], above.get("Type", above["Name"])
    headers = ["", _TIME]
    for name, kind, what, axis in [*zip(names, kinds, rows[end - 1], rows[end], strict=False)][2:]:
        # A rigid body lists where its markers should be, under the names of the measured ones.
        label = f"{name} (solved)" if kind.endswith(" Marker") else name
        header = f"{label}_{axis.lower()} [{unit}]"
        headers.append(header if what == "Position" and header not in headers else "")
    headers += [""] * (max(map(len, rows[end:])) - len(headers))
    columns = from_lines(lines, Layout(separator, tuple(headers), (None,) * len(headers), end + 1))
    columns.format = "Motive"
    return columns
