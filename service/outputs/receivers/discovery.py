"""Home Assistant's MQTT discovery: a device for a stream, an entity for each state and alarm."""

import hashlib
import math
import re
from typing import Any

import orjson

from service.feeds.own_messages import DISCOVERY_NODE, Topics
from service.release import VERSION
from service.streams.log.head import LogHead
from smc_core.alarms.events import unit_of

#: A model may have hundreds of states. The rest are in the estimate's JSON.
MOST_SENSORS = 16
_DIGEST = 10
# Each entity's id has this shape. So has a stream that was made from one of them.
_OWN_ENTITY = re.compile(rf"(?<![a-z0-9])motes_\w*_[0-9a-f]{{{_DIGEST}}}(?![a-z0-9])")


def is_made_from_an_entity(stream: str) -> bool:
    """Whether Home Assistant has sent one of our entities back, through a feed."""
    return bool(_OWN_ENTITY.search(stream))


def announcements(
    prefix: str, topics: Topics, status: str, stream: str, log_head: LogHead
) -> dict[str, bytes]:
    """The retained messages, by topic, that describe a stream. `status` is the output's topic."""
    definition, config = log_head.definition, log_head.definition.config
    device = {
        "identifiers": [f"motes_{_digest(topics.estimates(stream))}"],
        "name": config.get("title") or stream,
        "manufacturer": "motes",
        "serial_number": stream,
    }
    found = {}

    def add(component: str, name: str, heeds: list[str], **keys: Any) -> None:
        # A name alone may not be unique once it is reduced to the characters that an id may have.
        slug = re.sub(r"[^a-z0-9]+", "_", f"{stream}_{name}".lower()).strip("_")[:150].strip("_")
        unique = f"motes_{slug}_{_digest(f'{topics.estimates(stream)} {component} {name}')}"
        found[f"{prefix}/{component}/{DISCOVERY_NODE}/{unique}/config"] = orjson.dumps(
            {
                "name": name,
                "unique_id": unique,
                "default_entity_id": f"{component}.{unique}",
                "device": device,
                "origin": {"name": "motes", "sw_version": VERSION},
                "availability": [{"topic": topic} for topic in heeds],
                "availability_mode": "all",
                **keys,
            }
        )

    states = orjson.loads(log_head.estimate)["state"] if log_head.estimate else {}
    for name, summary in list(states.items())[:MOST_SENSORS]:
        # Only the model's own name for the state is in a template, and there as a string.
        own = f"value_json.state[{orjson.dumps(name).decode()}]"
        # Rounded here, since Home Assistant keeps the first `suggested_display_precision` it gets.
        rounded = f"{own}.mean | round({digits(summary['mean'], summary['sd'])})"
        unit = unit_of(config.get("unit"), name, definition.channels, states, config["time_unit"])
        add(
            "sensor",
            name,
            [status, topics.availability(stream)],
            state_topic=topics.estimates(stream),
            value_template=f"{{{{ {rounded} if {own}.mean is number else None }}}}",
            json_attributes_topic=topics.estimates(stream),
            json_attributes_template=f"{{{{ {{'sd': {own}.sd}} | tojson }}}}",
            state_class="measurement",
            **({"unit_of_measurement": unit} if unit else {}),
        )
    for name in config.get("alarms") or ():
        # These stay available when the stream is silent, or none could say so.
        add(
            "binary_sensor",
            name,
            [status],
            state_topic=topics.alarm(stream, name),
            payload_on="raised",
            payload_off="cleared",
            device_class="problem",
        )
    return found


def digits(mean: float | None, sd: float | None) -> int:
    """Decimal places: down to the sd's first digit, but at most eight significant ones.

    With no sd, six significant digits.
    """
    size = math.floor(math.log10(abs(mean or sd or 1)))
    places = min(-math.floor(math.log10(sd)), 7 - size) if sd else 5 - size
    return max(places, 0)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:_DIGEST]
