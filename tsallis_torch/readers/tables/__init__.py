"""The one place where a file becomes cells, numbers and dates. Internal: the readers build on it."""

from tsallis_torch.readers.tables.read import read_tables
from tsallis_torch.readers.tables.table import Table

__all__ = ["Table", "read_tables"]
