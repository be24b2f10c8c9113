"""`Refusal`: the one error that the service answers with, on every transport."""

from http import HTTPStatus
from typing import Any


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
