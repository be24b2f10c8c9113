"""The topics that MQTT outputs publish on, and how a feed knows their messages again.

A topic alone does not tell: `sensors/{stream}` may lie among real sensors' topics. So a message is
an output's own if it has the shape of one too. An output notes its topic in the store before it
publishes, which covers other nodes' outputs and those of earlier configs.
"""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache

from service.settings.outputs import STREAM
from service.storage.notes import read_note, write_note
from service.storage.store import Store
from service.streams.registry import STREAM_ID

#: The level of a discovery topic that names who announces the entity.
DISCOVERY_NODE = "motes"

_NOTE = "output-topic"
_DISCOVERY = re.compile(rf".+/(binary_)?sensor/{DISCOVERY_NODE}/motes_\w+/config", re.S)
_OPENING = re.compile(rb'\{("type":"alarm",)?"stream":"(%b)","(?:seq|name)":' % STREAM_ID.encode())
_WORDS = (b"", b"online", b"offline", b"raised", b"cleared")
_ALARMS = "/alarms"


class Topics:
    """Those of an output whose `topic` is `template`. No id or name holds a / + or #."""

    def __init__(self, template: str) -> None:
        self.template = template

    def estimates(self, stream: str) -> str:
        return self.template.replace(STREAM, stream)

    def alarms(self, stream: str) -> str:
        return self.estimates(stream) + _ALARMS

    def alarm(self, stream: str, name: str) -> str:
        return f"{self.alarms(stream)}/{name}"

    def availability(self, stream: str) -> str:
        return f"{self.estimates(stream)}/availability"

    def status(self, output: str) -> str:
        """The availability of the output itself. No stream's id starts with `_`."""
        return self.availability(f"_{output}")


async def note_topics(store: Store, topics: Topics) -> None:
    if not await is_noted(store, topics.template):
        await write_note(store, _NOTE, topics.template, True)


async def is_noted(store: Store, template: str) -> bool:
    return bool(await read_note(store, _NOTE, template))


class OwnMessages:
    """`templates` are this node's outputs'. `look_up` says whether the store has noted another."""

    def __init__(self, templates: Iterable[str], look_up: Callable[[str], bool]) -> None:
        self._templates = set(templates)
        self._look_up = lru_cache(maxsize=4096)(look_up)
        starts = (re.escape(each).replace(re.escape(STREAM), "[^/]+") for each in self._templates)
        ends = f"(/availability|{_ALARMS}/[^/]+)?"
        self._of_words = re.compile("|".join(start + ends for start in starts) or "(?!)")

    def include(self, topic: str, payload: bytes) -> bool:
        if opening := _OPENING.match(payload):
            stream, topic = opening[2].decode(), topic.removesuffix(_ALARMS if opening[1] else "")
            places = (found.start() for found in re.finditer(f"(?={re.escape(stream)})", topic))
            templates = [f"{topic[:at]}{STREAM}{topic[at + len(stream) :]}" for at in places]
            return not self._templates.isdisjoint(templates) or any(map(self._look_up, templates))
        # No feed takes these words for readings. Knowing them only keeps them out of the faults.
        if payload in _WORDS and self._of_words.fullmatch(topic):
            return True
        return topic.endswith("/config") and bool(_DISCOVERY.fullmatch(topic))
