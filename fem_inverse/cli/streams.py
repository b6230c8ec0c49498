"""Standard output and error that never fail, since a lost log must not cost the result."""

import io
import sys
from contextlib import suppress
from typing import Any, TextIO


def guard_streams() -> None:
    """From now on, drop what cannot be written: to a full disk, or a closed pipe or terminal."""
    sys.stdout, sys.stderr = _guarded(sys.stdout), _guarded(sys.stderr)


def _guarded(stream: TextIO) -> TextIO:
    with suppress(AttributeError, OSError, ValueError):  # it is absent, or no file
        file = _Lossy(stream.fileno(), "w", closefd=False)
        return io.TextIOWrapper(
            io.BufferedWriter(file), stream.encoding, "backslashreplace", line_buffering=True
        )
    return stream or io.StringIO()


class _Lossy(io.FileIO):
    _warned = False

    def write(self, data: Any) -> int:
        try:
            return super().write(data) or len(data)  # None, if it would block
        except OSError as error:
            if self.fileno() == 1 and not (self._warned or isinstance(error, BrokenPipeError)):
                self._warned = True
                sys.stderr.write(f"Warning: The log cannot be written: {error.strerror}.\n")
            return len(data)
