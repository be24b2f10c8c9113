"""A stream that is changed at random, held to a Kalman filter that is written out here."""

import json
import math
import random
from dataclasses import dataclass

import pytest

from service.access import OWNER
from service.refusal import Refusal
from service.settings.server import Settings
from service.streams import Streams
from service.streams.changes.correction import retract
from service.streams.changes.patching import patch
from service.streams.log.past import kept_readings
from service.streams.log.selection import Selected, Selection
from tests.support.server import LEVEL

SETTINGS = Settings(snapshot_every=7)


def kalman(readings, q=1):
    """The last mean, sd and log-likelihood of `LEVEL` on (t, y) pairs; y may be None."""
    mean, variance, loglik, before = 0.0, 100.0, 0.0, None
    for t, y in sorted(readings, key=lambda pair: pair[0]):
        variance, before = variance + (0 if before is None else q * (t - before)), t
        if y is not None:
            total = variance + 1
            loglik -= 0.5 * (math.log(2 * math.pi * total) + (y - mean) ** 2 / total)
            mean, variance = mean + variance / total * (y - mean), variance / total
    return pytest.approx([mean, math.sqrt(variance), loglik], rel=1e-9, abs=1e-9)


def figures(estimate):
    estimate = json.loads(estimate)
    return [*estimate["state"]["level"].values(), estimate["loglik"]]


async def rows(streams, limit=10**6, **query):
    selection = Selection(streams.store, "s", await streams.describe(OWNER, "s"), Selected(**query))
    return [json.loads(text) async for page in selection.rows(limit) for _, text in page]


@dataclass
class Sent:
    t: float
    y: float
    id: int
    is_valid: bool
    retracted: bool = False


class Life:
    """A stream, and beside it a plain list of what it was sent."""

    def __init__(self, store, seed):
        self.store, self.random = store, random.Random(seed)
        self.streams = Streams(store, SETTINGS)
        self.config = {"source": LEVEL, "history": 30, "params": {"q": 1}, "late": "refuse"}
        self.sent, self.ids, self.forgotten = [], 0, 0

    @property
    def counting(self):
        return [each for each in self.sent if not each.retracted]

    def is_valid(self, y):
        return y <= (self.config.get("valid") or {"max": math.inf})["max"]

    async def post(self, times):
        new = [(t, self.random.gauss(0, 3), self.ids + n) for n, t in enumerate(times)]
        await self.streams.ingest(OWNER, "s", [{"t": t, "y": y, "id": id} for t, y, id in new])
        self.sent += [Sent(*each, self.is_valid(each[1])) for each in new]
        self.ids += len(new)

    async def send(self):
        last = max((each.t for each in self.counting), default=0)
        await self.post([last + 1 + n for n in range(self.random.choice([1, 1, 3, 20]))])

    async def send_late(self):
        times = sorted(each.t for each in self.counting)
        if self.config["late"] == "merge" and len(times) > 4:
            await self.post([self.random.uniform(times[-4], times[-1])])

    async def retract(self):
        if seqs := range(self.forgotten + 1, len(self.sent) + 1):
            seq = self.random.choice([seqs[0], seqs[-1], self.random.choice(seqs)])
            assert (await retract(self.streams, OWNER, "s", seq)).refiltered is None
            self.sent[seq - 1].retracted = True

    async def patch(self):
        choices = {"valid": [None, {"max": 2}], "late": ["merge", "refuse"], "history": [20, 45]}
        choices["title"] = ["a", "b"]
        key = self.random.choice(list(choices))
        self.config[key] = self.random.choice(choices[key])
        await patch(self.streams, OWNER, "s", {key: self.config[key]})

    async def filter_again(self):
        self.config["params"] = {"q": self.config["params"]["q"] + 0.5}
        changed = await patch(self.streams, OWNER, "s", {"params": self.config["params"]})
        kept = [each for each in self.sent[self.forgotten :] if not each.retracted]
        assert changed.refiltered["whole"] == (not self.forgotten)
        assert changed.refiltered["readings"] == len(kept)
        self.sent = [Sent(each.t, each.y, each.id, self.is_valid(each.y)) for each in kept]
        self.sent.sort(key=lambda each: each.t)
        self.forgotten = 0

    async def restart(self):
        self.streams = Streams(self.store, SETTINGS)

    async def check(self):
        self.forgotten = max(self.forgotten, len(self.sent) - self.config["history"])
        log_head = await self.streams.describe(OWNER, "s")
        assert log_head.seq == len(self.sent)
        if self.counting:
            readings = [(each.t, each.y if each.is_valid else None) for each in self.counting]
            assert figures(log_head.estimate) == kalman(readings, self.config["params"]["q"])
        kept, history = self.sent[self.forgotten :], await rows(self.streams)
        assert [(row["observed"]["y"]["value"], "retracted" in row) for row in history] == [
            (each.y, each.retracted) for each in kept
        ]
        pages = kept_readings(self.store, "s", log_head, log_head.forgotten)
        assert [(each.reading["t"], each.sent["id"]) async for page in pages for each in page] == (
            sorted((each.t, each.id) for each in kept if not each.retracted)
        )
        if history:
            start, end = sorted(self.random.choice(history)["t"] for _ in range(2))
            within = [row for row in history if start <= row["t"] <= end]
            assert await rows(self.streams, start=start, end=end) == within
            latest = await rows(self.streams, start=start, end=end, last=3, descending=True)
            assert latest == within[::-1][:3]


class MisstampedLife(Life):
    """Some stamps lie far ahead. Which of them the stream retracts is taken from it."""

    def __init__(self, store, seed):
        super().__init__(store, seed)
        self.config["late"], self.clock = "merge", 0

    async def post(self, times):
        for t in times:
            try:
                await super().post([t])
            except Refusal as refusal:
                if refusal.code != "late":
                    raise

    async def send(self):
        count = self.random.choice([1, 3, 9]) if self.clock else 5
        await self.post(range(self.clock + 1, self.clock + count + 1))
        self.clock += count

    async def send_late(self):
        is_wrong = self.clock and self.random.random() < 0.5
        await self.post([1e9 + self.ids if is_wrong else self.clock - 3 * self.random.random()])

    async def check(self):
        for seq in (await self.streams.describe(OWNER, "s")).retracted:
            self.sent[seq - 1].retracted = True
        await super().check()


async def live(store, seed, steps, kind=Life):
    life = kind(store, seed)
    await life.streams.create(OWNER, "s", life.config)
    acts = [life.send, life.send_late, life.retract, life.patch, life.filter_again, life.restart]
    for act in life.random.choices(acts, [8, 4, 4, 5, 1, 2], k=steps):
        await act()
        await life.streams.ingest_queue.drain()
        life.streams.ingest_queue.closing = False
        await life.check()
    return life
