"""Blocks of arrays and atomic checkpoints in a zarr hierarchy. storage/README.md specifies the format."""

from streambary.store.blocks import Arrays, BlockStore, DamagedBlock, Stored
from streambary.store.documents import Document, blocks_in
from streambary.store.marker import FORMAT_VERSION
from streambary.store.run import RunStore

__all__ = [
    "FORMAT_VERSION",
    "Arrays",
    "BlockStore",
    "DamagedBlock",
    "Document",
    "RunStore",
    "Stored",
    "blocks_in",
]
