"""The record that gives a stream a whole new state, such as its creation or a reset."""

import secrets
import time

from service.storage.store import ADOPT, CREATE, RESET, RETRACT, Draft
from service.streams.alarms import announcing
from service.streams.log.head import LogHead
from service.streams.log.ledger import Cause
from service.streams.log.records import Brief, Definition, State, state_head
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
    is_patch = old and old.definition.config != head.definition.config
    cause = "patch" if is_patch else _CAUSES.get(kind, "patch")
    ledger = announcing.after_change(stream_id, old, seq, head, filter, cause, time.time())
    head = head._replace(filter_base=0, ledger=ledger)
    if isinstance(state, bytes):
        return (kind, seq, state_head(head), state), head
    return _brief(head, state), head


def created_like(other: State, definition: Definition, blueprint: str) -> tuple[Draft, State]:
    """`recorded_state` for a brief creation, from the head of another of that blueprint and moment.

    Their ledgers differ only in their origins.
    """
    ledger = other.ledger and other.ledger._replace(origin=secrets.token_hex(8))
    head = State(definition, ledger=ledger)
    return _brief(head, blueprint), head


def _brief(head: State, blueprint: str) -> Draft:
    brief = Brief(blueprint, head.definition.epoch, head.definition.config["seed"], head.ledger)
    return CREATE, 0, brief.encoded(), b""
