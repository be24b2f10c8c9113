"""A webhook: each alarm frame is the JSON body of one POST."""

from collections.abc import Callable, Sequence

import orjson

from service.outputs.receivers.http import Poster
from service.outputs.receivers.receiver import Receiver, Refused
from service.settings.outputs import HttpOutputConfig
from service.streams.log.ledger import AlarmFrame


class Webhook(Receiver):
    alarms_at_once = 1

    def __init__(self, name: str, config: HttpOutputConfig) -> None:
        self._poster = Poster(name, config, "Bearer")

    async def begin(self, key: str, wake: Callable[[], None]) -> list[str]:
        self._poster.open(key)
        return []

    async def send_alarms(self, frames: Sequence[AlarmFrame]) -> Refused:
        (frame,) = frames
        headers = {"Content-Type": "application/json", "Idempotency-Key": frame["id"]}
        rejection = await self._poster.post(orjson.dumps(frame), headers)
        return Refused(1, str(rejection)) if rejection else Refused()

    async def end(self) -> None:
        await self._poster.close()
