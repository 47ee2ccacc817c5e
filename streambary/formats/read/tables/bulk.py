"""The body of a large, regular text table, split by Arrow. Its cells mean what they would one by one."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

# Below this size, importing Arrow takes longer than reading the rows one by one.
LEAST_BYTES = 200_000
# Comments, blank lines, spaces beside quotes and stray marks are left to the reader of single rows.
_IRREGULAR = (b'" ', b' "', b"\x1a", b"\xef\xbb\xbf")
_SKIPPED = r"^\s*(#|%|//|$)"


class Texts(Sequence[str]):
    """A column of cells in an Arrow array."""

    def __init__(self, array: Any) -> None:
        self.array = array

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, index: Any) -> Any:
        return Texts(self.array[index]) if isinstance(index, slice) else self.array[int(index)].as_py()

    def __iter__(self) -> Iterator[str]:
        for first in range(0, len(self), 1000):
            yield from self.array[first : first + 1000].to_pylist()

    def with_marks(self) -> Iterator[str]:
        """The cells that hold a point or a comma."""
        import pyarrow.compute as pc

        for chunk in self.array.chunks:
            yield from map(
                str, chunk.filter(pc.or_(pc.match_substring(chunk, "."), pc.match_substring(chunk, ",")))
            )

    def numbers(self, mark: str) -> np.ndarray | None:
        """None unless all are written plainly."""
        import pyarrow
        import pyarrow.compute as pc

        array = self.array
        if mark == ",":
            if pc.any(pc.match_substring(array, ".")).as_py():
                return None
            array = pc.replace_substring(array, ",", ".")
        for trim in (False, True):
            try:
                values = (pc.utf8_trim_whitespace(array) if trim else array).cast(pyarrow.float64())
            except pyarrow.ArrowInvalid:
                continue
            return np.concatenate([np.from_dlpack(chunk) for chunk in values.chunks])
        return None

    def coded(self) -> tuple[list[str], np.ndarray]:
        """The distinct cells in order of first appearance, and each cell's place among them."""
        found = self.array.combine_chunks().dictionary_encode()
        return found.dictionary.to_pylist(), np.from_dlpack(found.indices)


def columns_from(content: bytes, line: int, delimiter: str, width: int) -> list[Texts] | None:
    """The cells of UTF-8 text from this line on. None unless each line is one full row."""
    import pyarrow
    import pyarrow.compute as pc
    from pyarrow import csv

    start = 0
    for _ in range(line - 1):
        found = re.compile(rb"\r\n|\r|\n").search(content, start)
        start = found.end() if found else len(content)
    end = len(content)
    while end > start and content[end - 1] in b"\r\n":
        end -= 1
    if any(
        content.find(mark[:1].strip() or mark[1:], start) >= 0 and content.find(mark, start) >= 0
        for mark in _IRREGULAR
    ):
        return None
    names = [str(k) for k in range(width)]
    try:
        table = csv.read_csv(
            pyarrow.BufferReader(memoryview(content)[start:end]),
            csv.ReadOptions(column_names=names, use_threads=False),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.string())),
        )
    except pyarrow.ArrowInvalid:
        return None
    edges = table.columns if delimiter == " " else table.columns[:1]
    if any(pc.any(pc.match_substring_regex(column, _SKIPPED)).as_py() for column in edges):
        return None
    return [Texts(column) for column in table.columns]
