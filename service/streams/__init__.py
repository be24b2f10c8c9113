"""Streams: the registry, the one ingest path, and fan-out to subscribers."""

from service.streams.registry import Streams
from service.streams.request import OnError, Outcome

__all__ = ["OnError", "Outcome", "Streams"]
