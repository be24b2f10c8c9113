"""The fixed set of JetStream streams that a store is made of: found, or made at first start."""

import asyncio
import logging
import time
from typing import Any

import orjson

from service.settings.server import Settings
from service.storage.jetstream.link import ApiError, Link, Unanswered
from service.storage.jetstream.shard import Shard
from service.storage.store import StoreRefused

FORMAT = 1

_NOT_FOUND, _NOT_CLUSTERED = 10059, 10074
_LOSING_LIMITS = ("max_age", "max_msgs_per_subject")

log = logging.getLogger("motes")


async def open_shards(link: Link, settings: Settings, create: bool) -> list[Shard]:
    """Waits while the servers elect their leaders, which takes longest at their first start."""
    started, told = time.monotonic(), False
    while True:
        try:
            return await _find_or_make(link, settings, create)
        except Unanswered as error:
            waited = time.monotonic() - started
            if waited > 4 * settings.nats_timeout:
                raise StoreRefused(f"cannot keep data in NATS at {link.place}: {error}") from None
            if waited > 2 and not told:
                log.info("waiting for NATS: %s", error)
                told = True
            await asyncio.sleep(0.1)


async def _find_or_make(link: Link, settings: Settings, create: bool) -> list[Shard]:
    def shard(index: int) -> Shard:
        return Shard(link, settings.nats_name, index, settings.nats_timeout)

    # The first is made last, so the set is whole whenever that one exists.
    if (first := await _describe(shard(0))) is None:
        if not create:
            raise StoreRefused(f"NATS at {link.place} has no store named {settings.nats_name}")
        count = settings.nats_shards
        others = [shard(index) for index in range(1, count)]
        for other in others:
            found = await _describe(other)
            if found and found["state"]["last_seq"] and await _describe(shard(0)) is None:
                raise _missing(shard(0))
        for other in (*others, shard(0)):
            first = await _make(other, count, settings.nats_replicas)
    count = _check(shard(0), first)
    shards = [shard(index) for index in range(count)]
    for each in shards[1:]:
        if _check(each, await _describe(each)) != count:
            raise StoreRefused(f"{each.stream} was made with another nats_shards than {count}")
    for each in shards:
        await each.fence()
    return shards


async def _describe(shard: Shard) -> dict[str, Any] | None:
    try:
        return await shard.link.call(f"$JS.API.STREAM.INFO.{shard.stream}")
    except ApiError as error:
        if error.code == _NOT_FOUND:
            return None
        raise


async def _make(shard: Shard, count: int, replicas: int | None) -> dict[str, Any]:
    if found := await _describe(shard):
        return found
    everything = f"{shard.prefix}>"
    config = {
        "name": shard.stream,
        "description": "A shard of a motes store. Do not purge it, or set limits on it.",
        "subjects": [everything],
        "storage": "file",
        "discard": "new",
        "num_replicas": replicas or 3,
        "allow_direct": True,
        "allow_rollup_hdrs": True,
        "allow_atomic": True,
        "republish": {"src": everything, "dest": f"{shard.notices}>", "headers_only": True},
        "metadata": {"motes_format": str(FORMAT), "motes_shards": str(count)},
    }
    try:
        return await shard.link.call(f"$JS.API.STREAM.CREATE.{shard.stream}", orjson.dumps(config))
    except ApiError as error:
        if error.code != _NOT_CLUSTERED:
            raise
        if replicas:
            raise StoreRefused(f"nats_replicas is {replicas}, but NATS is one server") from None
        return await _make(shard, count, 1)


def _check(shard: Shard, found: dict[str, Any] | None) -> int:
    """How many shards the store has, if this release can use this one."""
    if found is None:
        raise _missing(shard)
    config, name = found["config"], f"the JetStream stream {shard.stream}"
    metadata = config.get("metadata", {})
    if "motes_format" not in metadata:
        raise StoreRefused(f"{name} is not motes's. It was not changed. Give another nats_name.")
    if (version := int(metadata["motes_format"])) > FORMAT:
        raise StoreRefused(
            f"{name} has format {version}, from a newer release; this one reads up to format"
            f" {FORMAT}. It was not changed. Upgrade motes."
        )
    losing = [key for key in _LOSING_LIMITS if config.get(key, 0) > 0]
    if losing or config["discard"] != "new":
        fault = losing[0] if losing else "discard: old"
        raise StoreRefused(f"{name} has {fault}, by which JetStream would drop records; unset it")
    return int(metadata["motes_shards"])


def _missing(shard: Shard) -> StoreRefused:
    return StoreRefused(
        f"the JetStream stream {shard.stream} is missing, but the rest of its store is there."
        " Nothing was changed. Restore it, or give another nats_name."
    )
