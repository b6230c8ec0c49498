"""The files that a script draws in, as far as its text shows them."""

import ast
import glob
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from fem_inverse.io import decks, vtk, xdmf
from fem_inverse.io.images.volumes import meta_header

DRAWING_IN = ".geo", ".inp", ".mhd", *vtk.IN_PIECES, *xdmf.SUFFIXES
"""Files that name others."""

# A comment, or a text in quotes with the command before it if that writes the file.
_GEO_TOKEN = re.compile(r'//[^\n]*|/\*.*?\*/|(\b(?:Save|Print)\b[^;"]*|>\s*)?"([^"\n]*)"', re.S)
_FILE_PATTERN = re.compile(r"[\w./-]*\*[\w*-]*\.\w+")  # as "loads/*.txt"
_PLACEHOLDER = re.compile(r"%[-+0-9.]*[a-z]")  # of gmsh's Sprintf


def includes(script: Path, *, absolute: bool = True, texts: Iterable[str] = ()) -> list[Path]:
    """What a script, a mesh or an image names, and what those name in turn.

    For gmsh these are the files of Include, Merge and ShapeFromFile. For Python they are the
    modules beside it that it imports, and the files whose names or patterns stand in it, or in
    `texts`. Without `absolute`, files that are named by their absolute path are left out.
    """
    found, waiting = {script: None}, [script]
    while waiting:
        current = waiting.pop()
        suffix = current.suffix.lower()
        with suppress(OSError, SyntaxError, ValueError):  # running it will say what is wrong
            named: Iterable[Path] = ()
            if suffix == ".geo":
                named = _named_by_gmsh(current, absolute)
            elif suffix in xdmf.SUFFIXES:
                named = [*xdmf.data_files(current)]
            elif suffix in vtk.IN_PIECES:
                named = [*vtk.pieces(current)]
            elif suffix == ".inp":
                named = [*decks.named_files(current)]
            elif suffix == ".mhd":
                named = [current.parent / meta_header(current)[0]["ElementDataFile"]]
            elif suffix == ".py":
                named = _named_by_python(current, script.parent, texts)
            for path in (Path(os.path.normpath(path)) for path in named):
                if path not in found and os.path.isfile(path):  # noqa: PTH113  # never raises
                    found[path] = None
                    waiting.append(path)
    return list(found)[1:]


def _named_by_gmsh(script: Path, absolute: bool) -> Iterator[Path]:
    content = script.read_bytes()
    wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
    text = content.decode("utf-16") if wide else os.fsdecode(content)
    for written, name in _GEO_TOKEN.findall(text):
        if name and not written:
            pattern = _PLACEHOLDER.sub("*", glob.escape(name))
            relative = pattern.lstrip("/")  # as after StrCat(CurrentDirectory, ...
            for spelling in (relative, pattern) if absolute else (relative,):
                matches = glob.glob(spelling, root_dir=script.parent)  # noqa: PTH207
                yield from (script.parent / match for match in sorted(matches))


def _named_by_python(source: Path, home: Path, given: Iterable[str]) -> Iterator[Path]:
    nodes = list(ast.walk(ast.parse(source.read_bytes())))
    constants = [*given, *(node.value for node in nodes if isinstance(node, ast.Constant))]
    texts = [text for text in constants if isinstance(text, str) and _is_relative_path(text)]
    imported = [a.name for node in nodes if isinstance(node, ast.Import) for a in node.names]
    beside = (home.parent / text for text in texts if text.strip("./"))  # HERE.parent / "common"
    packages = (home / name.replace(".", "/") for name in imported if name != "fem_inverse")
    folders = list(
        dict.fromkeys([home, source.parent, *filter(os.path.isdir, (*beside, *packages))])
    )
    for _ in range(2):  # as in Path(__file__).parent / "data" / "2024"
        inner = (folder / text for folder in folders for text in texts)
        folders = list(dict.fromkeys([*folders, *filter(os.path.isdir, inner)]))
    yield from (folder / text for folder in folders for text in texts)
    for pattern in filter(_FILE_PATTERN.fullmatch, texts):
        for folder in folders:
            yield from (folder / name for name in glob.glob(pattern, root_dir=folder))  # noqa: PTH207

    modules = [text for text in texts if all(map(str.isidentifier, text.split(".")))]
    for node in nodes:
        if isinstance(node, ast.Import):
            modules += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names = [f"{node.module or ''}.{alias.name}".lstrip(".") for alias in node.names]
            if node.level:
                package = source.parents[min(node.level, len(source.parents)) - 1]
                yield from (path for name in names for path in _sources(name, package))
            else:
                modules += names
    own = (name for name in modules if name.partition(".")[0] != "fem_inverse")
    yield from (path for name in own for folder in folders for path in _sources(name, folder))


def _is_relative_path(text: str) -> bool:
    return 0 < len(text) < 256 and text.isprintable() and not text.startswith(("/", "~"))


def _sources(module: str, folder: Path) -> Iterator[Path]:
    """Where a module and the packages above it may be."""
    for part in module.split("."):
        yield from (folder / f"{part}.py", folder / part / "__init__.py")
        folder = folder / part
