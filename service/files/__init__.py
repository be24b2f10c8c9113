"""Files as people save them, turned into observations."""

from service.files.options import FileError, ReadOptions
from service.files.readings import Readings
from service.files.rows import Reading

__all__ = ["FileError", "ReadOptions", "Reading", "Readings"]
