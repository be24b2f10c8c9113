"""From the config that a client sends to a new filter, within the server's limits."""

import hashlib
import secrets
from contextlib import suppress
from dataclasses import replace
from typing import Any

import orjson

from service.refusal import Refusal
from service.settings.server import Limits, Settings
from service.streams.compute import in_thread, refusal_of
from service.streams.log.records import Definition
from smc_core import Filter
from smc_core.config import DEFAULT_MODEL, Config, resolve
from smc_core.errors import FilterError
from smc_core.language.catalogue import built_in_models, is_release_of
from smc_core.merging import MOST_CHECKPOINTS

#: The built-in models that work at any cadence, and so go by the time of arrival.
_FOR_SENSORS = ("sensor", "counter", "direction", "position")
_LIMITED = {"particles": "particles", "history": "history", "max_transitions": "transitions"}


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
    is_sensor = "source" not in config and config.get("model", DEFAULT_MODEL) in _FOR_SENSORS
    return {"clock": "arrival"} | config if arrival or is_sensor else config


async def build(request: Any, limits: Limits) -> tuple[Definition, Filter]:
    """A filter at seq 0, and the definition of a stream that runs it."""
    try:
        return await in_thread(lambda: _build(request, limits))
    except FilterError as error:
        raise refusal_of(error) from None


def with_new_epoch(definition: Definition) -> Definition:
    return replace(definition, epoch=secrets.token_hex(8))


def differences(request: Any, definition: Definition, limits: Limits) -> list[str]:
    """The keys in which a requested config differs from a stream's.

    An omitted seed matches any, and a built-in model's name matches its text in any release.
    """
    # What created a stream keeps matching it, whatever a later release's defaults are.
    with suppress(orjson.JSONEncodeError):  # nested too deeply to be a config
        if _digest(request) == definition.request:
            return []
    try:
        asked = resolved(request, limits)
    except FilterError as error:
        raise refusal_of(error) from None
    if request.get("seed") is None:
        del asked["seed"]
    name = request.get("model") or DEFAULT_MODEL
    if request.get("source") is None and is_release_of(name, definition.config["source"]):
        del asked["source"]
    return [
        key
        for key, value in asked.items()
        if value != definition.config.get(key, Config.model_fields[key].default)
    ]


def _build(request: Any, limits: Limits) -> tuple[Definition, Filter]:
    built = Filter(**resolved(request, limits))
    nbytes = built.nbytes * (1 + MOST_CHECKPOINTS * (built.config["late"] == "merge"))
    if nbytes > limits.memory_bytes:
        raise _beyond("/particles", "bytes of memory", nbytes, limits, "memory_bytes")
    channels, inputs = list(built.channels), list(built.inputs)
    return with_new_epoch(
        Definition("", _digest(request), built.config, built.plan, channels, inputs)
    ), built


def resolved(request: Any, limits: Limits) -> dict[str, Any]:
    config = resolve(request).model_dump(exclude={"model"})
    for key, limit in _LIMITED.items():
        if config[key] > getattr(limits, limit):
            if key in request:
                raise _beyond(f"/{key}", key, config[key], limits, limit)
            config[key] = getattr(limits, limit)
    rows = (row for table in config["tables"].values() for row in table)
    cells = sum(len(row) if isinstance(row, list) else 1 for row in rows)
    if cells > limits.table_cells:
        raise _beyond("/tables", "table cells", cells, limits, "table_cells")
    return config


def _beyond(pointer: str, what: str, asked: int, limits: Limits, limit: str) -> Refusal:
    detail = f"{what}: {asked:,} is over this server's {getattr(limits, limit):,} (limits.{limit})"
    return Refusal(422, "limit_exceeded", detail, pointer=pointer)


def _digest(request: Any) -> str:
    return hashlib.sha256(orjson.dumps(request, option=orjson.OPT_SORT_KEYS)).hexdigest()[:32]
