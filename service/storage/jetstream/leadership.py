"""One node at a time does a named piece of work: the one that a consumer has given its message.

The message is never acknowledged. Its holder says each second that it is in progress, and when
that stops, JetStream delivers it to another node.
"""

import asyncio
import time
from contextlib import suppress

from service.storage.jetstream.link import Unanswered
from service.storage.jetstream.shard import Shard
from service.storage.jetstream.work_queue import Lease, WorkQueue
from service.storage.store import Led
from service.timeouts import time_limit

LEASE_SECONDS = 5.0
_HEARTBEAT_SECONDS, _PATIENCE_SECONDS = 1.0, 60.0


async def lead(shard: Shard, store_name: str, name: str, work: Led) -> None:
    """`Store.lead`. `shard` lends its connection. Raises `StoreError` if NATS has no quorum."""
    item = name.replace(".", "_")
    queue = WorkQueue(shard, store_name, "outputs", "Which node sends each output of motes.", item)
    while True:
        try:
            await queue.open(LEASE_SECONDS, _PATIENCE_SECONDS)
            await queue.put(item)
            # Now and then from the top, in case the queue has been deleted.
            async with time_limit(_PATIENCE_SECONDS):
                lease = await queue.claim()
        except TimeoutError:
            continue
        await _hold(lease, work)


async def _hold(lease: Lease, work: Led) -> None:
    until = 0.0
    working: asyncio.Future[None] | None = None

    def is_held() -> bool:
        return time.monotonic() < until

    try:
        while True:
            asked = time.monotonic()
            with suppress(Unanswered):
                await lease.heartbeat()
                until = asked + LEASE_SECONDS if await lease.is_latest() else 0.0
            if not is_held():
                return
            working = working or asyncio.ensure_future(work(is_held))
            await asyncio.wait([working], timeout=_HEARTBEAT_SECONDS)
            if working.done():
                return working.result()
    finally:
        if working:
            working.cancel()
            await asyncio.wait([working])
        if is_held():
            await lease.release()
