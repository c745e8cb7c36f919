"""Reading a user's files."""

from fastkf.io._read import read_table

__all__ = ["read_table"]
