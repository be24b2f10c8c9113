"""Where streams are kept: one interface, and a module for each implementation."""

from importlib.util import find_spec

from service.settings.server import Settings
from service.storage.memory import MemoryStore
from service.storage.sqlite import SqliteStore
from service.storage.store import Store, StoreRefused


async def open_store(settings: Settings, create: bool = True) -> Store:
    """The store that the settings choose. Raises `StoreRefused` if it cannot be used.

    Without `create`, a store that NATS does not hold yet is refused.
    """
    if settings.in_memory:
        return MemoryStore()
    if settings.nats:
        if find_spec("nats") is None:
            raise StoreRefused("--nats needs the cluster extra: pip install 'nats-py[nkeys]'")
        from service.storage.jetstream.store import JetStreamStore

        return await JetStreamStore.open(settings, create)
    return SqliteStore(settings.directory)
