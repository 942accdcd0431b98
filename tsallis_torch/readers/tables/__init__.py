"""The one place where a file becomes cells, numbers and dates. Internal: the readers build on it."""

from tsallis_torch.readers.tables.read import Document, read_document, read_tables
from tsallis_torch.readers.tables.table import Table

__all__ = ["Document", "Table", "read_document", "read_tables"]
