"""The logs beside a stream's own: what they are called, and when they are dropped.

An annex is named `STEM_KIND`. The stem is the epoch that it serves. For an epoch that begins with
a history, which is written before the epoch exists, it is `OLD-NEW-TIME`: the epoch (or the
position of the missing stream's log) that it may replace, the new one, and when the work began.
For past alarms it is their ledger's origin.
So from a name and the log's head, any node can tell whether an annex will ever be read again.
"""

import logging
import time

from service import metrics
from service.storage.store import Store, StoreError, annex_key, owner_and_name
from service.streams.log.head import load_log_head
from service.streams.log.records import Definition

HISTORY, CHECKPOINTS, OUTLINE, ALARMS = "history", "checkpoints", "outline", "alarms"

#: A history that has not become an epoch's within this many seconds never will.
STAGING_SECONDS = 86_400

log = logging.getLogger("motes")


def key(stream_id: str, definition: Definition, kind: str) -> str:
    return annex_key(stream_id, f"{definition.annex or definition.epoch}_{kind}")


def staging_stem(old: Definition | None, position: int, new: Definition) -> str:
    """`position` is that of the stream's log."""
    return f"{_era(old, position)}-{new.epoch}-{time.time_ns() // 1000}"


def may_replace(stem: str, old: Definition | None, position: int) -> bool:
    """Whether a staged history can still become the stream's. If so, no sweep has dropped it."""
    era, _, began = stem.split("-")
    # Half the time, so that the nodes' clocks need not agree.
    return era == _era(old, position) and int(began) / 1e6 > time.time() - STAGING_SECONDS / 2


async def sweep(store: Store, stream_id: str | None, abandoned: float | None = None) -> None:
    """Drop the annexes that nothing will read: one stream's, or with None every stream's.

    A staging that began before the time `abandoned` has ended. A failure loses only space, until
    the next sweep.
    """
    abandoned = abandoned or time.time() - STAGING_SECONDS
    keys: dict[str, list[str]] = {}
    try:
        # Listed before the heads are read: an epoch that has passed then never comes back.
        for each in await store.annexes(stream_id):
            keys.setdefault(owner_and_name(each)[0], []).append(each)
    except StoreError as error:
        _failed(stream_id, error)
    for owner, found in keys.items():
        try:
            position, log_head = await load_log_head(store, owner)
            era = _era(log_head and log_head.definition, position)
            origin = log_head and log_head.ledger and log_head.ledger.origin
            for each in found:
                match owner_and_name(each)[1].partition("_")[0].split("-"):
                    case [epoch] | [_, epoch, _] if epoch == era:
                        pass
                    case [stem] if stem == origin:
                        pass
                    case [old, _, began] if old == era and int(began) / 1e6 >= abandoned:
                        pass
                    case _:
                        await store.drop(each)
        except StoreError as error:
            _failed(owner, error)


def _era(definition: Definition | None, position: int) -> str:
    return definition.epoch if definition else f"at{position}"


def _failed(stream_id: str | None, error: StoreError) -> None:
    metrics.STORE_ERRORS.inc()
    log.warning("could not free the old records of %s: %s", stream_id or "the streams", error)
