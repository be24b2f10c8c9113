"""One JetStream stream, which holds a share of the motes streams: retries, and current reads.

Any replica answers a read, and may lag. So may a leader that has yet to learn it was deposed.
A read that must be current therefore first writes a *fence*, an empty message, and accepts only an
answer that includes it: whatever was acknowledged before the fence lies before it in the stream.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import orjson

from service.storage.jetstream.link import Link, Unanswered
from service.storage.jetstream.shared_run import SharedRun
from service.storage.store import StoreUnavailable

Result = TypeVar("Result")

ROLLUP = {"Nats-Rollup": "sub"}
"""Headers by which a message replaces the earlier ones on its subject."""

_FENCES_KEPT = 128
_PAGE_BYTES = 1 << 20
# A stream takes 50 atomic batches at once, from all nodes together.
_MOST_BATCHES = 8


class Message(NamedTuple):
    sequence: int
    subject: str
    payload: bytes


class Shard:
    """Subjects are given and returned without the shard's own `prefix`."""

    def __init__(self, link: Link, name: str, index: int, patience: float) -> None:
        self.link = link
        self.stream = f"{name}-{index}"
        self.prefix = f"{name}.{index}."
        self.notices = f"{name}.notice.{index}."
        self.failing_since: float | None = None
        self.batches = asyncio.Semaphore(_MOST_BATCHES)
        self._patience = patience
        self._furthest = 0
        self._rewound = False
        self._fences = 0
        self._next_fence = SharedRun(self._write_fence)

    async def insist(self, attempt: Callable[[], Awaitable[Result]]) -> Result:
        """Retry `attempt`, as through an election. If writes have long been failing, try once."""
        since, pause = None, 0.0005
        while True:
            try:
                return await attempt()
            except Unanswered as error:
                now = time.monotonic()
                since = min(since or now, self.failing_since or now)
                if now - since >= self._patience:
                    raise StoreUnavailable(str(error)) from None
            await asyncio.sleep(pause)
            pause = min(2 * pause, 0.25)

    async def publish(
        self, subject: str, payload: bytes, headers: dict[str, str] | None = None
    ) -> int:
        """The message's sequence, once a majority of the replicas have it."""
        before = self._furthest
        if not self._rewound:
            sequence: int = (await self.link.call(self.prefix + subject, payload, headers))["seq"]
            self._furthest, self.failing_since = max(self._furthest, sequence), None
            if sequence > before:
                return sequence
        self._rewound = True
        raise StoreUnavailable(
            f"the JetStream stream {self.stream} has lost messages that it acknowledged, or was"
            " replaced; restart this node to use what it holds now"
        )

    async def fence(self) -> int:
        """A sequence past every message acknowledged so far. Concurrent callers share a write."""
        return await self._next_fence()

    async def latest(self, *subjects: str) -> list[Message | None]:
        """The last message on each subject, as of one moment no earlier than this call."""
        wanted = [self.prefix + subject for subject in ("fence", *subjects)]

        async def attempt() -> list[Message | None]:
            found = {m.subject: m for m in await self._get({"multi_last": wanted})}
            if "fence" not in found or found["fence"].sequence < fence:
                raise Unanswered("a JetStream replica is behind")
            return [found.get(subject) for subject in subjects]

        fence = await self.insist(self.fence)
        return await self.insist(attempt)

    async def following(self, subject: str, after: int, limit: int) -> list[Message]:
        """The first messages beyond a sequence that some replica has."""
        request = {"next_by_subj": self.prefix + subject, "seq": after + 1, "batch": limit}
        return await self._get(request | {"max_bytes": _PAGE_BYTES})

    async def beyond(self, after: int) -> list[Message]:
        """The first messages on any subject, where a fence is known to lie beyond `after`."""
        if not (messages := await self.following(">", after, 1000)):
            raise Unanswered("a JetStream replica is behind")
        return messages

    async def purge(self, subject: str, before: int) -> None:
        """Drop a subject's messages that come before a sequence."""
        if before > 1:  # JetStream takes 0 to mean all of them
            request = orjson.dumps({"filter": self.prefix + subject, "seq": before})
            api = f"$JS.API.STREAM.PURGE.{self.stream}"
            await self.insist(partial(self.link.call, api, request))

    async def subjects(self, pattern: str) -> list[str]:
        """Those that match a pattern and have messages."""
        found: list[str] = []
        while True:
            request = orjson.dumps({"subjects_filter": self.prefix + pattern, "offset": len(found)})
            api = f"$JS.API.STREAM.INFO.{self.stream}"
            answer = await self.insist(partial(self.link.call, api, request))
            page = answer["state"].get("subjects", ())
            found += [subject.removeprefix(self.prefix) for subject in page]
            if not page or len(found) >= answer.get("total", 0):
                return found

    def note_failure(self) -> None:
        self.failing_since = self.failing_since or time.monotonic()

    async def _write_fence(self) -> int:
        headers = None if self._fences % _FENCES_KEPT else ROLLUP
        self._fences += 1
        try:
            return await self.publish("fence", b"", headers)
        except Unanswered:
            self.note_failure()
            raise

    async def _get(self, request: dict[str, Any]) -> list[Message]:
        skip = len(self.prefix)
        return [
            Message(int(headers["Nats-Sequence"]), headers["Nats-Subject"][skip:], message.data)
            for message in await self.link.collect(f"$JS.API.DIRECT.GET.{self.stream}", request)
            if (headers := message.headers)
        ]
