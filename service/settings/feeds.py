"""The `[feeds]` tables of the config file."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    model_validator,
)

from service.timestamps import find_zone

PLACEHOLDER = re.compile(r"\{([^{}]+)\}")
MQTT_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}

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
    parts = urlsplit(url)
    if parts.scheme not in MQTT_PORTS or not parts.hostname or parts.port == 0:
        raise ValueError("write mqtt://HOST[:PORT], or mqtts://, ws:// or wss://")
    if "@" in parts.netloc:
        raise ValueError("put credentials in username and password, not in the URL")
    return url


_Text = Annotated[str, Field(min_length=1)]
_Texts = Annotated[list[_Text], BeforeValidator(_one_or_more)]
_Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,64}$")]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class FeedConfig(_Table):
    model: str = "sensor"
    #: Keys of a stream's config, checked as such when the server starts.
    valid: dict[str, Any] | None = None
    sends: Literal["samples", "changes"] | None = None
    late: Literal["refuse", "merge"] | None = None

    @property
    def stream_keys(self) -> dict[str, Any]:
        """What the feed's new streams get over and above `model`'s config."""
        return self.model_dump(include={"valid", "sends", "late"}, exclude_none=True)


class SenmlConfig(FeedConfig):
    prefix: str = Field(default="", pattern=r"^([A-Za-z0-9][A-Za-z0-9._:-]{0,63})?$")


class BucketConfig(_Table):
    """What differs for one bucket, and so for one sender."""

    fields: _Texts | None = None
    sends: Literal["samples", "changes"] | None = None
    stream: Annotated[str, AfterValidator(_stream)] | None = None


class InfluxConfig(SenmlConfig):
    fields: _Texts = ["*"]
    buckets: dict[_Text, BucketConfig] = {}


class MessageConfig(FeedConfig):
    """Where in a JSON message the readings are."""

    stream: Annotated[str, AfterValidator(_stream)] | None = None
    root: _Text | None = None
    values: _Texts = []
    channels: dict[str, _Text] = {}
    time: _Text | None = None
    time_format: Literal["dmy", "mdy", "ymd", "s", "ms", "us", "ns", "number"] | None = None
    timezone: Annotated[str, AfterValidator(_zone)] = "UTC"
    id: _Text | None = None
    skip_text: bool = False

    @model_validator(mode="after")
    def _one_way_to_map(self) -> Self:
        if self.values and self.channels:
            raise ValueError("give values (a stream each) or channels (one stream), not both")
        if self.channels and "{field}" in (self.stream or ""):
            raise ValueError("with channels there is one stream, and so no {field}")
        return self


class MqttConfig(MessageConfig):
    url: Annotated[str, AfterValidator(_url)]
    topic: Annotated[
        list[Annotated[str, AfterValidator(_topic)]],
        BeforeValidator(_one_or_more),
        Field(min_length=1),
    ]
    exclude: Annotated[
        list[Annotated[str, AfterValidator(_excluded)]], BeforeValidator(_one_or_more)
    ] = []
    client_id: _Text | None = None
    username: str | None = None
    password: SecretStr | None = None
    tls_ca: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    publish: str | None = Field(default=None, pattern=r"^[^+#$\x00][^+#\x00]{0,1000}$")
    retain: bool = False

    @property
    def uses_tls(self) -> bool:
        return urlsplit(self.url).scheme in ("mqtts", "wss")

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if (self.tls_ca or self.tls_cert) and not self.uses_tls:
            raise ValueError("tls_ca and tls_cert need an mqtts:// or wss:// URL")
        if self.tls_key and not self.tls_cert:
            raise ValueError("tls_key needs tls_cert")
        if self.password and self.username is None:
            raise ValueError("password needs username")
        wildcards = min(topic.count("+") + topic.count("#") for topic in self.topic)
        for name in PLACEHOLDER.findall(self.stream or ""):
            if name.isdecimal() and not 1 <= int(name) <= wildcards:
                raise ValueError(f"stream has {{{name}}}, but a topic has {wildcards} wildcards")
        return self


class FeedsConfig(_Table):
    influx: InfluxConfig = InfluxConfig()
    senml: SenmlConfig = SenmlConfig()
    mqtt: dict[_Name, MqttConfig] = {}
    hooks: dict[_Name, MessageConfig] = {}
