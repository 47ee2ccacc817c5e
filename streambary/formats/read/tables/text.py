"""Text files to rows of cells: the encoding, the line ends, the comments and the delimiter."""

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import IO, Any

from streambary.errors import InputError
from streambary.formats.read.limits import decoding, require_memory
from streambary.formats.read.tables.bulk import LEAST_BYTES, Texts, columns_from
from streambary.formats.read.tables.numerals import is_number

LARGEST_FILE = 2 * 2**30
LONGEST_LINE = 2**20
COMMENT = ("#", "%", "//")
SHEET_ERROR = re.compile(r"#(N/A|NV\b|NAME\?|[A-Z/0]+!|#+(?=[,;\t]))")
DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}

_NAMED = {word[:-1]: mark for mark, word in DELIMITERS.items()} | {"\\t": "\t", "whitespace": " "}
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
)
_BINARY = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1", b"\x93NUMPY", b"\x1f\x8b", b"\x89PNG")
_ASSUMED = "Windows-1252"
_SEP = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 50_000

Row = tuple[int, list[Any]]


@dataclass
class Rows:
    """Numbered rows that are not blank. `comments` fills as `rows` is consumed."""

    place: str
    rows: Iterator[Row]
    how: list[str]
    delimiter: str | None = None
    comments: list[tuple[int, str]] = field(default_factory=list)
    unit: str = "line"
    # bulk(first line, width) gives all columns at once, if the text is regular enough.
    bulk: Callable[[int, int], list[Texts] | None] = lambda line, width: None


def unpacked(path: Path) -> IO[bytes]:
    """A file's bytes, through gzip if its name says so."""
    if path.suffix.lower() != ".gz":
        return path.open("rb")
    with decoding(path), gzip.open(path) as stream:
        chunks, size = [], 0
        while size <= LARGEST_FILE and (chunk := stream.read(2**24)):
            chunks.append(chunk)
            size += len(chunk)
            require_memory(4 * size, path, "Save it as Parquet or .npy.")
    if size > LARGEST_FILE:
        raise InputError(f"{path} unpacks to more than {LARGEST_FILE >> 30} GiB. Save it as Parquet or .npy.")
    return io.BytesIO(b"".join(chunks))


def marked_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, from a byte-order mark or from where the zero bytes lie."""
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "UTF-16-BE" if even > odd else "UTF-16-LE"
    return None


def find_encoding(path: Path, given: str | None = None) -> str:
    if path.stat().st_size > LARGEST_FILE:
        raise InputError(f"{path} is larger than {LARGEST_FILE >> 30} GiB. Save it as Parquet or .npy.")
    if given is not None:
        try:
            "x".encode(given)
        except (LookupError, ValueError):
            raise InputError(f"--encoding {given!r} is unknown. Name one like utf-8 or cp1251.") from None
        return given
    with unpacked(path) as stream:
        chunk = stream.read(2**20)
        if chunk.startswith(_BINARY):
            raise InputError(f"{path} is not text. Give it the extension of its format, or save it as CSV.")
        if marked := marked_encoding(chunk[:4096]):
            return marked
        decoder = codecs.getincrementaldecoder("utf-8")()
        declared = chunk.startswith(codecs.BOM_UTF8)
        try:
            while chunk and not declared:
                decoder.decode(chunk)
                chunk = stream.read(2**20)
            decoder.decode(b"", final=True)
        except UnicodeError:
            # In other code pages A0 is a letter, and trimming it as a space would merge labels.
            # UTF-8 among other bytes would split them.
            if re.search(rb"[\x80-\xff]\xa0|[\xc2-\xc5\xd0\xd1][\x80-\xbf]|[\xe2-\xe9][\x80-\xbf]{2}", chunk):
                raise _undecodable(path, f"UTF-8 or {_ASSUMED}") from None
            return _ASSUMED
    return "UTF-8"


def read_lines(path: Path, encoding: str, longest: int = LONGEST_LINE) -> Iterator[tuple[int, str]]:
    with io.TextIOWrapper(unpacked(path), encoding=encoding) as stream:
        try:
            for place, line in enumerate(iter(lambda: stream.readline(longest + 1), ""), 1):
                if len(line) > longest:
                    raise InputError(
                        f"{path}, line {place} is longer than {longest:,} characters. Check its line ends."
                    )
                # DOS ends a file with Ctrl-Z.
                yield place, line.lstrip("\ufeff").rstrip("\x1a")
        except UnicodeError:
            raise _undecodable(path, f"UTF-8 or {_ASSUMED}" if encoding == _ASSUMED else encoding) from None


def text_rows(
    path: Path,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    longest: int = LONGEST_LINE,
) -> Rows:
    found = find_encoding(path, encoding)
    how = [f"{found} assumed (see --encoding)" if found == _ASSUMED and not encoding else found]
    comments: list[tuple[int, str]] = []
    lines = _content(read_lines(path, found, longest), comments)
    sample: list[tuple[int, str]] = []
    size = 0
    for line in lines:
        sample.append(line)
        size += len(line[1])
        if len(sample) >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and len(sample) > 2):
            break
    declared = _SEP.fullmatch(sample[0][1].strip(" \n")) if sample else None
    if declared:
        del sample[0]
    mark = delimiter if delimiter is not None else declared[1] if declared else None
    if mark is None:
        mark = _sniff([text[:_SAMPLE_CHARACTERS] for _, text in sample], decimal)
    else:
        mark = _NAMED.get(mark.lower(), mark)
        if len(mark) != 1 or mark in '"\r\n':
            raise InputError(f"{path}: {mark!r} is no delimiter. Give --delimiter one character, or tab.")
    if mark:
        how.append(DELIMITERS.get(mark, f"delimiter {mark!r}"))

    def bulk(line: int, width: int) -> list[Texts] | None:
        if not mark or not mark.isascii() or found.upper() != "UTF-8":
            return None
        with unpacked(path) as stream:
            content = stream.read()
        return columns_from(content, line, mark, width) if len(content) >= LEAST_BYTES else None

    return Rows(str(path), _rows(chain(sample, lines), mark, path), how, mark, comments, bulk=bulk)


def split(text: str, mark: str | None) -> list[str]:
    """One line's cells, without the blank ones at its end."""
    try:
        return trimmed(next(_reader([text], mark, strict=False), []))
    except csv.Error:
        return [text]


def trimmed(row: list[Any]) -> list[Any]:
    while row and isinstance(row[-1], str) and not row[-1].strip():
        row.pop()
    return row


def _undecodable(path: Path, tried: str) -> InputError:
    return InputError(f"{path} is not {tried} text. Save it as UTF-8, or give --encoding, such as cp932.")


def _content(lines: Iterable[tuple[int, str]], comments: list[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    for place, line in lines:
        text = line.strip()
        if text.startswith(COMMENT) and not SHEET_ERROR.match(text):
            comments.append((place, text))
        elif text:
            yield place, line


def _reader(lines: Iterable[str], mark: str | None, *, strict: bool) -> Iterator[list[str]]:
    if mark == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    elif strict:
        # A space after a closing quote is harmless, and strict reading would refuse it.
        padded = re.compile(f'" +(?={re.escape(mark or ";")}|$)')
        lines = (padded.sub('"', line) if '" ' in line else line for line in lines)
    return csv.reader(lines, delimiter=mark or "\x1f", skipinitialspace=True, strict=strict)


def _rows(lines: Iterable[tuple[int, str]], mark: str | None, path: Path) -> Iterator[Row]:
    place = 0

    def texts() -> Iterator[str]:
        nonlocal place
        for at, text in lines:
            place = at
            yield text

    try:
        for row in _reader(texts(), mark, strict=True):
            if trimmed(row):
                yield place, row
    except csv.Error as error:
        raise InputError(f"{path}, line {place}: {error}. Check its quotes and delimiters.") from None


def _sniff(sample: list[str], decimal: str | None) -> str | None:
    """The delimiter that best yields rows of numbers under a header. None stands for a single column."""
    scores = {}
    for mark in DELIMITERS:
        if not any(mark in text or (mark == " " and "\t" in text) for text in sample):
            continue
        if mark == decimal and not any('"' in text for text in sample):
            continue
        rows = [row for text in sample if (row := split(text, mark))]
        words = [sum(not is_number(cell) for cell in row) for row in rows]
        body = [i for i, row in enumerate(rows) if words[i] < len(row)]
        if not body:
            body = list(range(len(rows)))[-1:]
        widths = Counter(len(rows[i]) for i in reversed(body))
        width = widths.most_common(1)[0][0] if widths else 0
        ended = mark != " " and sample[-1].rstrip(" \n").endswith(mark)
        if not rows or (width < 2 and not ended):
            continue
        body = [i for i in body if len(rows[i]) == width]
        numeric = sum(words[i] < width for i in body)
        headed = body[0] > 0 and len(rows[body[0] - 1]) == width
        # Commas and spaces also occur within cells, so the other marks come first.
        scores[mark] = (
            2 * numeric >= len(rows) - 10 and numeric > 0,
            mark not in ", ",
            headed,
            -words[body[-1]],
        )
    best = max(scores, key=scores.__getitem__, default=None)
    last = split(sample[-1], None) if sample else []
    # A title's spaces, or one column of numbers, are no reason to split.
    if best is not None and not scores[best][0] and last and is_number(last[0]):
        return None
    if best == "," and any(re.fullmatch(r"\s*-?\d+,0\d+\s*", text) for text in sample):
        return None
    return best
