"""Read a graph's edges."""

import re

import numpy as np

from streambary.errors import InputError
from streambary.formats.paths import PathLike, existing
from streambary.formats.read.tables.cells import fold
from streambary.formats.read.tables.text import COMMENT, find_encoding, read_lines

_SEPARATOR = re.compile(r"[\s,;|]+")
_AGENT = re.compile(r"[0-9]{1,9}(\.0*)?")
_MEND = "Write two agents a line, numbered from 0, like 0,1."


def read_edges(path: PathLike) -> np.ndarray:
    """Text with two agents' numbers a line. It may have a title, a header, comments and networkx's {}."""
    file = existing(path)
    try:
        encoding = find_encoding(file)
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}. Check the path.") from None
    except InputError:
        raise InputError(f"{file} is not text, or is too large. {_MEND}") from None
    edges: list[list[int]] = []
    doubtful, indexed = None, False
    for place, line in read_lines(file, encoding):
        content = fold(line).partition("#")[0].strip().removesuffix("{}").replace('"', "")
        words = [word for word in _SEPARATOR.split(content) if word]
        if not words or content.startswith((*COMMENT, "sep=")):
            continue
        ends = words[1:] if indexed and len(words) == 3 else words
        error_text = f"{file}, line {place}: {line.strip()[:40]!r} is not an edge. {_MEND}"
        if len(ends) == 2 and all(map(_AGENT.fullmatch, ends)):
            if doubtful:
                raise InputError(doubtful)
            edges.append([int(float(word)) for word in ends])
        elif edges or not words[0][0].isalpha():
            raise InputError(error_text)
        else:
            # "a 1" is a bad edge, unless a header follows it.
            doubtful = error_text if len(words) == 2 and _AGENT.fullmatch(words[1]) else None
            indexed = len(words) == 2 and line.lstrip('"')[:1] in (",", ";", "\t")
    if not edges:
        raise InputError(f"{file} has no edges. {_MEND}")
    return np.array(edges)
