"""Tables of named columns: read as people save them, written as plain CSV."""

from fem_inverse.io.tables.reading import open_table as open_table, read_table
from fem_inverse.io.tables.table import Table
from fem_inverse.io.tables.writing import write_table

__all__ = ["Table", "read_table", "write_table"]
