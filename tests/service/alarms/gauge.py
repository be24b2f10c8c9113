"""A stream whose alarms can be read off its readings, and ways to hear of them."""

import asyncio
import json

from service.access import OWNER
from service.timeouts import time_limit

#: The level is all but the latest reading, so `HIGH` is raised by a 10 and cleared by a 0.
GAUGE = """
init level ~ normal(0, 100); state level ~ normal(0, 100)
observe y ~ normal(level, 0.01)
"""
HIGH = {"when": "above", "value": 5}


def gauge(**alarms):
    return {"source": GAUGE, "alarms": alarms}


def brief(events):
    return [(each["name"], each["state"], each["seq"], each["cause"]) for each in events]


def alarms_in(frames):
    return [frame for frame in frames if frame.get("type") == "alarm"]


async def events_of(streams, stream_id="s"):
    ledger = (await streams.describe(OWNER, stream_id)).ledger
    return await streams.alarm_events(stream_id, ledger, 0, 10**6)


async def frames_until(subscription, is_last):
    """Each frame, with its `resume`, through the batch in which one is the last."""
    frames = []
    async with time_limit(60):
        while not any(map(is_last, frames[-1000:])):
            more = await subscription.next_frames()
            assert more, frames[-3:]
            frames += [json.loads(text) | {"resume": resume} for text, resume in more]
    return frames


async def until(condition):
    """Poll until the awaited `condition()` is true, and return its value."""
    async with time_limit(60):
        while not (value := await condition()):
            await asyncio.sleep(0.01)
    return value
