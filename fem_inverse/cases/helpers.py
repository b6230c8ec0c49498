"""The modules and files beside a user's model: each run gets its own, and leaves none behind."""

import importlib
import os
import site
import sys
import sysconfig
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader, all_suffixes
from importlib.util import source_from_cache
from pathlib import Path
from types import CodeType, FrameType
from typing import Any

from fem_inverse.cases import inputs
from fem_inverse.environment import cache_home

_SYSTEM = "/dev", "/etc", "/proc", "/sys", "/usr"

_PACKAGE = str(Path(__file__).parents[1])
_WRITING = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND

_turn = threading.RLock()  # the process has only one sys.modules
_watching: list["_Helpers"] = []
_noting = threading.local()


@contextmanager
def helpers_of(model: Path) -> Iterator[None]:
    """In this block the modules beside `model` can be imported, freshly from their source.

    They go before any others of the same name but installed ones, whether those are loaded or
    not. Afterwards `sys.path` and those modules are as they were. What the user's code imports
    or opens is noted in the run's inputs. Threads take turns.
    """
    with _turn:
        importlib.invalidate_caches()
        helpers, path = _Helpers(model), sys.path.copy()
        hidden = _unload(helpers.names)
        sys.path.append(str(model.parent))
        sys.meta_path.insert(sys.meta_path.index(PathFinder), helpers)
        _watch_files()
        _watching.append(helpers)
        try:
            yield
        finally:
            _watching.pop()
            sys.meta_path.remove(helpers)
            sys.path[:] = path
            _unload(helpers.names)
            sys.modules.update(hidden)


def _unload(packages: set[str]) -> dict[str, Any]:
    names = [name for name in list(sys.modules) if name.partition(".")[0] in packages]
    return {name: sys.modules.pop(name) for name in names}


class _Helpers:
    """Finds the user's modules: beside the model, or in folders that it adds to `sys.path`."""

    def __init__(self, model: Path) -> None:
        self._folder, self._usual = str(model.parent), {*sys.path, *_installation()}
        self.sources, self._record = {str(model)}, inputs.current()
        self._threads = set(threading.enumerate())
        self.names = set(filter(self._is_helper, _module_names(model.parent)))

    def _is_helper(self, name: str) -> bool:
        reserved = name in sys.stdlib_module_names or name in ("__main__", "fem_inverse")
        if reserved or PathFinder.find_spec(name, _installation()):
            return False
        own = PathFinder.find_spec(name, [self._folder])
        if own is not None and own.origin is not None:
            return True
        # A folder without __init__.py comes last, and may be no package at all.
        other = getattr(sys.modules.get(name), "__spec__", None) or PathFinder.find_spec(name)
        return own is not None and (other is None or other.origin is None)

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: Any = None
    ) -> ModuleSpec | None:
        if name.partition(".")[0] in self.names:
            spec = PathFinder.find_spec(name, path or self._folders())
        elif path is None and self._is_in_added_folder(name):
            spec = PathFinder.find_spec(name)
            self.names.add(name)
        else:
            return None
        if spec is not None and spec.origin is not None:
            self.sources.add(spec.origin)
            if self._record:
                self._record.read(Path(spec.origin))
            if isinstance(spec.loader, SourceFileLoader):
                spec.loader = _FromSource(name, spec.origin)
        return spec

    def _folders(self) -> list[str]:
        """The folders that the model has put first stay first."""
        added = [entry for entry in sys.path if entry not in self._usual]
        return [*added, self._folder]

    def _is_in_added_folder(self, name: str) -> bool:
        added = [e for e in self._folders() if e != self._folder and not _is_installed(e)]
        own = PathFinder.find_spec(name, added)
        return own is not None and own.origin == getattr(PathFinder.find_spec(name), "origin", "")

    def note(self, event: str, arguments: tuple[Any, ...], frame: FrameType) -> None:
        """Note a file or a search for files, if it is the user's and no library's own."""
        if self._record is None or not self._user_is_at_work(frame):
            return
        path = Path(os.path.abspath(os.fsdecode(arguments[0])))  # noqa: PTH100
        if event == "open" and path.suffix == ".pyc" and path.parent.name == "__pycache__":
            path = Path(source_from_cache(path))
        if not self._is_users(path):
            return
        if event == "open":
            (self._record.written if arguments[2] & _WRITING else self._record.read)(path)
        elif event == "glob.glob/2":
            self._record.searched(Path(arguments[2] or "").absolute(), os.fsdecode(arguments[0]))
        elif event != "os.listdir":
            self._record.searched(path, "**/" * event.endswith("rglob") + str(arguments[1]))
        elif path != Path(self._folder):  # where logs and results come and go
            self._record.searched(path, "*")

    def _user_is_at_work(self, frame: FrameType | None) -> bool:
        """In the user's code, or in a thread that it has started, but not in a library's import."""
        started = threading.current_thread() not in self._threads
        while frame is not None and frame.f_code.co_filename not in self.sources:
            if frame.f_code.co_name == "_find_and_load":
                return False
            started &= not frame.f_code.co_filename.startswith(_PACKAGE)
            frame = frame.f_back
        return frame is not None or started

    def _is_users(self, path: Path) -> bool:
        steps = Path(os.path.relpath(path, self._folder)).parts
        if any(step == "__pycache__" or (step[0] == "." and step != "..") for step in steps):
            return False
        caches = str(cache_home()), os.environ.get("NUMBA_CACHE_DIR"), _PACKAGE
        others = (*_SYSTEM, *filter(None, caches), sys.prefix, sys.base_prefix, *_installation())
        foreign = (folder for folder in others if not Path(self._folder).is_relative_to(folder))
        return not any(map(path.is_relative_to, foreign))


class _FromSource(SourceFileLoader):
    """Cached bytecode would miss an edit that keeps the file's size, within the same second."""

    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self.get_data(self.path), self.path)


def _module_names(folder: Path) -> set[str]:
    endings = tuple(all_suffixes())
    try:
        entries = [e.name for e in os.scandir(folder) if e.name.endswith(endings) or e.is_dir()]
    except OSError:
        return set()
    return {name for entry in entries if (name := entry.partition(".")[0]).isidentifier()}


@cache
def _installation() -> list[str]:
    standard = (sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    return [*standard, *site.getsitepackages(), site.getusersitepackages()]


def _is_installed(folder: str) -> bool:
    return any(map(Path(folder).is_relative_to, _installation()))


@cache  # Python cannot remove such a hook, so there is one, which is idle outside a run.
def _watch_files() -> None:
    events = {"open", "os.listdir", "glob.glob/2", "pathlib.Path.glob", "pathlib.Path.rglob"}

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event not in events or not _watching or getattr(_noting, "busy", False):
            return
        if isinstance(arguments[0], str | bytes | os.PathLike):
            _noting.busy = True  # since noting a file opens it
            try:
                for helpers in _watching[-1:]:
                    helpers.note(event, arguments, sys._getframe(1))
            finally:
                _noting.busy = False

    sys.addaudithook(hook)
