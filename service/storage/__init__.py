"""Where streams are kept: one interface, and a module for each implementation."""

from service.settings import Settings
from service.storage.memory import MemoryStore
from service.storage.sqlite import SqliteStore
from service.storage.store import Store


async def open_store(settings: Settings) -> Store:
    """The store that the settings choose. Raises `StoreRefused` if it cannot be used."""
    if settings.in_memory:
        return MemoryStore()
    return SqliteStore(settings.directory)
