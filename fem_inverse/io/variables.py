"""The arrays in NumPy and MATLAB files, by name. Nothing is unpickled."""

import math
import struct
import subprocess
import sys
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.environment import child_environment
from fem_inverse.errors import InputError, unknown
from fem_inverse.io.failures import parsing
from fem_inverse.io.text import require_unpacked_size, require_zip_size

type Variables = dict[str, Array]
"""The fields of a struct go by names such as "data.x". An array without a name goes by ""."""

SUFFIXES = ".npy", ".npz", ".mat"
_MAT_HEADER, _MAT_COMPRESSED = 128, 15
_CHUNK = 1 << 14
_DEEPEST = 20  # structs and cells within each other
_OBJECTS = (
    "It holds a MATLAB table, string or other object, which only MATLAB can read. "
    "Save table2struct(T, 'ToScalar', true) with cellstr for text, or use writetable."
)


def read_variables(path: Path) -> Variables:
    """All arrays of numbers or text. Those that cannot be used have the type `object`."""
    if path.suffix.lower() == ".mat":
        with parsing("a MATLAB file"):
            return _from_matlab(path)
    with parsing("a NumPy file"):
        return _from_numpy(path)


def format_of(path: Path) -> str:
    return "MATLAB" if path.suffix.lower() == ".mat" else "NumPy"


def chosen(variables: Variables, wanted: str | None) -> Variables:
    """The variable of that name, or the fields of that struct; by default all, or the one struct.

    Single values beside one struct are taken as notes.
    """
    if wanted is None:
        large = [name for name, array in variables.items() if array.size > 1 or "." in name]
        structs = {name.partition(".")[0] if "." in name else "" for name in large}
        if len(structs) == 1 and "" not in structs:
            return chosen(chosen(variables, structs.pop()), None)
        found = variables
    elif wanted in variables:
        found = {wanted: variables[wanted]}
    else:
        start = f"{wanted}."
        found = {n.removeprefix(start): a for n, a in variables.items() if n.startswith(start)}
        inner = [name for name in variables if name.endswith(f".{wanted}")]
        if not found and len(inner) != 1:
            raise unknown("variable", wanted, [*variables][:100])
        found = found or {wanted: variables[inner[0]]}
    usable = {name: array for name, array in found.items() if array.dtype != object}
    if not any(array.size > 1 for array in usable.values()) and len(usable) < len(found):
        raise InputError(_OBJECTS)
    return usable


def with_field(variables: Variables, wanted: str | None) -> tuple[Variables, str | None]:
    """As `chosen`, but one array comes with those beside it, and with its name among them."""
    found = chosen(variables, wanted)
    if wanted is None or [*found] != [wanted]:
        return found, None
    struct, _, name = next(n for n, a in variables.items() if a is found[wanted]).rpartition(".")
    beside = {
        n.rpartition(".")[2]: a for n, a in variables.items() if n.rpartition(".")[0] == struct
    }
    return chosen(beside, None), name


def _from_numpy(path: Path) -> Variables:
    with path.open("rb") as file:
        start = file.read(6)
        file.seek(0)
        if start == b"\x93NUMPY":
            return {"": _npy(file, path.stat().st_size)}
    if not start.startswith(b"PK"):
        raise InputError("It is not a NumPy file. Write it with numpy.save or numpy.savez.")
    require_zip_size(path)
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        arrays = {m.filename[:-4]: _npy(archive.open(m), m.file_size) for m in members}
    if arrays and all(array.dtype == object for array in arrays.values()):
        raise _python_objects()
    return {"": arrays["arr_0"]} if [*arrays] == ["arr_0"] else arrays  # savez gives that name


def _npy(file: Any, size: int) -> Array:
    """One array, if its header does not promise more than the file holds."""
    npy = np.lib.format
    header = (
        npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
    )
    shape, _, dtype = header(file)
    if dtype.hasobject:
        if not isinstance(file, zipfile.ZipExtFile):
            raise _python_objects()
        return _unusable()
    if math.prod(shape) * dtype.itemsize > size:
        raise EOFError(f"it ends before its array of the shape {shape} does")
    file.seek(0)
    return np.asarray(npy.read_array(file, allow_pickle=False))


def _python_objects() -> InputError:
    return InputError(
        "It holds Python objects, which are not loaded, as that could run code. "
        "Save arrays of numbers or strings."
    )


def _unusable() -> Array:
    return np.array([None])


def _from_matlab(path: Path) -> Variables:
    from scipy.io import loadmat, matlab

    version = matlab.matfile_version(path)[0]
    if version == 2:
        return _from_hdf5(path)
    if version == 1:
        _require_matlab_size(path)
    loaded = {name: value for name, value in loadmat(path).items() if name[:2] != "__"}
    return dict(pair for name, value in loaded.items() for pair in _flat(name, _unwrap(value)))


def _flat(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    if not isinstance(value, dict):
        yield name, value
        return
    for key, entry in value.items():
        yield from _flat(f"{name}.{key}", entry)


def _unwrap(value: Any) -> Any:
    """A value of `loadmat` without its sparse storage and its cells. A struct becomes a dict."""
    from scipy.io import matlab

    if hasattr(value, "toarray"):
        require_unpacked_size(8 * value.shape[0] * value.shape[1])
        return np.asarray(value.toarray())
    if isinstance(value, matlab.MatlabOpaque | matlab.MatlabFunction) or value is None:
        return _unusable()
    if value.dtype.names:
        return {name: _unwrap(value[name]) for name in value.dtype.names}
    if value.dtype != object:
        return np.asarray(value)
    return _joined([_unwrap(entry) for entry in value.flat], value.shape)


def _joined(entries: list[Any], shape: tuple[int, ...]) -> Any:
    """The entries of a cell array as one array. Those of one shape are frames, on a last axis."""
    if len(entries) == 1:
        return entries[0]
    if not entries or any(isinstance(entry, dict) or entry.dtype == object for entry in entries):
        return _unusable()
    if all(entry.size <= 1 for entry in entries):
        return np.array([entry.item() if entry.size else "" for entry in entries]).reshape(shape)
    if len({entry.shape for entry in entries}) > 1:
        return _unusable()
    same = all(np.array_equal(entry, entries[0]) for entry in entries)
    return entries[0] if same else np.stack(entries, axis=-1)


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


def _from_hdf5(path: Path) -> Variables:
    """MATLAB's format 7.3."""
    try:
        import h5py
    except ValueError:  # as after a wheel of DOLFINx, whose own HDF5 is another
        return _in_another_process(path)
    total = 0

    def charge(size: int) -> None:
        nonlocal total
        require_unpacked_size(total := total + size + 100)

    def members(group: Any) -> list[str]:
        links = {name: group.get(name, getlink=True) for name in group if name[0] != "#"}
        return [name for name, link in links.items() if isinstance(link, h5py.HardLink)]

    def value(node: Any, depth: int) -> Any:
        kind = np.bytes_(node.attrs.get("MATLAB_class", b"")).decode()
        if depth > _DEEPEST or "MATLAB_object_decode" in node.attrs:
            return _unusable()
        if "MATLAB_sparse" in node.attrs:
            starts, rows = node["jc"], int(node.attrs["MATLAB_sparse"])
            charge(8 * rows * len(starts) + sum(part.nbytes for part in node.values()))
            dense, counts = np.zeros((rows, len(starts) - 1)), np.diff(starts[:]).astype(int)
            if "data" in node:
                dense[node["ir"][:], np.arange(len(counts)).repeat(counts)] = node["data"][:]
            return dense
        if isinstance(node, h5py.Group):
            charge(0)
            return {name: value(node[name], depth + 1) for name in members(node)}
        if node.attrs.get("MATLAB_empty") or node.external or node.is_virtual:
            return np.zeros(0)
        charge(node.nbytes)
        array = np.asarray(node[()]).T  # MATLAB stores by columns
        if array.dtype == object:
            return _joined([value(file[link], depth + 1) for link in array.flat], array.shape)
        if kind == "char":
            return np.array(["".join(map(chr, row)) for row in np.atleast_2d(array).tolist()])
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    with h5py.File(path, "r", locking=False) as file:
        return dict(pair for name in members(file) for pair in _flat(name, value(file[name], 0)))


def _in_another_process(path: Path) -> Variables:
    with TemporaryDirectory(prefix="fem-inverse-") as scratch:
        copy = Path(scratch, "variables.npz")
        command = [sys.executable, "-P", "-m", __name__, str(path.absolute()), str(copy)]
        done = subprocess.run(command, capture_output=True, text=True, env=child_environment())
        if done.returncode:
            raise InputError(done.stderr.strip().rpartition("\n")[2].partition("Error: ")[2])
        return _from_numpy(copy)


if __name__ == "__main__":
    import h5py  # noqa: F401  # so that a failure does not start yet another process

    with zipfile.ZipFile(sys.argv[2], "w") as archive:
        for name, array in read_variables(Path(sys.argv[1])).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array)
