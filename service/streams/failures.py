"""What a caller is told when a stream is missing, or its store or the server itself fails."""

import logging
import time

from service import metrics
from service.refusal import Refusal
from service.storage.store import Conflict, Damaged, StoreUnavailable
from service.streams.compute import refusal_of
from smc_core.errors import FilterError

log = logging.getLogger("motes")

_QUIET_SECONDS = 10
_quiet_until: dict[str, float] = {}


def not_found(stream_id: str) -> Refusal:
    detail = (
        f"there is no stream '{stream_id}'; create it with PUT /v1/streams/{stream_id},"
        " or post an observation with ?create=sensor"
    )
    return Refusal(404, "stream_not_found", detail)


def exists_otherwise(stream_id: str, keys: list[str]) -> Refusal:
    """The stream's config differs from the one asked for in these keys."""
    detail = (
        f"stream '{stream_id}' exists with another setting of {', '.join(keys)}; change it with"
        " PATCH or `motes patch`, delete the stream, or use another id"
    )
    return Refusal(409, "stream_exists", detail)


def contended(stream_id: str) -> Refusal:
    return Refusal(503, "overloaded", f"other nodes keep writing to '{stream_id}'; try again")


def explain(error: Exception, stream_id: str = "") -> Refusal:
    if isinstance(error, Refusal):
        return error
    if isinstance(error, FilterError):
        return refusal_of(error)
    if isinstance(error, Conflict):
        return contended(stream_id)
    if isinstance(error, StoreUnavailable):
        return _logged(503, "storage_unavailable", f"the store failed ({error}); try again")
    if isinstance(error, Damaged):
        detail = f"stream '{stream_id}' cannot be read: {error}. Restore a backup, or delete it"
        return _logged(500, "stream_damaged", detail)
    log.error("unexpected failure", exc_info=error)
    return Refusal(500, "internal_error", "the server failed; its log has the cause")


def _logged(status: int, code: str, detail: str) -> Refusal:
    metrics.STORE_ERRORS.inc()
    # A full disk fails every request; logging each one would flood the log.
    if (now := time.monotonic()) >= _quiet_until.get(code, 0):
        _quiet_until[code] = now + _QUIET_SECONDS
        log.error("%s", detail)
    return Refusal(status, code, detail)
