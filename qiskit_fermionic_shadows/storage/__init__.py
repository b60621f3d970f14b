"""Saved shadows. docs/file-format.md specifies the files."""

from .records import read_provenance, read_record, record_from_bytes, record_to_bytes, write_record

__all__ = ["read_provenance", "read_record", "record_from_bytes", "record_to_bytes", "write_record"]
