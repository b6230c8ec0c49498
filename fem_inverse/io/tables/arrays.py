"""Columns from the arrays of NumPy and MATLAB files."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fem_inverse.arrays import Array, Indices
from fem_inverse.errors import InputError
from fem_inverse.io.tables.columns import Columns, require_width
from fem_inverse.io.text import require_unpacked_size
from fem_inverse.io.variables import Variables


def from_vectors(
    vectors: Mapping[str, Array], row_word: str = "row", first: int | Indices = 1
) -> Columns:
    """Columns of equal length, whose rows count from `first` or have those numbers.

    A name may carry a unit.
    """
    require_width(len(vectors))
    count = len(next(iter(vectors.values()), ()))
    if not count:
        raise InputError("It has no rows. Check that it was saved completely.")
    require_unpacked_size(8 * count * len(vectors))
    numbers, cells = {}, {}
    for column, (name, vector) in enumerate(vectors.items()):
        if vector.shape != (count,):
            raise InputError(f"Column '{name}' has the shape {vector.shape}, not {count} rows.")
        if vector.dtype.kind in "biufc":
            numbers[column] = vector
        elif vector.dtype.kind in "SU":
            text = np.char.decode(vector, errors="replace") if vector.dtype.kind == "S" else vector
            cells[column] = [cell.strip() for cell in text.tolist()]
        else:
            raise InputError(f"Column '{name}' holds {vector.dtype}. Save numbers or text.")
    return Columns(
        headers=tuple(vectors),
        units=(None,) * len(vectors),
        lines=np.arange(first, first + count) if isinstance(first, int) else first,
        numbers=numbers,
        cells=cells,
        row_word=row_word,
    )


def from_variables(arrays: Variables, path: Path) -> Columns:
    """Vectors of one length, or one matrix. Single values beside them are taken as notes."""
    if "" in arrays:
        return _from_array(arrays[""])
    arrays = {name: array for name, array in arrays.items() if array.size > 1} or {
        name: array for name, array in arrays.items() if array.size
    }
    if all(map(is_vector, arrays.values())) and len({a.size for a in arrays.values()}) <= 1:
        return from_vectors({name: array.ravel() for name, array in arrays.items()})
    if len(arrays) == 1:
        return _from_array(*arrays.values())
    listing = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
    raise InputError(
        f"It is ambiguous which of {listing[:300]} form the table. Save one vector for each "
        f"column, all of one length. If one variable has all columns, write '{path.name}#NAME'."
    )


def is_vector(array: Array) -> bool:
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
    columns.headers = ()
    return columns
