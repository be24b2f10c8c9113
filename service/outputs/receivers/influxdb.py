"""The write URL of InfluxDB 1, 2 or 3, or of whatever else takes line protocol."""

import re
from collections.abc import Callable, Sequence
from functools import partial

from service.outputs.receivers.http import Poster
from service.outputs.receivers.line_protocol import lines_of
from service.outputs.receivers.receiver import Receiver, Refused, Row
from service.settings.outputs import InfluxOutputConfig
from service.streams.compute import in_thread

_HEADERS = {"Content-Type": "text/plain; charset=utf-8"}
_INLINE_ROWS = 50


class InfluxDb(Receiver):
    estimates_at_once = 5000
    linger = 0.25

    def __init__(self, name: str, config: InfluxOutputConfig) -> None:
        self._measurement = config.measurement
        self._poster = poster = Poster(name, config, "Token")
        # Versions 1 and 2 take nanoseconds unless told otherwise, and spell them differently.
        if poster.url.path.endswith("/write_lp"):
            poster.url = poster.url.copy_set_param("precision", "nanosecond")
        elif "precision" in poster.url.params:
            poster.url = poster.url.copy_remove_param("precision")

    async def begin(self, key: str, wake: Callable[[], None]) -> list[str]:
        self._poster.open(key)
        return []

    async def send_estimates(self, rows: Sequence[Row]) -> Refused:
        encode = partial(lines_of, self._measurement, rows)
        return await self._write(encode() if len(rows) <= _INLINE_ROWS else await in_thread(encode))

    async def _write(self, lines: list[bytes]) -> Refused:
        """A batch that is refused is halved, until the lines at fault stand alone."""
        rejection = await self._poster.post(b"\n".join(lines) + b"\n", _HEADERS)
        if rejection is None:
            return Refused()
        if len(lines) == 1:
            return Refused(1, str(rejection))
        # Versions 1 and 2 may say that they kept the rest.
        if counted := re.search(r"partial write.* dropped=([1-9]\d{0,8})\"", rejection.text):
            return Refused(min(int(counted[1]), len(lines)), str(rejection))
        first = await self._write(lines[: len(lines) // 2])
        second = await self._write(lines[len(lines) // 2 :])
        return Refused(first.items + second.items, second.reason or first.reason)

    async def end(self) -> None:
        await self._poster.close()
