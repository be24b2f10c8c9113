"""The `[feeds]` tables of the config file."""

import re
from typing import Annotated, Any, Literal, Self
from urllib.parse import SplitResult, urlsplit

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    model_validator,
)

from service.settings.tables import MQTT_PORTS, BrokerConfig, Name, Table, Text
from service.timestamps import find_zone

PLACEHOLDER = re.compile(r"\{([^{}]+)\}")

_TOPIC_FILTER = re.compile(r"(?:(?:\+|[^+#/\0]*)/)*(?:\+|#|[^+#/\0]*)")


def _one_or_more(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _zone(name: str) -> str:
    find_zone(name)
    return name


def _topic(topic: str) -> str:
    if not (topic and _TOPIC_FILTER.fullmatch(topic) and len(topic.encode()) < 65536):
        raise ValueError("in a topic, + is a whole level and # is the whole last level")
    if topic.startswith("$share/") and not re.match(r"\$share/[^+#/]+/.", topic):
        raise ValueError("a shared subscription is $share/GROUP/TOPIC")
    return topic


def _excluded(pattern: str) -> str:
    if pattern.startswith("$share/"):
        raise ValueError("write the topic without $share/GROUP/")
    return _topic(pattern)


def _stream(template: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._:-]*", PLACEHOLDER.sub("x", template)):
        raise ValueError("write letters, digits, . _ : - and {placeholders}, with no . _ : - first")
    return template


def _url(url: str) -> str:
    # First, since the error for a bad port would quote a password.
    if re.match(r"[^/]*//([^/]*|[^/:]*:(?!\d*/).*)@", url):
        raise ValueError("put credentials in username and password, not in the URL")
    parts = urlsplit(url)
    if parts.scheme not in MQTT_PORTS or not parts.hostname or parts.port == 0:
        raise ValueError("write mqtt://HOST[:PORT], or mqtts://, ws:// or wss://")
    return url


_Texts = Annotated[list[Text], BeforeValidator(_one_or_more)]


class FeedConfig(Table):
    model: str = "sensor"
    #: Keys of a stream's config, checked as such when the server starts.
    valid: dict[str, Any] | None = None
    sends: Literal["samples", "changes"] | None = None
    late: Literal["refuse", "merge"] | None = None
    alarms: dict[str, Any] | None = None

    @property
    def stream_keys(self) -> dict[str, Any]:
        """What the feed's new streams get over and above `model`'s config."""
        return self.model_dump(include={"valid", "sends", "late", "alarms"}, exclude_none=True)


class SenmlConfig(FeedConfig):
    prefix: str = Field(default="", pattern=r"^([A-Za-z0-9][A-Za-z0-9._:-]{0,63})?$")


class BucketConfig(Table):
    """What differs for one bucket, and so for one sender."""

    fields: _Texts | None = None
    sends: Literal["samples", "changes"] | None = None
    stream: Annotated[str, AfterValidator(_stream)] | None = None


class InfluxConfig(SenmlConfig):
    fields: _Texts = ["*"]
    buckets: dict[Text, BucketConfig] = {}


class MessageConfig(FeedConfig):
    """Where in a JSON message the readings are."""

    stream: Annotated[str, AfterValidator(_stream)] | None = None
    root: Text | None = None
    values: _Texts = []
    channels: dict[str, Text] = {}
    time: Text | None = None
    time_format: Literal["dmy", "mdy", "ymd", "s", "ms", "us", "ns", "number"] | None = None
    timezone: Annotated[str, AfterValidator(_zone)] = "UTC"
    id: Text | None = None
    skip_text: bool = False

    @model_validator(mode="after")
    def _one_way_to_map(self) -> Self:
        if self.values and self.channels:
            raise ValueError("give values (a stream each) or channels (one stream), not both")
        if self.channels and "{field}" in (self.stream or ""):
            raise ValueError("with channels there is one stream, and so no {field}")
        return self


class MqttConfig(MessageConfig, BrokerConfig):
    url: Annotated[str, AfterValidator(_url)]
    topic: Annotated[
        list[Annotated[str, AfterValidator(_topic)]],
        BeforeValidator(_one_or_more),
        Field(min_length=1),
    ]
    exclude: Annotated[
        list[Annotated[str, AfterValidator(_excluded)]], BeforeValidator(_one_or_more)
    ] = []
    publish: str | None = Field(default=None, pattern=r"^[^+#$\x00][^+#\x00]{0,1000}$")
    retain: bool = False

    @property
    def address(self) -> SplitResult:
        return urlsplit(self.url)

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        wildcards = min(topic.count("+") + topic.count("#") for topic in self.topic)
        for name in PLACEHOLDER.findall(self.stream or ""):
            if name.isdecimal() and not 1 <= int(name) <= wildcards:
                raise ValueError(f"stream has {{{name}}}, but a topic has {wildcards} wildcards")
        return self


class FeedsConfig(Table):
    influx: InfluxConfig = InfluxConfig()
    senml: SenmlConfig = SenmlConfig()
    mqtt: dict[Name, MqttConfig] = {}
    hooks: dict[Name, MessageConfig] = {}
