"""The record that gives a stream a whole new state, such as its creation or a reset."""

import time

from service.storage.store import ADOPT, CREATE, RESET, RETRACT, Draft
from service.streams.alarms import announcing
from service.streams.log.head import LogHead
from service.streams.log.ledger import Cause
from service.streams.log.records import Brief, State, state_head
from smc_core import Filter

_CAUSES: dict[str, Cause] = {
    CREATE: "import",
    RESET: "reset",
    ADOPT: "adoption",
    RETRACT: "retraction",
}


def recorded_state(
    stream_id: str,
    old: LogHead | None,
    kind: str,
    seq: int,
    head: State,
    state: bytes | str,
    filter: Filter | None,
) -> tuple[Draft, State]:
    """The record, and its head with the ledger that announces the alarms of `filter`.

    `state` is a filter's snapshot; or, for a brief creation, the digest of its blueprint.
    """
    definition = head.definition
    is_patch = old and old.definition.config != definition.config
    cause = "patch" if is_patch else _CAUSES.get(kind, "patch")
    ledger = announcing.after_change(stream_id, old, seq, head, filter, cause, time.time())
    head = head._replace(filter_base=0, ledger=ledger)
    if isinstance(state, bytes):
        return (kind, seq, state_head(head), state), head
    brief = Brief(state, definition.epoch, definition.config["seed"], ledger)
    return (kind, seq, brief.encoded(), b""), head
