"""Streams: the registry, the one ingest path, and fan-out to subscribers."""

from service.streams.ingest.request import OnError, Outcome
from service.streams.registry import Streams

__all__ = ["OnError", "Outcome", "Streams"]
