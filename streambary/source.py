"""Digests of the package's own source, which tell apart two checkouts of one version."""

import hashlib
from pathlib import Path

_ROOT = Path(__file__).parent


def _digest(folder: Path) -> str:
    """Of the Python files below a folder. Line endings do not count, since git may change them."""
    digest = hashlib.sha256()
    for name, path in sorted((path.relative_to(folder).as_posix(), path) for path in folder.rglob("*.py")):
        if path.stem.isidentifier():  # Editors leave locks and copies beside a file.
            digest.update(name.encode() + b"\0" + path.read_bytes().replace(b"\r\n", b"\n") + b"\0")
    return digest.hexdigest()[:16]


# Both are taken on import, because a process goes on running its code after the files are replaced.
PACKAGE = _digest(_ROOT)
KERNELS = _digest(_ROOT / "kernels")
