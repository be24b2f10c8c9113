"""Files as people save them, turned into observations."""

from service.files.options import FileError, ReadOptions
from service.files.readings import Reading, Readings, read

__all__ = ["FileError", "ReadOptions", "Reading", "Readings", "read"]
