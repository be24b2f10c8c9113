"""Each call's requests and retries, with no I/O: both clients run the same generators."""

import json
import operator
import os
import random
import secrets
import time
from collections.abc import Callable, Generator, Mapping
from importlib.util import find_spec
from typing import Any, Literal, NamedTuple, TypedDict, TypeVar
from urllib.parse import quote

import httpx
import orjson

from motes._errors import MotesError, failure
from motes._values import Json, frame_of, identified, is_batch, listed, plain

Result = TypeVar("Result")


class Part(TypedDict, total=False):
    """Which of a history's rows are wanted. `start` and `end` are times, both included."""

    start: Any
    end: Any
    order: Literal["asc", "desc"]
    last: int | None
    points: int | None


class Request(NamedTuple):
    method: str
    url: str
    content: bytes | None
    params: Json


Call = Generator[Request | float, Any, Result]
"""Yields a request, and is sent its response or its transport error; or yields seconds to sleep."""

_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout)
UNAVAILABLE = (429, 502, 503, 504)
_EVENTS_A_PAGE = 10_000


class Backoff:
    """Growing pauses, until `seconds` after the first failure."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._deadline: float | None = None
        self._pause = 0.05

    def pause(self, error: MotesError, at_least: float = 0) -> float:
        """How long to wait before the next try. Raises `error` if there is to be none."""
        now = time.monotonic()
        if self._deadline is None:
            self._deadline = now + self._seconds
        if now >= self._deadline:
            raise error
        self._pause = min(2 * self._pause, 2)
        return min(max(at_least, self._pause * random.uniform(0.5, 1)), self._deadline - now)


class Calls:
    def __init__(self, url: str | None, token: str | None, retry_for: float) -> None:
        url = url or os.environ.get("MOTES_URL") or "http://127.0.0.1:8000"
        self.url = (url if "://" in url else f"http://{url}").rstrip("/")
        try:
            parsed = httpx.URL(self.url)
        except httpx.InvalidURL as error:
            raise ValueError(f"the server's URL is not valid: {error}") from None
        if parsed.scheme not in ("http", "https") or not parsed.host:
            raise ValueError("the server's URL must look like http://HOST:PORT or https://HOST")
        self.is_local = parsed.host in ("localhost", "127.0.0.1", "::1")
        token = (token or os.environ.get("MOTES_TOKEN", "")).strip()
        if not (token.isascii() and token.isprintable()):
            raise ValueError("a token must be printable ASCII")
        self.headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.retry_for = retry_for

    def unreachable(self, cause: Exception) -> MotesError:
        reason = str(cause) or type(cause).__name__
        return failure("unreachable", f"no answer from the server at {self.url} ({reason})")

    def request(
        self,
        method: str,
        path: str,
        body: Any = None,
        may_repeat: Callable[[], Call[bool]] | bool = True,
        raw: bool = False,
        **query: Any,
    ) -> Call[Any]:
        """`may_repeat` says whether the request is safe to send again after it may have worked.

        A `body` of bytes is sent as it is, and with `raw` the answer is returned so.
        """
        is_ready = body is None or isinstance(body, bytes)
        content = body if is_ready else json.dumps(body, allow_nan=False).encode()
        params = {key: value for key, value in query.items() if value is not None}
        backoff, in_doubt = Backoff(self.retry_for), False
        while True:
            answer = yield Request(method, self.url + path, content, params)
            wait = ""
            if isinstance(answer, Exception):
                error, doubt = self.unreachable(answer), not isinstance(answer, _NEVER_SENT)
            elif answer.is_success:
                return answer.content if raw else _decoded(answer)
            elif answer.status_code == 404 and method == "DELETE" and in_doubt and not raw:
                return None
            else:
                error = refusal(answer.status_code, answer.content)
                wait = answer.headers.get("Retry-After", "")
                if answer.status_code not in UNAVAILABLE:
                    raise error
                doubt = error.code not in ("overloaded", "shutting_down")
            if doubt and not in_doubt:
                in_doubt = True
                if not (may_repeat if isinstance(may_repeat, bool) else (yield from may_repeat())):
                    detail = f"{error}; the call may have taken effect, and is not safe to repeat"
                    raise failure("outcome_unknown", detail)
            yield backoff.pause(error, int(wait) if wait.isdecimal() else 0)

    def create(self, stream: str | None, config: Json) -> Call[Json]:
        stream = secrets.token_hex(8) if stream is None else stream
        return self.request("PUT", stream_path(stream), plain(config))

    def check(self, config: Json) -> Call[Json]:
        return self.request("POST", "/v1/models/check", plain(config))

    def get(self, stream: str) -> Call[Json]:
        return self.request("GET", stream_path(stream))

    def delete(self, stream: str) -> Call[None]:
        return self.request("DELETE", stream_path(stream))

    def reset(self, stream: str, keep_params: bool) -> Call[Json]:
        keep = "params" if keep_params else None
        return self.request("POST", stream_path(stream, "/reset"), may_repeat=False, keep=keep)

    def patch(self, stream: str, config: Json) -> Call[Json]:
        return self.request("PATCH", stream_path(stream), plain(config))

    def retract(self, stream: str, seq: int) -> Call[Json]:
        path = stream_path(stream, f"/observations/{operator.index(seq)}")
        # Raw, because here a 404 never means that an earlier try worked.
        return dict(json.loads((yield from self.request("DELETE", path, raw=True))))

    def delete_all(self, prefix: str, dry_run: bool) -> Call[int]:
        answer = yield from self.request("DELETE", "/v1/streams", prefix=prefix, dry_run=dry_run)
        return int(answer["deleted"])

    def export(self, stream: str) -> Call[bytes]:
        return self.request("GET", stream_path(stream, "/export"), raw=True)

    def import_stream(self, stream: str, export: bytes | str) -> Call[Json]:
        body = export.encode() if isinstance(export, str) else bytes(memoryview(export))
        return self.request("POST", stream_path(stream, "/import"), body, may_repeat=False)

    def streams(self, prefix: str, labels: Mapping[str, str] | None, sort: str) -> Call[list[Json]]:
        label = [f"{key}:{value}" for key, value in (labels or {}).items()]
        query = {"prefix": prefix, "label": label, "sort": sort, "limit": 1000}
        found = yield from self._pages("/v1/streams", "streams", None, **query)
        # A stream whose place changed between two pages may be on both.
        return list({stream["id"]: stream for stream in found}.values())

    def send(self, stream: str, observations: Any, **query: Any) -> Call[Json]:
        batch = is_batch(observations)
        body = identified(listed(observations) if batch else [plain(observations)])
        if not batch:
            return self._post(stream, body[0], 1, create=query["create"])
        return self._post(stream, body, len(body), **query)

    def send_plain(self, stream: str, observations: list[Json], **query: Any) -> Call[Json]:
        """`send`, for observations that have ids, and only JSON's values with finite numbers."""
        try:
            body: Any = orjson.dumps(observations)
        except orjson.JSONEncodeError:  # a whole number of over 64 bits
            body = observations
        return self._post(stream, body, len(observations), **query)

    def _post(self, stream: str, body: Any, count: int, **query: Any) -> Call[Json]:
        def ids_are_remembered() -> Call[bool]:
            if count == 1:
                return True
            try:
                return bool(count <= (yield from self.get(stream))["config"]["history"])
            except MotesError as error:
                if error.code != "stream_not_found":
                    raise
                return True

        path = stream_path(stream, "/observations")
        return self.request("POST", path, body, ids_are_remembered, **query)

    def history(self, stream: str, after: int, frame: bool | None, part: Part) -> Call[Any]:
        path = stream_path(stream, "/estimates")
        estimates = yield from self._pages(path, "estimates", after, limit=10_000, **_query(part))
        if frame is None:
            frame = find_spec("pandas") is not None
        return frame_of(estimates) if frame else estimates

    def history_csv(self, stream: str, after: int, part: Part) -> Call[str]:
        path, query = stream_path(stream, "/estimates"), _query(part)
        table = yield from self.request("GET", path, raw=True, format="csv", after=after, **query)
        return str(table.decode())

    def alarms(self, prefix: str) -> Call[list[Json]]:
        return list((yield from self.request("GET", "/v1/alarms", prefix=prefix))["alarms"])

    def latest_alarms(self, prefix: str) -> Call[dict[str, str]]:
        answer = yield from self.request("GET", "/v1/alarms", prefix=prefix, latest=True)
        return dict(answer["latest"])

    def alarm_events(self, stream: str, after: int | str) -> Call[list[Json]]:
        path, events = stream_path(stream, "/alarms"), list[Json]()
        while True:
            page = yield from self.request("GET", path, after=after, limit=_EVENTS_A_PAGE)
            events += page["events"]
            if len(page["events"]) < _EVENTS_A_PAGE:
                return events
            after = events[-1]["id"]

    def outputs(self) -> Call[list[Json]]:
        return list((yield from self.request("GET", "/v1/outputs"))["outputs"])

    def stream_metrics(self, prefix: str) -> Call[str]:
        text = yield from self.request("GET", "/metrics/streams", raw=True, prefix=prefix)
        return str(text.decode())

    def forecast(self, stream: str, steps: int, dt: float | None, inputs: Any) -> Call[list[Json]]:
        given = {"steps": steps, "dt": dt, "inputs": inputs}
        body = plain({key: value for key, value in given.items() if value is not None})
        answer = yield from self.request("POST", stream_path(stream, "/forecast"), body)
        return list(answer["forecast"])

    def start_job(self, kind: str, stream: str | None, options: Json) -> Call[Json]:
        if "observations" in options:
            options["observations"] = listed(options["observations"])
        path = "/v1/jobs" if stream is None else stream_path(stream, "/jobs")
        return self.request("POST", path, {"kind": kind, **plain(options)}, may_repeat=False)

    def get_job(self, job: str | Json) -> Call[Json]:
        return self.request("GET", _job_path(job))

    def jobs(self, stream: str | None) -> Call[list[Json]]:
        path = "/v1/jobs" if stream is None else stream_path(stream, "/jobs")
        return self._pages(path, "jobs", None, limit=1000)

    def adopt(self, stream: str, job: str | Json) -> Call[Json]:
        return self.request("POST", stream_path(stream, "/adopt"), {"job": _job_id(job)})

    def cancel_job(self, job: str | Json) -> Call[Any]:
        return self.request("DELETE", _job_path(job))

    def wait_job(self, job: str | Json, timeout: float | None) -> Call[Json]:
        started = time.monotonic()
        while (found := (yield from self.get_job(job)))["status"] in ("queued", "running"):
            waited = time.monotonic() - started
            if timeout is not None and waited >= timeout:
                raise TimeoutError(f"job {found['id']} is still {found['status']}")
            yield min(0.05 + waited / 10, 1)
        if found["status"] != "done":
            cause = found.get("error") or {}
            reason = cause.get("detail") if isinstance(cause, dict) else cause
            detail = f"job {found['id']} ended as {found['status']}" + f": {reason}" * bool(reason)
            raise MotesError({"code": f"job_{found['status']}", "detail": detail, "job": found})
        return dict(found["result"])

    def _pages(self, path: str, key: str, after: Any, **query: Any) -> Call[list[Json]]:
        items: list[Json] = []
        while True:
            page = yield from self.request("GET", path, after=after, **query)
            items += page[key]
            if (after := page["next"]) is None:
                return items


def _query(part: Part) -> Json:
    for name in part.keys() - Part.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {name!r}")
    return {{"start": "from", "end": "to"}.get(key, key): plain(each) for key, each in part.items()}


def stream_path(stream: str, rest: str = "") -> str:
    return f"/v1/streams/{_segment(stream)}{rest}"


def _job_path(job: str | Json) -> str:
    return f"/v1/jobs/{_segment(_job_id(job))}"


def _job_id(job: str | Json) -> str:
    if isinstance(job, str):
        return job
    if "id" not in job:
        raise ValueError("expected a job, as `start_job` returns, or its id; not its result")
    return str(job["id"])


def _segment(name: str) -> str:
    if not name.strip(".") or "/" in name:  # these would address another route
        raise ValueError(f"{name!r} is not an id: use letters, digits and . _ : -")
    return quote(name, safe=":")


def _decoded(response: httpx.Response) -> Any:
    try:
        return orjson.loads(response.content) if response.content else None
    except ValueError:
        raise failure("bad_response", f"{response.url} did not answer with JSON") from None


def refusal(status: int, body: bytes) -> MotesError:
    """The server's problem document, or one made for what a proxy or another program answered."""
    try:
        problem = json.loads(body)
        return MotesError({"status": status} | problem)
    except (ValueError, TypeError, KeyError):
        detail = f"the answer was HTTP {status}, and not from a motes server"
        return MotesError({"code": "bad_response", "status": status, "detail": detail})
