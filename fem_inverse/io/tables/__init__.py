"""Tables of named columns: read as people save them, written as plain CSV."""

from fem_inverse.io.tables.table import Table, read_table, write_table

__all__ = ["Table", "read_table", "write_table"]
