"""The asyncio client."""

import asyncio
import builtins
from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing
from typing import Any, Literal, Self, Unpack, cast

import httpx
from websockets.asyncio.client import connect

from motes._base import Base
from motes._calls import Call, Part, Request, Result
from motes._following import BROKEN, AlarmFollowing, Following, StreamFollowing
from motes._values import Json


class AsyncClient(Base):
    """`Client`, with each call awaited."""

    def _open(self, **options: Any) -> None:
        self._http = httpx.AsyncClient(**options)

    async def create(self, stream: str | None = None, /, **config: Any) -> Json:
        """See `Client.create`."""
        return await self._run(self._calls.create(stream, config))

    async def check(self, /, **config: Any) -> Json:
        """See `Client.check`."""
        return await self._run(self._calls.check(config))

    async def get(self, stream: str) -> Json:
        """See `Client.get`."""
        return await self._run(self._calls.get(stream))

    async def list(
        self,
        prefix: str = "",
        *,
        labels: Mapping[str, str] | None = None,
        sort: Literal["id", "updated", "health"] = "id",
    ) -> builtins.list[Json]:
        """See `Client.list`."""
        return await self._run(self._calls.streams(prefix, labels, sort))

    async def patch(self, stream: str, /, **config: Any) -> Json:
        """See `Client.patch`."""
        return await self._run(self._calls.patch(stream, config))

    async def retract(self, stream: str, seq: int) -> Json:
        """See `Client.retract`."""
        return await self._run(self._calls.retract(stream, seq))

    async def export(self, stream: str) -> bytes:
        """See `Client.export`."""
        return await self._run(self._calls.export(stream))

    async def import_stream(self, stream: str, export: bytes | str) -> Json:
        """See `Client.import_stream`."""
        return await self._run(self._calls.import_stream(stream, export))

    async def delete_all(self, prefix: str, *, dry_run: bool = False) -> int:
        """See `Client.delete_all`."""
        return await self._run(self._calls.delete_all(prefix, dry_run))

    async def delete(self, stream: str) -> None:
        """See `Client.delete`."""
        await self._run(self._calls.delete(stream))

    async def reset(self, stream: str, *, keep_params: bool = False) -> Json:
        """See `Client.reset`."""
        return await self._run(self._calls.reset(stream, keep_params))

    async def send(
        self,
        stream: str,
        observations: Any,
        *,
        create: str | None = None,
        on_error: Literal["abort", "skip"] = "abort",
        estimates: Literal["all", "last", "none", "warned"] = "all",
    ) -> Json:
        """See `Client.send`."""
        return await self._run(
            self._calls.send(
                stream, observations, create=create, on_error=on_error, estimates=estimates
            )
        )

    async def history(
        self, stream: str, *, after: int = 0, frame: bool | None = None, **part: Unpack[Part]
    ) -> Any:
        """See `Client.history`."""
        return await self._run(self._calls.history(stream, after, frame, part))

    async def history_csv(self, stream: str, *, after: int = 0, **part: Unpack[Part]) -> str:
        """See `Client.history_csv`."""
        return await self._run(self._calls.history_csv(stream, after, part))

    async def forecast(
        self, stream: str, steps: int = 1, *, dt: float | None = None, inputs: Any = None
    ) -> builtins.list[Json]:
        """See `Client.forecast`."""
        return await self._run(self._calls.forecast(stream, steps, dt, inputs))

    async def start_job(self, kind: str, stream: str | None = None, **options: Any) -> Json:
        """See `Client.start_job`."""
        return await self._run(self._calls.start_job(kind, stream, options))

    async def get_job(self, job: str | Json) -> Json:
        """See `Client.get_job`."""
        return await self._run(self._calls.get_job(job))

    async def wait_job(self, job: str | Json, *, timeout: float | None = None) -> Json:
        """See `Client.wait_job`."""
        return await self._run(self._calls.wait_job(job, timeout))

    async def list_jobs(self, stream: str | None = None) -> builtins.list[Json]:
        """See `Client.list_jobs`."""
        return await self._run(self._calls.jobs(stream))

    async def adopt(self, stream: str, job: str | Json) -> Json:
        """See `Client.adopt`."""
        return await self._run(self._calls.adopt(stream, job))

    async def cancel_job(self, job: str | Json) -> None:
        """See `Client.cancel_job`."""
        await self._run(self._calls.cancel_job(job))

    async def outputs(self) -> builtins.list[Json]:
        """See `Client.outputs`."""
        return await self._run(self._calls.outputs())

    async def stream_metrics(self, prefix: str = "") -> str:
        """See `Client.stream_metrics`."""
        return await self._run(self._calls.stream_metrics(prefix))

    async def alarms(self, prefix: str = "") -> builtins.list[Json]:
        """See `Client.alarms`."""
        return await self._run(self._calls.alarms(prefix))

    async def alarm_events(self, stream: str, *, after: int | str = 0) -> builtins.list[Json]:
        """See `Client.alarm_events`."""
        return await self._run(self._calls.alarm_events(stream, after))

    async def follow_alarms(self, prefix: str = "") -> AsyncGenerator[Json, None]:
        """See `Client.follow_alarms`. Here "now" is when the iteration starts."""
        latest = await self._run(self._calls.latest_alarms(prefix))
        following = AlarmFollowing(self._calls, self._tls, prefix, latest)
        async with aclosing(self._follow(following)) as frames:
            async for frame in frames:
                yield frame

    async def subscribe(
        self, stream: str, *, after: int | None = None, alarms: bool = False
    ) -> AsyncGenerator[Json, None]:
        """See `Client.subscribe`. Here "now" is when the iteration starts."""
        following = StreamFollowing(self._calls, self._tls, await self.get(stream), after, alarms)
        async with aclosing(self._follow(following)) as frames:
            async for frame in frames:
                yield frame

    async def _follow(self, following: Following) -> AsyncGenerator[Json, None]:
        while True:
            try:
                async with connect(**following.connection()) as socket:
                    while not following.deleted:
                        for frame in await self._run(following.read(await socket.recv())):
                            yield frame
                    return
            except BROKEN as error:
                await asyncio.sleep(following.pause(error))

    async def close(self) -> None:
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _run(self, call: Call[Result]) -> Result:
        answer: object = None
        while True:
            try:
                step = call.send(answer)
            except StopIteration as end:
                return cast(Result, end.value)
            if not isinstance(step, Request):
                await asyncio.sleep(step)
                continue
            try:
                answer = await self._http.request(
                    step.method, step.url, content=step.content, params=step.params
                )
            except httpx.TransportError as error:
                answer = error
