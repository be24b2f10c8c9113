"""Files as people save them, turned into observations."""

from typing import TYPE_CHECKING, Any

from service.files.options import FileError, ReadOptions

if TYPE_CHECKING:
    from service.files.parts import Reading
    from service.files.readings import Readings

__all__ = ["FileError", "ReadOptions", "Reading", "Readings"]


def __getattr__(name: str) -> Any:
    """The reader is imported at its first use, so that `motes --help` goes without it."""
    if name not in ("Reading", "Readings"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from service.files import readings

    return getattr(readings, name)
