"""One output: its turn as the sender, its retries, and its status."""

import asyncio
import hmac
import logging
import random
import secrets
import socket
import time
import traceback
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress
from typing import Any

from service.metrics import gauge
from service.outputs.cursors import KINDS, REASONS, Cursors, start_counters
from service.outputs.follower import Follower
from service.outputs.receivers.receiver import Receiver, Refused, Unreachable
from service.outputs.redaction import Redactor, target
from service.outputs.sender import Sender
from service.refusal import Refusal
from service.settings.outputs import OutputConfig
from service.settings.server import SettingsError
from service.storage.notes import read_note, read_versioned_note, write_note
from service.storage.store import Store, StoreError
from service.streams import Streams
from service.streams.log.vitals import spelled
from service.timeouts import time_limit

FAILING = gauge("output_failing", "1 while this node cannot reach an output's receiver.", "output")
PENDING = gauge("output_pending", "What this node has yet to send.", "output", "what")

#: Of the notes that an output keeps.
FORMAT = 1
#: The pause after a failure doubles from the first to the last, less up to a quarter at random.
FIRST_PAUSE, LAST_PAUSE = 0.25, 30.0
_NOTE = "output"
#: The least time between saves. It is shorter for alarms alone, since a repeat may wake someone.
_SAVE_SECONDS, _SOON_SECONDS = 1.0, 0.2

log = logging.getLogger("motes")


class Output:
    def __init__(
        self, name: str, config: OutputConfig, receiver: Receiver, streams: Streams
    ) -> None:
        self.name = name
        self.key = ""
        self._config, self._receiver = config, receiver
        self._streams, self._store = streams, streams.store
        self._redact = Redactor(config)
        self._node = f"{socket.gethostname()}:{streams.settings.port}"
        self._cursors: Cursors | None = None  # while this node sends
        self._error: str | None = None
        self._last_delivery: str | None = None
        self._last_refusal: str | None = None
        self._has_tried = asyncio.Event()
        self._has_news = asyncio.Event()
        start_counters(name)
        FAILING.labels(name).set(0)
        for kind in KINDS:
            pending = PENDING.labels(name, kind)
            pending.set_function(lambda kind=kind: self._pending()[kind])  # type: ignore[misc]

    async def check_format(self) -> None:
        with suppress(StoreError):  # `run` reports it, and tries again
            if (note := await read_note(self._store, _NOTE, self.name)) and note["format"] > FORMAT:
                raise SettingsError(
                    f"output {self.name} has its place stored in format {note['format']}, from a"
                    " newer release. Upgrade motes, or give the output another name."
                )

    async def begun(self) -> None:
        """Wait until the output has a place in the log, so that whatever comes next is sent."""
        while not self._has_tried.is_set():
            with suppress(StoreError):
                if self._store.shared and await read_note(self._store, _NOTE, self.name):
                    return
            with suppress(TimeoutError):
                async with time_limit(0.1):
                    await self._has_tried.wait()

    async def run(self) -> None:
        """Until it is cancelled."""
        pause = FIRST_PAUSE
        while True:
            try:
                await self._store.lead(self.name, self._send)
            except Exception as error:
                self._fail(error.exceptions[0] if isinstance(error, ExceptionGroup) else error)
                self._has_tried.set()
            await asyncio.sleep(pause := min(2 * pause, 5))
            if self._store.shared:  # another node may be sending by now
                self._clear_error()

    async def status(self) -> dict[str, Any]:
        """On a node that does not send, it is as the sender last stored it."""
        kind, config = self.name.partition(".")[0], self._config
        fixed = {"name": self.name, "kind": kind, "target": target(config), "prefix": config.prefix}
        if self._cursors is None and not self._error:
            with suppress(StoreError):
                if self._store.shared and (note := await read_note(self._store, _NOTE, self.name)):
                    return fixed | dict(note["status"])
        return fixed | self._progress()

    def _progress(self) -> dict[str, Any]:
        totals = self._cursors.table.totals() if self._cursors else Counter()

        def missed(kinds: tuple[str, ...], reasons: tuple[str, ...]) -> int:
            return sum(totals[f"missed {kind} {reason}"] for kind in kinds for reason in reasons)

        return {
            "state": "retrying" if self._error else "ok" if self._cursors else "starting",
            "error": self._error,
            "node": self._node if self._cursors else None,
            "last_delivery": self._last_delivery,
            "last_refusal": self._last_refusal,
            "delivered": {kind: totals[f"delivered {kind}"] for kind in KINDS},
            "pending": self._pending(),
            "missed": {kind: missed((kind,), REASONS) for kind in KINDS},
            "missed_by_reason": {reason: missed(KINDS, (reason,)) for reason in REASONS},
        }

    def _pending(self) -> dict[str, int]:
        return {kind: self._cursors.pending(kind) if self._cursors else 0 for kind in KINDS}

    async def _send(self, is_leader: Callable[[], bool]) -> None:
        """This node's turn. It starts from what the store holds, since another may have sent."""
        store, prefix, has_work = self._store, self._config.prefix, asyncio.Event()

        def wake() -> None:
            has_work.set()
            self._has_news.set()

        note, version = await read_versioned_note(store, _NOTE, self.name)
        self.key = note["key"] if note else self.key or secrets.token_hex(8)
        if note:
            self._last_delivery = note["status"]["last_delivery"]
            self._last_refusal = note["status"]["last_refusal"]
        cursors = Cursors(store, self.name)
        follower = Follower(self._streams, prefix, self._receiver, cursors, wake)
        await cursors.load()
        await follower.start(note and note["prefix"])

        async def save() -> None:
            nonlocal note
            if not is_leader():
                return
            # The note is made first and stored last, so it never says more than the cursors do.
            # Only other nodes need all of the status. Without it, a backlog costs no writes.
            latest = {"last_delivery": self._last_delivery, "last_refusal": self._last_refusal}
            status = self._progress() if store.shared else latest
            now = {"format": FORMAT, "key": self.key, "prefix": prefix, "status": status}
            await cursors.table.save()
            await self._receiver.save()
            if now != note:
                await write_note(store, _NOTE, self.name, now, version + 1)
                note = now

        async with AsyncExitStack() as stack:
            await store.follow(follower.hear)
            stack.callback(store.unfollow, follower.hear)
            stack.push_async_callback(self._receiver.end)
            follower.shown.update(await self._receiver.begin(self.key, wake))
            self._cursors = cursors
            self._recover()
            stack.push_async_callback(self._step_down, save)
            with suppress(StoreError):  # a full disk does not stop the alarms that are stored
                await save()
            self._has_tried.set()
            if store.shared:
                log.info("output %s is sent from this node", self.name)
            sender = Sender(store, self._receiver, cursors, follower, is_leader, self._answered)
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(follower.run(lambda: self._error is not None))
                tasks.create_task(self._deliver(sender, cursors, has_work))
                tasks.create_task(self._keep_saving(save))

    async def _deliver(self, sender: Sender, cursors: Cursors, has_work: asyncio.Event) -> None:
        pause = FIRST_PAUSE
        while True:
            has_work.clear()
            is_behind = self._receiver.linger and cursors.pending("estimates") > sender.batch
            try:
                has_sent = await sender.round()
            except (Unreachable, StoreError, Refusal) as error:
                # A round that got something through starts the pauses again.
                pause = min(2 * pause, LAST_PAUSE) if self._error else FIRST_PAUSE
                self._fail(error)
                asked = error.wait if isinstance(error, Unreachable) else 0.0
                await asyncio.sleep(max(pause * random.uniform(0.75, 1), asked))
                continue
            # Only an answer shows that a receiver is back, and a broker's comes on connecting.
            if has_sent or self._receiver.mirrors:
                self._recover()
            if has_sent:
                await asyncio.sleep(0 if is_behind else self._receiver.linger)
            elif any(cursors.due.values()):  # the log changed under the read
                await asyncio.sleep(FIRST_PAUSE)
            else:
                await has_work.wait()

    async def _keep_saving(self, save: Callable[[], Awaitable[None]]) -> None:
        while True:
            await self._has_news.wait()
            self._has_news.clear()
            try:
                await save()
            except StoreError:  # at worst, more is sent again after a crash
                self._has_news.set()
            await asyncio.sleep(
                _SAVE_SECONDS if self._receiver.estimates_at_once else _SOON_SECONDS
            )

    async def _step_down(self, save: Callable[[], Awaitable[None]]) -> None:
        try:
            with suppress(StoreError, TimeoutError):
                async with time_limit(_SAVE_SECONDS):
                    await save()
        finally:
            self._cursors = None
            self._clear_error()

    def _answered(self, refused: Refused) -> None:
        self._has_news.set()
        self._recover()
        if not refused.items:
            self._last_delivery = spelled(time.time())
            return
        reason = self._redact(refused.reason)
        if self._last_refusal is None:
            log.warning("output %s gave up on some: %s; see /v1/outputs", self.name, reason)
        self._last_refusal = reason

    def _fail(self, error: Exception) -> None:
        is_expected = isinstance(error, Unreachable | StoreError | Refusal)
        reason = self._redact(str(error) if is_expected else f"internal error: {error!r}")
        if self._error is None:
            log.warning("output %s to %s: %s", self.name, target(self._config), reason)
            if not is_expected:  # the frames alone: an exception's text may quote the URL
                log.error("%s", "".join(traceback.format_tb(error.__traceback__)).rstrip())
        self._error = reason
        self._has_news.set()
        FAILING.labels(self.name).set(1)

    def _recover(self) -> None:
        if self._error:
            log.info("output %s works again", self.name)
            self._clear_error()

    def _clear_error(self) -> None:
        self._error = None
        self._has_news.set()
        FAILING.labels(self.name).set(0)


async def has_key(store: Store, name: str, key: str) -> bool:
    """Whether an output of this name, on any node of this store, has this key."""
    note = await read_note(store, _NOTE, name)
    return bool(note) and hmac.compare_digest(note["key"].encode(), key.encode())
