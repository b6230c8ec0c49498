"""What every file format is brought to: columns of numbers or text, with their header."""

from dataclasses import dataclass, field

from fem_inverse.arrays import Array, Indices
from fem_inverse.errors import InputError

MAX_COLUMNS = 20_000


@dataclass(kw_only=True)
class Columns:
    """Each column is in `numbers` or in `cells`, under its index.

    Attributes
    ----------
    headers : tuple of str
        As written, such as "x [mm]". A table without a header has none, and maybe a `title`.
    units : tuple
        For each column, the unit that stands elsewhere than in its header.
    lines : ndarray of int
        The rows' places in the file. `row_word` is what the format calls them.
    """

    headers: tuple[str, ...]
    units: tuple[str | None, ...]
    lines: Indices
    numbers: dict[int, Array]
    cells: dict[int, list[str]]
    row_word: str = "row"
    decimal_mark: str = "."
    title: str = ""
    format: str = ""
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def text(self, column: int) -> list[str]:
        """The cells of a column. Whole numbers are spelled as such, so they can be labels."""
        if column in self.cells:
            return list(self.cells[column])
        values = self.numbers[column].astype(float).tolist()
        return [repr(value).removesuffix(".0").replace("nan", "") for value in values]

    def append(self, header: str, cells: list[str]) -> None:
        """Add a column of text."""
        self.cells[len(self.units)] = cells
        self.headers, self.units = (*self.headers, header), (*self.units, None)


def require_width(width: int) -> None:
    """Refuse more columns than the limit."""
    if width > MAX_COLUMNS:
        raise InputError(
            f"It has {width:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Transpose it, if its rows were saved as columns."
        )
