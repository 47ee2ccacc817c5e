"""Read a graph's edges."""

import re

import numpy as np

from streambary.errors import InputError
from streambary.formats.sources import PathLike, existing

_SEPARATOR = re.compile(r"[\s,;]+")
_AGENT = re.compile(r"[0-9]{1,9}(\.0*)?")


def read_edges(path: PathLike) -> np.ndarray:
    """Text with two agents' numbers a line. It may have a header, # comments, and networkx's empty {}."""
    file = existing(path)
    try:
        data = file.read_bytes()
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"{file} is not text. Write one edge a line, like 0,1.") from None
    edges, first = [], True
    for place, line in enumerate(text.splitlines(), 1):
        content = line.partition("#")[0].strip().removesuffix("{}").strip()
        if not content:
            continue
        words = [word.strip('"') for word in _SEPARATOR.split(content)]
        if len(words) == 2 and all(map(_AGENT.fullmatch, words)):
            edges.append([int(float(word)) for word in words])
        elif not (first and all(word[:1].isalpha() for word in words)):
            raise InputError(
                f"{file}, line {place}: {content[:40]!r} is not an edge. "
                "Write two agents, numbered from 0, like 0,1."
            )
        first = False
    if not edges:
        raise InputError(f"{file} has no edges. Write one a line, like 0,1.")
    return np.array(edges)
