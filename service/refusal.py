"""`Refusal`: the one error that the service answers with, on every transport."""

from http import HTTPStatus
from typing import Any

# Counters by code start at 0 for each of these. tests/service/test_metrics.py holds them complete.
READING_CODES = (
    *("id_conflict", "invalid_json", "invalid_observation", "late", "model_failed"),
    *("out_of_reach", "sampler_failed", "too_much_work"),
)
"""Why one observation of a batch may be left out."""

REQUEST_CODES = (
    *READING_CODES,
    *("batch_too_long", "forbidden", "internal_error", "invalid_request", "invalid_senml"),
    *("invalid_snapshot", "invalid_stream_id", "nothing_applied", "overloaded", "shutting_down"),
    *("storage_unavailable", "stream_damaged", "too_many_streams", "unsupported_media_type"),
)
"""Why what reaches a feed may be refused."""

CODES = (
    *REQUEST_CODES,
    *("analysis_failed", "body_timeout", "body_too_large", "demo_unavailable", "feed_not_found"),
    *("foreign_host", "foreign_origin", "invalid_adoption", "invalid_config", "invalid_gzip"),
    *("invalid_model", "invalid_options", "job_damaged", "job_not_done", "job_not_found"),
    *("job_outdated", "jobs_off", "limit_exceeded", "method_not_allowed", "method_not_applicable"),
    *("model_too_large", "no_readings", "not_found", "nothing_to_adopt", "partial_write"),
    *("starting", "stream_exists", "stream_not_found", "unauthorized", "unknown_template"),
    *("unsupported_encoding", "wrong_epoch", "wrong_stream", "observation_not_found"),
)
"""Every code of a refusal."""


class Refusal(Exception):
    """A request that changed nothing. `status` is HTTP's; 503 means that a retry may succeed."""

    def __init__(
        self, status: int, code: str, detail: str, *, pointer: str | None = None, **facts: Any
    ) -> None:
        super().__init__(detail)
        self.status = status
        self.code = code
        self.detail = detail
        self.pointer = pointer
        self.facts = facts

    def problem(self) -> dict[str, Any]:
        """The RFC 9457 document."""
        document = {
            "type": "about:blank",
            "title": HTTPStatus(self.status).phrase,
            "status": self.status,
            "code": self.code,
            "detail": self.detail,
        }
        if self.pointer is not None:
            document["errors"] = [{"pointer": self.pointer, "detail": self.detail}]
        return document | self.facts


def overloaded(what: str, limit: str) -> Refusal:
    detail = f"the server has too many {what} (limits.{limit}); try again shortly"
    return Refusal(503, "overloaded", detail)


def shutting_down() -> Refusal:
    return Refusal(503, "shutting_down", "the server is shutting down; try again")
