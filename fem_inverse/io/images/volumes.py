"""Images from NIfTI and MetaImage files, and masks from pictures."""

import gzip
import math
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fem_inverse.arrays import Array
from fem_inverse.errors import InputError
from fem_inverse.io import frames
from fem_inverse.io.failures import AGAIN, library, parsing
from fem_inverse.io.images.image import Image, checked_affine
from fem_inverse.io.text import require_file, require_unpacked_size, suffix_of

SUFFIXES = ".nii", ".mha", ".mhd"
PICTURES = ".png", ".tif", ".tiff", ".bmp"
_NIFTI_UNITS = {"meter": "m", "mm": "mm", "micron": "um"}
_NIFTI_SECONDS = {"sec": 1, "msec": 1e-3, "usec": 1e-6}
_VECTOR = 1007  # the intent that ITK gives to a field whose components it has not turned to RAS
_META_TYPES = {
    "CHAR": "i1", "UCHAR": "u1", "SHORT": "i2", "USHORT": "u2", "INT": "i4", "UINT": "u4",
    "LONG": "i4", "ULONG": "u4", "LONG_LONG": "i8", "ULONG_LONG": "u8",
    "FLOAT": "f4", "DOUBLE": "f8",
}  # fmt: skip
_CHUNK = 1 << 14


def read_volume(file: Path, frame: frames.Frame = None, axes: str | None = None) -> Image:
    """The scalar u, or the vector ux, uy, uz.

    `axes` can say whether the fourth axis of a NIfTI file holds frames (t) or components (c).
    """
    if suffix_of(file) == ".nii":
        return _from_nifti(file, frame, axes or "")
    frames.choose([{}], frame)
    return _from_metaimage(file) if suffix_of(file) in SUFFIXES else _from_picture(file)


def _image(kind: str, values: Array, affine: Array, unit: str) -> Image:
    """From `values` with the axes x, y, z and the component. A slice at z = 0 is a 2D image."""
    if (count := values.shape[3]) > 3:
        raise InputError(f"It has {count} components, and no scalar or vector. Save one to three.")
    if values.shape[2] == 1:
        values, affine = values[:, :, 0], affine[: 2 + affine[2, [0, 1, 3]].any(), [0, 1, 3]]
    names = ["u"] if count == 1 else ["ux", "uy", "uz"][:count]
    arrays = {name: values[..., k] for k, name in enumerate(names)}
    return Image(kind, values.shape[:-1], arrays, checked_affine(affine[:3]), unit)


def _from_nifti(file: Path, frame: frames.Frame, axes: str) -> Image:
    nibabel = library("nibabel", "NIfTI")
    with parsing("a NIfTI file", AGAIN):
        stored = nibabel.load(file, mmap=False)
        header, shape = stored.header, (*stored.shape, 1, 1, 1, 1)[:5]
        if math.prod(shape) != math.prod(stored.shape):
            raise InputError(f"It has the shape {stored.shape}. Save at most five axes.")
        fits = shape[4] == 1 and (shape[3] == 3 or (shape[3] == 2 and shape[2] == 1))
        vectors = "c" in axes or (fits and frame is None and "t" not in axes)
        if vectors and shape[4] == 1:
            shape = (*shape[:3], 1, shape[3])
        unit, clock = header.get_xyzt_units()
        labels = frames.numbered("frame", range(shape[3]))
        if clock in _NIFTI_SECONDS and header["pixdim"][4] > 0:
            times = header["toffset"] + header["pixdim"][4] * np.arange(shape[3])
            labels = [
                {**own, "t": f"{t * _NIFTI_SECONDS[clock]:.6g}"}
                for own, t in zip(labels, times, strict=True)
            ]
        chosen = frames.choose(labels, frame)
        scaled = stored.dataobj.slope != 1 or stored.dataobj.inter != 0
        size = max(stored.get_data_dtype().itemsize, 8 * scaled)
        require_unpacked_size(size * math.prod(shape) // shape[3])
        values = np.asarray(stored.dataobj.reshape(shape)[:, :, :, chosen, :])
        if file.suffix.lower() == ".gz" and shape[3] == 1:
            _verify_checksum(file)
    placed = bool(header["sform_code"] or header["qform_code"])
    affine = stored.affine if placed else np.diag([*abs(header["pixdim"][1:4]), 1.0])
    image = _image("NIfTI", values, affine, _NIFTI_UNITS.get(unit, ""))
    image.frame = frames.spelled(labels[chosen]) * (len(labels) > 1)
    if not placed:
        image.notes.append("It states no orientation, so its first voxel lies at the origin.")
    if vectors and stored.ndim == 4 and not axes:
        (image.notes if clock == "unknown" else image.doubts).append(
            "Its fourth axis is taken as the components of a vector. If it counts times, choose "
            'one with frame. Otherwise say so with axes = "xyzc".'
        )
    if values.shape[3] > 1:
        turned = not np.allclose(affine[:3, :3], np.diag(abs(affine.diagonal()[:3])))
        said = "The components are taken along the file's x, y and z, not along the grid's axes."
        if turned and header["intent_code"] == _VECTOR:
            image.doubts.append(
                f"{said} ITK and ANTs save the first two with the other sign: for those, give "
                'columns = { ux = "-ux", uy = "-uy" }.'
            )
        elif turned:
            image.notes.append(said)
    return image


def _verify_checksum(file: Path) -> None:
    """nibabel stops at the last voxel, and so before gzip would notice damage."""
    with gzip.open(file) as stream:
        while stream.read(_CHUNK << 6):
            require_unpacked_size(stream.tell())


def meta_header(file: Path) -> tuple[dict[str, str], int]:
    """The keys of a MetaImage, and the number of bytes that they take."""
    keys = {}
    with file.open("rb") as stream:
        while "ElementDataFile" not in keys:
            key, mark, value = (line := stream.readline(_CHUNK)).decode().partition("=")
            if not line or (line.strip() and not mark):
                raise ValueError("its header names no ElementDataFile")
            keys[key.strip()] = value.strip()
        return keys, stream.tell()


def _from_metaimage(file: Path) -> Image:
    """Its data are a plain array, maybe packed by zlib.

    VTK's reader loses the orientation, and gives stale memory for data that it cannot unpack.
    """
    with parsing("a MetaImage", AGAIN):
        keys, start = meta_header(file)

        def numbers(names: Sequence[str], default: Array) -> Array:
            text = next((keys[name] for name in names if name in keys), None)
            return default if text is None else np.array(text.split(), float).reshape(default.shape)

        shape, count = (
            [*map(int, keys["DimSize"].split())],
            int(keys.get("ElementNumberOfChannels", 1)),
        )
        if (dim := len(shape)) not in (2, 3):
            raise InputError(f"It has {dim} axes. Save one frame, of two or three axes.")
        big = "true" in (
            keys.get(f"{k}ByteOrderMSB", "").lower() for k in ("BinaryData", "Element")
        )
        kind = _META_TYPES[keys["ElementType"].removeprefix("MET_").removesuffix("_ARRAY")]
        require_unpacked_size(size := math.prod(shape) * count * np.dtype(kind).itemsize)
        values = np.frombuffer(_meta_data(file, keys, start, size), "<>"[big] + kind)
        slope = numbers(["ElementToIntensityFunctionSlope"], np.ones(1))
        offset = numbers(["ElementToIntensityFunctionOffset"], np.zeros(1))
        if slope != 1 or offset != 0:
            values = slope * values + offset
        turn = numbers(["TransformMatrix", "Orientation", "Rotation"], np.eye(dim)).T
        affine = np.eye(4)
        affine[:dim, :dim] = turn * numbers(["ElementSpacing", "ElementSize"], np.ones(dim))
        affine[:dim, 3] = numbers(["Offset", "Position", "Origin"], np.zeros(dim))
        values = values.reshape(*[*shape, 1][2::-1], count).transpose(2, 1, 0, 3)
    return _image("MetaImage", values, affine, "")


def _meta_data(file: Path, keys: dict[str, str], start: int, size: int) -> bytes:
    if (name := keys["ElementDataFile"]).upper() != "LOCAL":
        if name.upper().startswith("LIST") or "%" in name:
            raise InputError("Its slices are in files of their own. Save it as one .mha file.")
        file, start = file.parent / name, int(keys.get("HeaderSize", 0))
        if not file.exists():
            raise InputError(f"Its data are in '{file}', which does not exist. Keep both together.")
        require_file(file)
    if keys.get("BinaryData", "true").lower() != "true":
        raise InputError("Its data are text. Save it in binary form.")
    data = file.read_bytes()[start if start >= 0 else -size :]
    if keys.get("CompressedData", "").lower() == "true":
        unpacker = zlib.decompressobj(zlib.MAX_WBITS | 32)
        data = unpacker.decompress(data, size + 1)
        if not unpacker.eof:
            raise EOFError("its packed data do not end where they should")
    if len(data) < size:
        raise EOFError(f"it holds {len(data)} of its {size} bytes")
    return data[:size]


def _grey(page: Any) -> Array:
    """What is transparent is 0. A picture of one colour is told by its opacity alone."""
    grey = np.array(page.convert("L") if len(page.getbands()) > 1 else page)
    if "A" not in page.getbands():
        return grey
    opaque = np.array(page.getchannel("A")) > 127
    return np.asarray(grey * opaque if grey[opaque].any() else opaque)


def _from_picture(file: Path) -> Image:
    """x counts the columns and y the rows, from the top, as in programs for image correlation."""
    from PIL import Image as Pictures, ImageSequence

    with parsing("a picture", AGAIN), Pictures.open(file) as picture:
        require_unpacked_size(4 * picture.width * picture.height * getattr(picture, "n_frames", 1))
        pages = [_grey(page) for page in ImageSequence.Iterator(picture)]
        image = _image("picture", np.array(pages).T[..., None], np.eye(4), "")
    image.placed, image.order = False, "zyx"[-len(image.shape) :]
    return image
