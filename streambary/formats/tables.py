"""An earlier import path, kept for released programs."""

from streambary.formats.read.tables.atoms import Table, TableOptions, frame_table, read_table

__all__ = ["Table", "TableOptions", "frame_table", "read_table"]
