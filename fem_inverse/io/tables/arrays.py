"""Columns from the arrays in NumPy and MATLAB files. Nothing is unpickled."""

import struct
import warnings
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError, unknown
from fem_inverse.io.tables.columns import Columns, parsing, require_width
from fem_inverse.io.tables.layout import name_and_unit
from fem_inverse.io.text import require_unpacked_size, require_zip_size

_MAT_HEADER, _MAT_COMPRESSED = 128, 15
_CHUNK = 1 << 14


def from_numpy(path: Path, variable: str | None) -> Columns:
    """The table in a .npy or .npz file."""
    with parsing("a NumPy file"), path.open("rb") as file:
        start = file.read(6)
        if start.startswith(b"PK"):
            require_zip_size(path)
        elif start != b"\x93NUMPY":
            raise InputError("It is not a NumPy file. Write it with numpy.save or numpy.savez.")
        file.seek(0)
        try:
            loaded = np.load(file, allow_pickle=False)
            if isinstance(loaded, np.ndarray):
                return _from_array(loaded)
            arrays = {name: loaded[name] for name in _chosen(loaded, variable)}
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            raise InputError(
                "It holds Python objects, which are not loaded, as that could run code. "
                "Save arrays of numbers or strings."
            ) from None
        if list(arrays) == ["arr_0"]:  # what savez calls an array without a name
            return _from_array(arrays["arr_0"])
        return _from_variables(arrays, path)


def from_matlab(path: Path, variable: str | None) -> Columns:
    """The table in a .mat file of version 4 to 7."""
    from scipy.io import loadmat, matlab

    with parsing("a MATLAB file"), warnings.catch_warnings(action="ignore"):
        version = matlab.matfile_version(path)[0]
        if version == 2:
            raise InputError("MATLAB's format 7.3 is not read. Save it with save(..., '-v7').")
        if version == 1:
            _require_matlab_size(path)
        loaded = {name: value for name, value in loadmat(path).items() if name[:2] != "__"}
        arrays = {name: loaded[name] for name in _chosen(loaded, variable)}
        if any(isinstance(value, matlab.MatlabOpaque) for value in arrays.values()):
            raise InputError(
                "It holds a MATLAB table, string or other object, which only MATLAB can read. "
                "Save table2struct(T, 'ToScalar', true) with cellstr for text, or use writetable."
            )
        arrays = {name: _unwrap(value) for name, value in arrays.items()}
        if len(structs := [name for name in arrays if arrays[name].dtype.names]) == 1:
            record = arrays[structs[0]]
            if all(array.size <= 1 for array in arrays.values() if array is not record):
                arrays = {name: _unwrap(record[name]) for name in record.dtype.names}
        return _from_variables(arrays, path)


def from_vectors(vectors: Mapping[str, Array], row_word: str = "row", first: int = 1) -> Columns:
    """Columns of equal length, whose rows count from `first`. A name may carry a unit."""
    require_width(len(vectors))
    headers = [name_and_unit(name) for name in vectors]
    count = len(next(iter(vectors.values()), ()))
    if not count:
        raise InputError("It has no rows. Check that it was saved completely.")
    numbers, cells = {}, {}
    for column, (name, vector) in enumerate(vectors.items()):
        if vector.shape != (count,):
            raise InputError(f"Column '{name}' has the shape {vector.shape}, not {count} rows.")
        if vector.dtype.kind in "biuf":
            numbers[column] = vector.astype(float)
        elif vector.dtype.kind in "SU":
            text = np.char.decode(vector, errors="replace") if vector.dtype.kind == "S" else vector
            cells[column] = [cell.strip() for cell in text.tolist()]
        else:
            raise InputError(f"Column '{name}' holds {vector.dtype}. Save real numbers or text.")
    return Columns(
        names=tuple(name for name, _ in headers),
        units=tuple(unit or None for _, unit in headers),
        lines=np.arange(first, first + count),
        numbers=numbers,
        cells=cells,
        row_word=row_word,
    )


def _chosen(variables: Mapping[str, Any], wanted: str | None) -> list[str]:
    if wanted is not None and wanted not in variables:
        raise unknown("variable", wanted, variables)
    return list(variables) if wanted is None else [wanted]


def _from_variables(arrays: Mapping[str, Array], path: Path) -> Columns:
    """Vectors of one length, or one matrix. Single values beside them are taken as notes."""
    arrays = {name: array for name, array in arrays.items() if array.size > 1} or {
        name: array for name, array in arrays.items() if array.size
    }
    if all(map(_is_vector, arrays.values())) and len({a.size for a in arrays.values()}) <= 1:
        return from_vectors({name: array.ravel() for name, array in arrays.items()})
    if len(arrays) == 1:
        return _from_array(*arrays.values())
    listing = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
    largest = max(arrays, key=lambda name: arrays[name].size)
    raise InputError(
        f"It is ambiguous which of {listing[:300]} form the table. Save one vector for each "
        f"column, all of one length, or name one variable, as in '{path.name}#{largest}'."
    )


def _is_vector(array: Array) -> bool:
    return not array.dtype.names and array.size == max(array.shape, default=1)


def _from_array(array: Array) -> Columns:
    """A structured array, or a plain one, whose columns have no names."""
    if array.dtype.names:
        if any(array[name].size != max(array.shape, default=1) for name in array.dtype.names):
            raise InputError("Its fields are not all vectors. Save one field for each column.")
        return from_vectors({name: array[name].ravel() for name in array.dtype.names})
    if array.ndim not in (1, 2):
        raise InputError(f"Its array has the shape {array.shape}. Save one of rows and columns.")
    vectors = np.atleast_2d(array.T)
    require_width(len(vectors))
    columns = from_vectors({str(i): vector for i, vector in enumerate(vectors, 1)})
    columns.names = ()
    return columns


def _unwrap(value: Any) -> Array:
    """A MATLAB value without its sparse storage, and without the cells around its entries."""
    if hasattr(value, "toarray"):
        require_unpacked_size(8 * value.shape[0] * value.shape[1])
        return np.asarray(value.toarray())
    if value.dtype != object:
        return np.asarray(value)
    entries = [_unwrap(entry) for entry in value.flat]
    if len(entries) == 1:
        return entries[0]
    if all(entry.size <= 1 and not entry.dtype.names for entry in entries):
        return np.array([entry.item() if entry.size else "" for entry in entries]).reshape(
            value.shape
        )
    return np.asarray(value)


def _require_matlab_size(path: Path) -> None:
    """Unpack the compressed variables piece by piece, only to count their bytes."""
    total = 0
    with path.open("rb") as file:
        order = "<" if file.read(_MAT_HEADER).endswith(b"IM") else ">"
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            stream = zlib.decompressobj()
            for start in range(0, size, _CHUNK):
                piece = file.read(min(_CHUNK, size - start))
                total += len(stream.decompress(piece) if kind == _MAT_COMPRESSED else piece)
                require_unpacked_size(total)
