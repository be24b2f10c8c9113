"""The blocking client."""

import builtins
import time
from collections.abc import Generator, Mapping
from typing import Any, Literal, Self, Unpack, cast

import httpx
from websockets.sync.client import connect

from motes._base import Base
from motes._calls import Call, Part, Request, Result
from motes._following import BROKEN, AlarmFollowing, Following, StreamFollowing
from motes._values import Json


class Client(Base):
    """A motes server. Answers are the service's JSON, and refusals raise `MotesError`."""

    def _open(self, **options: Any) -> None:
        self._http = httpx.Client(**options)

    def create(self, stream: str | None = None, /, **config: Any) -> Json:
        """Create a stream from a config's keys, or return it if it exists with that config."""
        return self._run(self._calls.create(stream, config))

    def check(self, /, **config: Any) -> Json:
        """The resolved config, plan, channels and inputs that `create` would give."""
        return self._run(self._calls.check(config))

    def get(self, stream: str) -> Json:
        """A stream's config, plan and latest estimate."""
        return self._run(self._calls.get(stream))

    def list(
        self,
        prefix: str = "",
        *,
        labels: Mapping[str, str] | None = None,
        sort: Literal["id", "updated", "health"] = "id",
    ) -> builtins.list[Json]:
        """Every stream whose id starts with `prefix`, and that has all of `labels`."""
        return self._run(self._calls.streams(prefix, labels, sort))

    def patch(self, stream: str, /, **config: Any) -> Json:
        """Change keys of a stream's config; None gives one its default. Returns the stream.

        A key that changes the numbers filters the kept readings again, in a new epoch.
        """
        return self._run(self._calls.patch(stream, config))

    def retract(self, stream: str, seq: int) -> Json:
        """Have a stream go on as if the reading `seq` had never come. Returns the stream."""
        return self._run(self._calls.retract(stream, seq))

    def export(self, stream: str) -> bytes:
        """A stream's config and kept readings, as NDJSON."""
        return self._run(self._calls.export(stream))

    def import_stream(self, stream: str, export: bytes | str) -> Json:
        """Create a stream from what `export` returned, by filtering its readings."""
        return self._run(self._calls.import_stream(stream, export))

    def delete_all(self, prefix: str, *, dry_run: bool = False) -> int:
        """Delete every stream whose id starts with `prefix`, or only count them."""
        return self._run(self._calls.delete_all(prefix, dry_run))

    def delete(self, stream: str) -> None:
        """Delete a stream and its history."""
        self._run(self._calls.delete(stream))

    def reset(self, stream: str, *, keep_params: bool = False) -> Json:
        """Start a stream again, keeping what it has learned if `keep_params`."""
        return self._run(self._calls.reset(stream, keep_params))

    def send(
        self,
        stream: str,
        observations: Any,
        *,
        create: str | None = None,
        on_error: Literal["abort", "skip"] = "abort",
        estimates: Literal["all", "last", "none", "warned"] = "all",
    ) -> Json:
        """Send one observation for its estimate, or a list, array or data frame as one batch.

        Observations get ids, so a retry never counts twice. `create` names the model or
        template for a stream that is missing.
        """
        return self._run(
            self._calls.send(
                stream, observations, create=create, on_error=on_error, estimates=estimates
            )
        )

    def _send_plain(self, stream: str, observations: builtins.list[Json], **query: str) -> Json:
        """For `motes send`, whose observations need no converting."""
        return self._run(self._calls.send_plain(stream, observations, **query))

    def history(
        self, stream: str, *, after: int = 0, frame: bool | None = None, **part: Unpack[Part]
    ) -> Any:
        """The kept estimates: a data frame if pandas is installed, or with `frame=False` a list.

        `start` and `end` bound their times, `last` takes the latest so many, `points` thins them
        to so many with their extremes, and `order="desc"` gives the newest first.
        """
        return self._run(self._calls.history(stream, after, frame, part))

    def history_csv(self, stream: str, *, after: int = 0, **part: Unpack[Part]) -> str:
        """`history`, as the text of a CSV file."""
        return self._run(self._calls.history_csv(stream, after, part))

    def forecast(
        self, stream: str, steps: int = 1, *, dt: float | None = None, inputs: Any = None
    ) -> builtins.list[Json]:
        """The next `steps` states and readings, `dt` apart. The stream is unchanged."""
        return self._run(self._calls.forecast(stream, steps, dt, inputs))

    def start_job(self, kind: str, stream: str | None = None, **options: Any) -> Json:
        """Start a job on a stream, or on the `config` and `observations` among `options`."""
        return self._run(self._calls.start_job(kind, stream, options))

    def get_job(self, job: str | Json) -> Json:
        """A job's status and progress."""
        return self._run(self._calls.get_job(job))

    def wait_job(self, job: str | Json, *, timeout: float | None = None) -> Json:
        """A job's result. Raises `MotesError` if it fails, and `TimeoutError` past `timeout`."""
        return self._run(self._calls.wait_job(job, timeout))

    def list_jobs(self, stream: str | None = None) -> builtins.list[Json]:
        """The jobs on a stream, or all of them: newest first, without their results."""
        return self._run(self._calls.jobs(stream))

    def adopt(self, stream: str, job: str | Json) -> Json:
        """Have a stream go on with the fitted values or posterior draws of a job that is done."""
        return self._run(self._calls.adopt(stream, job))

    def cancel_job(self, job: str | Json) -> None:
        """Stop a job. One that has ended is removed, with its result."""
        self._run(self._calls.cancel_job(job))

    def outputs(self) -> builtins.list[Json]:
        """The status of each of the server's outputs."""
        return self._run(self._calls.outputs())

    def stream_metrics(self, prefix: str = "") -> str:
        """The states and alarms of the streams with this prefix, in Prometheus's text format."""
        return self._run(self._calls.stream_metrics(prefix))

    def alarms(self, prefix: str = "") -> builtins.list[Json]:
        """The alarms that are raised now, on the streams whose ids start with `prefix`."""
        return self._run(self._calls.alarms(prefix))

    def alarm_events(self, stream: str, *, after: int | str = 0) -> builtins.list[Json]:
        """A stream's kept alarm frames, oldest first. `after` is one's `id` or `number`."""
        return self._run(self._calls.alarm_events(stream, after))

    def follow_alarms(self, prefix: str = "") -> Generator[Json, None, None]:
        """Each alarm frame from now on, once, of the streams whose ids start with `prefix`.

        It resumes after a disconnect, as `subscribe` does.
        """
        latest = self._run(self._calls.latest_alarms(prefix))
        return self._follow(AlarmFollowing(self._calls, self._tls, prefix, latest))

    def subscribe(
        self, stream: str, *, after: int | None = None, alarms: bool = False
    ) -> Generator[Json, None, None]:
        """Each estimate from now on, or beyond seq `after`, once, until the stream is deleted.

        It resumes after a disconnect, and warns `GapWarning` of anything that it missed. With
        `alarms`, alarm frames come among the estimates; only they have a `type`.
        """
        return self._follow(
            StreamFollowing(self._calls, self._tls, self.get(stream), after, alarms)
        )

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _follow(self, following: Following) -> Generator[Json, None, None]:
        while True:
            try:
                with connect(**following.connection()) as socket:
                    while not following.deleted:
                        yield from self._run(following.read(socket.recv()))
                    return
            except BROKEN as error:
                time.sleep(following.pause(error))

    def _run(self, call: Call[Result]) -> Result:
        answer: object = None
        while True:
            try:
                step = call.send(answer)
            except StopIteration as end:
                return cast(Result, end.value)
            if not isinstance(step, Request):
                time.sleep(step)
                continue
            try:
                answer = self._http.request(
                    step.method, step.url, content=step.content, params=step.params
                )
            except httpx.TransportError as error:
                answer = error
