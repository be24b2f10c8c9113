"""A subscriber's place in a stream, kept across connections."""

import json
import ssl
import warnings
from typing import Any
from urllib.parse import urlencode

from websockets.exceptions import InvalidStatus, WebSocketException

from motes._calls import UNAVAILABLE, Backoff, Calls, refusal, stream_path
from motes._errors import GapWarning, MotesError
from motes._values import Json

BROKEN = (OSError, EOFError, WebSocketException)


class Following:
    def __init__(
        self, calls: Calls, stream: Json, after: int | None, tls: ssl.SSLContext | None
    ) -> None:
        self.deleted = False
        self._calls, self._tls = calls, tls
        self._id, self._epoch = stream["id"], stream["epoch"]
        self._seq = stream["seq"] if after is None else after
        self._backoff = Backoff(calls.retry_for)

    def connection(self) -> dict[str, Any]:
        """The arguments of websockets' `connect` that resume where the last connection ended."""
        query = urlencode({"after": self._seq, "epoch": self._epoch})
        url = f"ws{self._calls.url.removeprefix('http')}{stream_path(self._id, '/ws')}?{query}"
        arguments: dict[str, Any]
        arguments = {"uri": url, "additional_headers": self._calls.headers, "max_size": None}
        if self._tls and url.startswith("wss"):
            arguments["ssl"] = self._tls
        return arguments | {"proxy": None if self._calls.is_local else True, "close_timeout": 1}

    def read(self, message: str | bytes) -> Json | None:
        """The estimate in a frame, if it holds one."""
        frame: Json = json.loads(message)
        kind = frame.pop("type")
        if kind == "estimate":
            self._seq = frame["seq"]
            return frame
        if kind == "hello":
            self._backoff = Backoff(self._calls.retry_for)
            if frame["epoch"] != self._epoch:
                self._epoch, self._seq = frame["epoch"], 0
                self._warn("it was reset or filtered again, and its seq starts again")
        elif kind == "gap":
            self._seq = frame["to"]
            self._warn(f"estimates {frame['from']} to {frame['to']} are no longer in its history")
        elif kind == "deleted":
            self.deleted = True
        elif kind == "error" and frame.get("status") not in UNAVAILABLE:
            raise MotesError(frame)
        return None

    def pause(self, cause: Exception) -> float:
        """How long to wait before connecting again. Raises if that would not help."""
        if not isinstance(cause, InvalidStatus):
            return self._backoff.pause(self._calls.unreachable(cause))
        error = refusal(cause.response.status_code, bytes(cause.response.body))
        if error.status not in UNAVAILABLE:
            raise error from None
        return self._backoff.pause(error)

    def _warn(self, what: str) -> None:
        warnings.warn(f"stream '{self._id}': {what}", GapWarning, stacklevel=4)
