"""From the config that a client sends to a new filter, within the server's limits."""

import asyncio
import hashlib
import secrets
from collections.abc import Container
from contextlib import suppress
from dataclasses import replace
from typing import Any

import orjson

from service.refusal import Refusal
from service.settings.server import Limits, Settings
from service.streams import sizes
from service.streams.compute import in_thread, refusal_of
from service.streams.log.records import Definition
from smc_core import Filter, descriptions
from smc_core.amending import planned
from smc_core.config import DEFAULT_MODEL, Config, resolve
from smc_core.errors import FilterError
from smc_core.language.catalogue import built_in_models, is_release_of
from smc_core.merging import MOST_CHECKPOINTS

#: The built-in models that work at any cadence, and so go by the time of arrival.
_FOR_SENSORS = ("sensor", "counter", "direction", "position")
_LIMITED = {"particles": "particles", "history": "history", "max_transitions": "transitions"}
_MOST_ADMITTED = 10_000
_IF_OVER = "the stream can still be read and exported. PATCH it to fewer particles, or raise that"

#: What a feed's new streams get, and those that `?create=` makes on the model `sensor`.
DEFAULT_ALARMS = {"unusual": {"when": "unusual"}, "silent": {"when": "silent"}}


def template(settings: Settings, name: str, arrival: bool) -> dict[str, Any]:
    """The config that `?create=NAME` stands for."""
    if name in settings.templates:
        config = settings.templates[name]
    elif name in built_in_models():
        config = {"model": name}
    else:
        known = ", ".join(sorted({*settings.templates, *built_in_models()}))
        detail = f"there is no template or built-in model {name!r}; choose one of: {known}"
        raise Refusal(422, "unknown_template", detail)
    model = None if "source" in config else config.get("model", DEFAULT_MODEL)
    if model == "sensor":
        config = {"alarms": DEFAULT_ALARMS} | config
    return {"clock": "arrival"} | config if arrival or model in _FOR_SENSORS else config


async def build(request: Any, limits: Limits) -> tuple[Definition, Filter]:
    """A filter at seq 0, and the definition of a stream that runs it."""
    try:
        return await in_thread(
            lambda: _build(resolved(request, limits), digest_of(request), limits)
        )
    except FilterError as error:
        raise refusal_of(error) from None


async def build_resolved(config: dict[str, Any], limits: Limits) -> tuple[Definition, Filter]:
    """`build`, for a config from `resolved`."""
    return await in_thread(lambda: _build(config, "", limits))


class Admission:
    """Streams that differ only in their seed are checked, and so compiled, once for them all."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        #: By digest: a lock for the check, or None once that has passed.
        self._checks: dict[str, asyncio.Lock | None] = {}

    async def check(self, definition: Definition) -> None:
        """Refuse to load a stored stream's filter if it is past the limit on memory."""
        config, plan, limits = definition.config, definition.plan, self._limits
        if len(self._checks) >= _MOST_ADMITTED:
            self._checks.clear()
        key = digest_of([config | {"seed": 0}, plan])
        if (lock := self._checks.setdefault(key, asyncio.Lock())) is None:
            return
        async with lock:
            if self._checks.get(key, lock):
                await in_thread(lambda: sizes.check_filter(planned(config, plan), limits, _IF_OVER))
                self._checks[key] = None


async def check_planned(config: dict[str, Any], plan: dict[str, Any], limits: Limits) -> None:
    """Refuse a config that does not suit a running filter's plan, or takes it past the limit."""
    advice = "use fewer particles, or fewer alarms"
    await in_thread(lambda: sizes.check_filter(planned(config, plan), limits, advice))


def with_new_epoch(definition: Definition) -> Definition:
    """The definition of the same stream with no past."""
    epoch = secrets.token_hex(8)
    return replace(definition, epoch=epoch, earlier=[], dropped=0, annex="", annex_seq=0)


def differences(request: Any, definition: Definition, limits: Limits) -> list[str]:
    """The keys in which a requested config differs from a stream's.

    An omitted seed matches any, and a built-in model's name matches its text in any release. What
    has been patched matches a request that leaves it out, and so do the default alarms.
    """
    # What created a stream keeps matching it, whatever a later release's defaults are.
    is_original = False
    with suppress(orjson.JSONEncodeError):  # nested too deeply to be a config
        is_original = digest_of(request) == definition.request
    if is_original and not definition.patched:
        return []
    try:
        asked = resolve(request).model_dump(exclude={"model"}) if is_original else None
        asked = dict.fromkeys((*descriptions.KEYS, "alarms")) | (asked or resolved(request, limits))
    except FilterError as error:
        raise refusal_of(error) from None
    named = {"source" if key == "model" else key for key in request if request[key] is not None}
    if "seed" not in named:
        del asked["seed"]
    if "alarms" not in named and definition.config.get("alarms") == DEFAULT_ALARMS:
        del asked["alarms"]
    name = request.get("model") or DEFAULT_MODEL
    if request.get("source") is None and is_release_of(name, definition.config["source"]):
        del asked["source"]

    def differs(key: str) -> bool:
        held = definition.config.get(key, Config.model_fields[key].default)
        if key in definition.patched:
            return key in named and not _is_part(asked[key], held)
        return not is_original and asked[key] != held

    return list(filter(differs, asked))


def _is_part(asked: Any, held: Any) -> bool:
    if isinstance(asked, dict) and isinstance(held, dict):
        return all(key in held and _is_part(value, held[key]) for key, value in asked.items())
    return bool(asked == held)


def _build(config: dict[str, Any], digest: str, limits: Limits) -> tuple[Definition, Filter]:
    built = Filter(**config)
    nbytes = built.nbytes * (1 + MOST_CHECKPOINTS * (built.config["late"] == "merge"))
    if nbytes > limits.memory_bytes:
        raise _beyond("/particles", "bytes of memory", nbytes, limits, "memory_bytes")
    sizes.check_filter(built, limits, "use fewer particles, or a smaller `lag` or `block`")
    channels, inputs = list(built.channels), list(built.inputs)
    return with_new_epoch(Definition("", digest, built.config, built.plan, channels, inputs)), built


def resolved(request: Any, limits: Limits, exempt: Container[str] = ()) -> dict[str, Any]:
    """The config with nothing left open, and within the limits but for the keys `exempt`."""
    config = resolve(request).model_dump(exclude={"model"})
    for key, limit in _LIMITED.items():
        if config[key] > getattr(limits, limit) and key not in exempt:
            if key in request:
                raise _beyond(f"/{key}", key, config[key], limits, limit)
            config[key] = getattr(limits, limit)
    rows = (row for table in config["tables"].values() for row in table)
    cells = sum(len(row) if isinstance(row, list) else 1 for row in rows)
    if cells > limits.table_cells and "tables" not in exempt:
        raise _beyond("/tables", "table cells", cells, limits, "table_cells")
    return config


def _beyond(pointer: str, what: str, asked: int, limits: Limits, limit: str) -> Refusal:
    return Refusal(422, "limit_exceeded", sizes.over(what, asked, limits, limit), pointer=pointer)


def digest_of(request: Any) -> str:
    return hashlib.sha256(orjson.dumps(request, option=orjson.OPT_SORT_KEYS)).hexdigest()[:32]
