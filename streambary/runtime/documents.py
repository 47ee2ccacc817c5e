"""An earlier import path, kept for released programs."""

from streambary.engine.records import decode, encode, record, stored_fields

__all__ = ["decode", "encode", "record", "stored_fields"]
