"""Files of a bearable size, and their text in the encodings and line ends that people save."""

import codecs
import glob
import os
import re
import stat
import zipfile
from contextlib import suppress
from pathlib import Path

from fem_inverse.errors import InputError

type File = str | os.PathLike[str]

MAX_BYTES = 500_000_000
MAX_UNPACKED_BYTES = 1_000_000_000

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
# Units by which a code page that is not Western gives itself away.
_MICRO = rb"(?<![A-Za-z\x80-\xff])%b[mVs](?![A-Za-z\x80-\xff])"
_CODE_PAGES = {
    "cp437": _MICRO % rb"\xe6",
    "cp932": _MICRO % rb"\x83\xca",
    "cp936": _MICRO % rb"\xa6\xcc",
    "cp1253": _MICRO % rb"\xec",
    "cp1251": rb"[\[(](\xec\xea?|\xf1)[\xec\xf1\xc2]?[\])]",
}
_WITH_PART = re.compile(
    r"(?:(.+?\.(?:xls[xm]?|npz|mat|p?vt[ukipsr]|vtkhdf|pvd|xdmf[23]?|xmf|e|exo|ex2|exii|g|gen))"
    r"|(.+?\.\w+)(?=#[^/]+=))#([^/]+)",
    re.I,
)
_HEADER_BYTES = 100_000
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


def expanded(path: File) -> str:
    """With the home folder for a tilde. A name such as ``~$book.xlsx`` stays as it is."""
    return os.path.expanduser(path)  # noqa: PTH111  # pathlib raises for an unknown user


def file_and_part(path: File) -> tuple[Path, str | None]:
    """Split "book.xlsx#Sheet2" into the file, and the sheet, variable or rows that it names."""
    match = _WITH_PART.fullmatch(path := expanded(path))
    if match and not os.path.exists(path):  # noqa: PTH110  # never raises
        return Path(match[1] or match[2]), match[3]
    return Path(path), None


def matching(pattern: str, folder: Path | None = None) -> list[str]:
    """The files that a pattern matches, in the order in which people number them."""
    found = glob.glob(expanded(pattern), root_dir=folder, recursive=True)  # noqa: PTH207
    files = (name for name in found if Path(folder or "", name).is_file())
    return sorted(files, key=_as_numbered)


def _as_numbered(name: str) -> list[str | float]:
    """A key by which 9 comes before 10, and 0.25 before 0.5."""
    parts = re.split(r"(\d+(?:\.\d+)?(?:e[-+]\d+)?)", name)
    return [float(part) if k % 2 else part for k, part in enumerate(parts)]


def suffix_of(path: Path) -> str:
    """In small letters. That of a compressed NIfTI file is ".nii"."""
    return ".nii" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def require_unpacked_size(size: int, cure: str = "Remove what is not needed.") -> None:
    """Refuse content of more bytes than the limit."""
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"Unpacked, it is larger than the limit of {MAX_UNPACKED_BYTES / 1e6:g} MB. {cure}"
        )


def require_zip_size(path: Path) -> None:
    """Refuse an archive that unpacks to more than the limit, without unpacking it."""
    with zipfile.ZipFile(path) as archive:
        require_unpacked_size(sum(member.file_size for member in archive.infolist()))


def read_text(path: Path) -> str:
    """The text of a file that is not empty, with ``\\n`` as its line end."""
    require_file(path)
    data = path.read_bytes()
    try:
        text = _decode(data).rstrip("\x1a")  # the end-of-file mark of DOS
    except UnicodeError:
        raise InputError(f"{path} is damaged or not a text file. Save it as UTF-8.") from None
    if _CONTROL.search(text):
        raise InputError(f"{path} is a binary file, not text. Export it as text, such as CSV.")
    text = text.replace("\N{BYTE ORDER MARK}", "").replace("\N{ZERO WIDTH SPACE}", "")
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    if not text or text.isspace():
        raise InputError(f"{path} is empty. Check that it was saved or copied completely.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def require_file(path: Path) -> None:
    """Refuse what is not a readable file within the size limit."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path} is a folder. Name a file in it.")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is not an ordinary file. Save its content to one.")
        if status.st_size > MAX_BYTES:
            raise InputError(
                f"{path} is larger than the limit of {MAX_BYTES / 1e6:g} MB. "
                "Remove the rows or columns that are not needed."
            )
        path.open("rb").close()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check its name and folder.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    start = data[:1000]
    for high_bytes, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if high_bytes.count(0) > 0.8 * len(high_bytes):
            return data.decode(encoding)
    with suppress(UnicodeError):
        return data.decode("utf-8")
    for encoding, unit in _CODE_PAGES.items():
        if re.search(unit, data[:_HEADER_BYTES]):
            return data.decode(encoding, errors="replace")
    # Other bytes are taken as Western, with which most Windows code pages share the micro sign.
    return data.decode("utf-8", errors="surrogateescape").translate(_WESTERN)
