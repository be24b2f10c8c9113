"""A job as it is stored and shown. docs/jobs.md describes the format, which is kept for good."""

import secrets
import time
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime
from typing import Any, Literal, Self

import orjson

from service.storage.store import Damaged

FORMAT = 1

Status = Literal["queued", "running", "done", "failed", "cancelled"]

_UNSHOWN = ("scope", "nbytes", "revision")


def new_id() -> str:
    """Ids sort by the time of their making."""
    return f"{time.time_ns() // 1000:014x}{secrets.token_hex(5)}"


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


@dataclass(frozen=True, kw_only=True)
class Job:
    id: str
    kind: str
    status: Status = "queued"
    progress: float = 0.0
    stream: str | None = None
    epoch: str | None = None
    options: dict[str, Any]
    readings: dict[str, Any]
    warnings: list[dict[str, str]] = field(default_factory=list)
    created: str = field(default_factory=now)
    started: str | None = None
    finished: str | None = None
    attempts: int = 0
    adoptable: bool = False
    error: dict[str, Any] | None = None
    #: What a token's prefix must match: the stream's id, or the prefix of the token that sent it.
    scope: str
    #: The size of its task, and once it has ended, of its result.
    nbytes: int = 0
    #: The version that the job store holds; a change is conditional on it.
    revision: int = 0

    @property
    def active(self) -> bool:
        return self.status in ("queued", "running")

    def ended(self, status: Status, **changes: Any) -> Self:
        return replace(replace(self, status=status, finished=now(), nbytes=0), **changes)

    def failed(self, code: str, detail: str) -> Self:
        return self.ended("failed", error={"code": code, "detail": detail})

    def shown(self, result: bytes | None = None) -> dict[str, Any]:
        fields = {key: value for key, value in vars(self).items() if key not in _UNSHOWN}
        return fields | {"result": result and orjson.Fragment(result)}

    def encode(self) -> bytes:
        fields = asdict(self)
        del fields["revision"]
        return orjson.dumps({"format": FORMAT, **fields})

    @classmethod
    def decode(cls, data: bytes, revision: int) -> Self:
        try:
            fields = orjson.loads(data)
            if (version := fields.pop("format")) > FORMAT:
                raise Damaged(f"it has format {version}, from a newer release of motes")
            return cls(**fields, revision=revision)
        except (ValueError, KeyError, TypeError, AttributeError):
            raise Damaged("its record is unreadable") from None
