"""A subscriber's place in a stream, or among many streams' alarms, kept across connections."""

import json
import ssl
import warnings
from abc import ABC, abstractmethod
from typing import Any
from urllib.parse import urlencode

from websockets.exceptions import InvalidStatus, WebSocketException

from motes._calls import UNAVAILABLE, Backoff, Call, Calls, refusal, stream_path
from motes._errors import GapWarning, MotesError
from motes._values import Json

BROKEN = (OSError, EOFError, WebSocketException)


class Following(ABC):
    def __init__(self, calls: Calls, tls: ssl.SSLContext | None) -> None:
        self.deleted = False
        self._calls, self._tls = calls, tls
        self._backoff = Backoff(calls.retry_for)
        #: By stream, the id of the last alarm event that was seen.
        self._last_alarms: dict[str, str] = {}

    @abstractmethod
    def _path(self) -> str:
        """With the query that resumes where the last connection ended."""

    @abstractmethod
    def _take(self, kind: str, frame: Json) -> Call[list[Json]]:
        """What a frame gives to the caller."""

    def connection(self) -> dict[str, Any]:
        """The arguments of websockets' `connect`."""
        url = f"ws{self._calls.url.removeprefix('http')}{self._path()}"
        arguments: dict[str, Any]
        arguments = {"uri": url, "additional_headers": self._calls.headers, "max_size": None}
        if self._tls and url.startswith("wss"):
            arguments["ssl"] = self._tls
        return arguments | {"proxy": None if self._calls.is_local else True, "close_timeout": 1}

    def read(self, message: str | bytes) -> Call[list[Json]]:
        frame: Json = json.loads(message)
        if (kind := frame.pop("type")) == "hello":
            self._backoff = Backoff(self._calls.retry_for)
        elif kind == "error" and frame.get("status") not in UNAVAILABLE:
            raise MotesError(frame)
        return self._take(kind, frame)

    def pause(self, cause: Exception) -> float:
        """How long to wait before connecting again. Raises if that would not help."""
        if not isinstance(cause, InvalidStatus):
            return self._backoff.pause(self._calls.unreachable(cause))
        error = refusal(cause.response.status_code, bytes(cause.response.body))
        if error.status not in UNAVAILABLE:
            raise error from None
        return self._backoff.pause(error)

    def _unseen(self, events: list[Json]) -> list[Json]:
        """Those of some alarm events that follow the last one seen, which they then become."""
        unseen = []
        for event in events:
            stream, number = event["stream"], event["number"]
            origin, _, last = self._last_alarms.get(stream, "").rpartition("-")
            seen = int(last) if event["id"] == f"{origin}-{number}" else 0
            if number > seen + 1:
                _warn(stream, f"alarm events {seen + 1} to {number - 1} are no longer kept")
            if number > seen:
                self._last_alarms[stream] = event["id"]
                unseen.append({"type": "alarm"} | event)
        return unseen


class StreamFollowing(Following):
    def __init__(
        self,
        calls: Calls,
        tls: ssl.SSLContext | None,
        stream: Json,
        after: int | None,
        alarms: bool,
    ) -> None:
        super().__init__(calls, tls)
        self._id, self._epoch, self._wants_alarms = stream["id"], stream["epoch"], alarms
        self._seq = stream["seq"] if after is None else after
        if after is None:
            self._last_alarms[self._id] = stream.get("last_alarm", "0")

    def _path(self) -> str:
        query = {"after": self._seq, "epoch": self._epoch}
        if self._wants_alarms and self._id in self._last_alarms:
            query["last_alarm"] = self._last_alarms[self._id]
        return f"{stream_path(self._id, '/ws')}?{urlencode(query)}"

    def _take(self, kind: str, frame: Json) -> Call[list[Json]]:
        yield from ()
        if kind == "estimate":
            self._seq = frame["seq"]
            return [frame]
        if kind == "alarm" and self._wants_alarms:
            return self._unseen([frame])
        if kind == "hello":
            self._last_alarms.setdefault(self._id, frame.get("last_alarm", "0"))
            if frame["epoch"] != self._epoch:
                self._epoch, self._seq = frame["epoch"], 0
                _warn(self._id, "it was reset or filtered again, and its seq starts again")
        elif kind == "gap":
            self._seq = frame["to"]
            missed = f"estimates {frame['from']} to {frame['to']}"
            _warn(self._id, f"{missed} are no longer in its history")
        elif kind == "deleted":
            self.deleted = True
        return []


class AlarmFollowing(Following):
    """A socket on a prefix cannot resume, so what it missed is asked for once it is open."""

    def __init__(
        self, calls: Calls, tls: ssl.SSLContext | None, prefix: str, latest: dict[str, str]
    ) -> None:
        super().__init__(calls, tls)
        self._prefix, self._last_alarms = prefix, latest

    def _path(self) -> str:
        return f"/v1/ws?{urlencode({'prefix': self._prefix, 'only': 'alarms'})}"

    def _take(self, kind: str, frame: Json) -> Call[list[Json]]:
        if kind != "hello":
            return self._unseen([frame]) if kind == "alarm" else []
        missed: list[Json] = []
        for stream, last in (yield from self._calls.latest_alarms(self._prefix)).items():
            if last != (seen := self._last_alarms.get(stream, "0")):
                try:
                    missed += self._unseen((yield from self._calls.alarm_events(stream, seen)))
                except MotesError as error:
                    if error.code != "stream_not_found":
                        raise
        return missed


def _warn(stream: str, what: str) -> None:
    warnings.warn(f"stream '{stream}': {what}", GapWarning, stacklevel=5)
