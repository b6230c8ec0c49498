"""The files that a run uses although its case does not name them, and whether they have changed.

They are what a mesh or data file includes, and what a user's Python imports or opens.
"""

import glob
import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Self

from fem_inverse.io.includes import DRAWING_IN, includes

_SEARCH = "the list of "  # begins the name of a pattern

_current: ContextVar["Inputs | None"] = ContextVar("inputs", default=None)


class Inputs:
    """The digests of such files. Their paths start from `home`, so that a study can be moved."""

    def __init__(self, home: Path, digests: Mapping[str, str] | None = None) -> None:
        self.home, self.digests = home, dict(digests or {})
        self._made: set[str] = set()

    @classmethod
    def beside(cls, named: Iterable[Path]) -> Self:
        """Those of a case that names these files, as far as they are known before it runs."""
        scripts = sorted({path for path in named if path.suffix.lower() in (".py", *DRAWING_IN)})
        inputs = cls(min(scripts, key=lambda p: p.suffix != ".py", default=Path()).parent)
        for script in scripts:
            if script.suffix != ".py":
                inputs.read(script, itself=False)
        return inputs

    def read(self, path: Path, *, itself: bool = True) -> None:
        """Note that the run reads this file now."""
        name = os.path.relpath(path, self.home)
        if name in self.digests or name in self._made:
            return
        if itself and (found := digest(path)):
            self.digests[name] = found
        if path.suffix.lower() in DRAWING_IN:
            for included in includes(path):
                self.read(included)

    def searched(self, folder: Path, pattern: str) -> None:
        """Note which files match a pattern, since one more may change the answer."""
        whole = os.path.join(glob.escape(os.path.relpath(folder, self.home)), pattern)  # noqa: PTH118
        if os.path.isabs(pattern):  # noqa: PTH117
            whole = os.path.relpath(pattern, self.home)
        name = _SEARCH + os.path.normpath(whole)
        self.digests.setdefault(name, self._present(name) or "")

    def _present(self, name: str) -> str | None:
        if not name.startswith(_SEARCH):
            return digest(self.home / name)
        found = glob.glob(name.removeprefix(_SEARCH), root_dir=self.home, recursive=True)  # noqa: PTH207
        files = sorted(path for path in found if "__pycache__" not in path)
        return hashlib.sha256(os.fsencode("\0".join(files))).hexdigest()[:32]

    def written(self, path: Path) -> None:
        """Note that this file is the run's own product, such as a log, and so no input."""
        name = os.path.relpath(path, self.home)
        self._made.add(name)
        self.digests.pop(name, None)

    def changed(self, earlier: Mapping[str, str]) -> list[str]:
        """Those files of an earlier run of the same case that differ now, or are gone."""
        for name in earlier.keys() - self.digests.keys():
            if found := self._present(name):
                self.digests[name] = found
        return sorted(name for name in earlier if self.digests.get(name) != earlier[name])

    def __str__(self) -> str:
        return json.dumps(self.digests, sort_keys=True)

    @contextmanager
    def recording(self) -> Iterator[None]:
        """In this block, `current` gives these inputs."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


def current() -> Inputs | None:
    """The inputs of the run that is being saved, if there is one."""
    return _current.get()


def sha256(path: Path) -> str:
    """Of the file's contents, in 64 hexadecimal digits."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest(path: Path) -> str | None:
    """A digest of the contents, or None unless this is a file that can be read."""
    try:
        return sha256(path)[:32] if path.is_file() else None
    except (OSError, ValueError):
        return None
