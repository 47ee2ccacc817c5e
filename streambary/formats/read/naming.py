"""What a path's name, or a folder's entries, say about its format."""

import re
from pathlib import Path

_PACKED = re.compile(r"(\.(csv|tsv|tab|txt|dat|xyz|hdr|img))\.gz$")
# How Spark, Dask, Arrow, DuckDB and Polars name the parts of one table.
PART = re.compile(r"(part[-._]?\d.*|[0-9a-f]{32}-\d+|data_0|0{8})\.(parquet|pq)")


def parquet_parts(folder: Path) -> list[Path]:
    """In order, also from folders named key=value."""
    found = []
    for entry in sorted(folder.iterdir(), key=natural):
        if entry.is_dir() and "=" in entry.name:
            found += parquet_parts(entry)
        elif entry.is_file() and entry.suffix.lower() in (".parquet", ".pq") and entry.name[0] not in "._":
            found.append(entry)
    return found


def is_table(folder: Path) -> bool:
    parts = parquet_parts(folder)
    marked = folder.suffix.lower() in (".parquet", ".pq") or any(
        (folder / m).exists() for m in ("_SUCCESS", "_metadata")
    )
    return bool(parts) and (
        marked or any(part.parent != folder or PART.fullmatch(part.name) for part in parts)
    )


def suffix_of(path: Path) -> str:
    """The extension that picks the reader. A zarr folder need not have one."""
    if path.name.lower().endswith(".nii.gz"):
        return ".nii.gz"
    if path.is_dir() and any((path / mark).exists() for mark in ("zarr.json", ".zarray", ".zgroup")):
        return ".zarr"
    if path.is_dir() and is_table(path):
        return ".parquet"
    if packed := _PACKED.search(path.name.lower()):
        return packed[1]
    return path.suffix.lower()


def natural(path: Path) -> tuple[list[int | str], str]:
    """Sort 2.npy before 10.npy, because weights follow the order of the files."""
    parts = re.split(r"(\d+)", str(path).casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], str(path)
