"""What every file format is brought to: columns of numbers or text, with their header."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from fem_inverse.arrays import Array, Indices
from fem_inverse.errors import InputError

MAX_COLUMNS = 20_000


@dataclass(kw_only=True)
class Columns:
    """Each column is in `numbers` or in `cells`, under its index. Without a header, no `names`.

    `lines` are the rows' places in the file, and `row_word` is what the format calls them.
    """

    names: tuple[str, ...]
    units: tuple[str | None, ...]
    lines: Indices
    numbers: dict[int, Array]
    cells: dict[int, list[str]]
    row_word: str = "row"
    decimal_mark: str = "."

    def text(self, column: int) -> list[str]:
        """The cells of a column. Whole numbers are spelled as such, so they can be labels."""
        if column in self.cells:
            return list(self.cells[column])
        values = self.numbers[column].tolist()
        return [repr(value).removesuffix(".0").replace("nan", "") for value in values]


def require_width(width: int) -> None:
    """Refuse more columns than the limit."""
    if width > MAX_COLUMNS:
        raise InputError(
            f"It has {width:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Transpose it, if its rows were saved as columns."
        )


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Explain the failure of a format's library, which can raise anything on a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"It is damaged or not {kind} ({str(error)[:100] or type(error).__name__}). "
            "Save it again, or export it as CSV."
        ) from None
