"""The Python client of a motes server."""

from motes._async_client import AsyncClient
from motes._client import Client
from motes._errors import GapWarning, MotesError

__all__ = ["AsyncClient", "Client", "GapWarning", "MotesError"]
