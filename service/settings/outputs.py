"""The `[outputs]` tables of the config file. A URL may hold a secret, so no error quotes one."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import SplitResult, urlsplit

from pydantic import AfterValidator, Field, SecretStr, model_validator

from service.settings.tables import MQTT_PORTS, BrokerConfig, Name, Table

STREAM = "{stream}"

_PLAIN_TOPIC = re.compile(r"(?!\$)[^+#{}\x00-\x1f\x7f-\x9f]{1,500}")


def _check_url(url: SecretStr, schemes: Collection[str], advice: str) -> SecretStr:
    text = url.get_secret_value()
    try:
        parts = urlsplit(text)
        is_sound = parts.scheme in schemes and parts.hostname and parts.port != 0
    except ValueError:  # its message quotes what it took for the port, which may be a password
        is_sound = False
    # An @ beyond the host is the end of a login with a bare / ? or #, whose start would be shown.
    if not is_sound or re.search(r"[\s\x00-\x1f\x7f#]|^\w+://[^/?@]*:\d*[/?].*@", text):
        raise ValueError(f"{advice}; percent-encode any space or / ? # @ in a password")
    return url


def _http_url(url: SecretStr) -> SecretStr:
    return _check_url(url, ("http", "https"), "write http://HOST[:PORT]/PATH, or https://")


def _mqtt_url(url: SecretStr) -> SecretStr:
    return _check_url(url, MQTT_PORTS, "write mqtt://HOST[:PORT], or mqtts://, ws:// or wss://")


def _apprise_url(url: SecretStr) -> SecretStr:
    if not re.match(r"[A-Za-z][A-Za-z0-9]{1,31}://", url.get_secret_value()):
        raise ValueError("write one of Apprise's URLs, such as ntfys://HOST/TOPIC")
    return url


def _token(token: SecretStr) -> SecretStr:
    if not re.fullmatch(r"[!-~]+", token.get_secret_value()):
        raise ValueError("a token is printable ASCII, with no space or line break")
    return token


def _plain_topic(topic: str) -> str:
    if not _PLAIN_TOPIC.fullmatch(topic):
        raise ValueError("write up to 500 characters, with no + # { } and no $ first")
    return topic


def _stream_topic(topic: str) -> str:
    if topic.count(STREAM) != 1:
        raise ValueError(f"write {STREAM} in it once, as in motes/{STREAM}")
    _plain_topic(topic.replace(STREAM, "x"))
    return topic


class OutputConfig(Table):
    url: SecretStr
    prefix: str = Field(default="", pattern=r"^([A-Za-z0-9][A-Za-z0-9._:-]{0,127})?$")
    #: Seconds that the receiver has to answer.
    timeout: float = Field(default=10, gt=0, le=600)


class HttpOutputConfig(OutputConfig):
    url: Annotated[SecretStr, AfterValidator(_http_url)]
    token: Annotated[SecretStr, AfterValidator(_token)] | None = None
    tls_ca: Path | None = None

    @model_validator(mode="after")
    def _one_login(self) -> Self:
        if self.token and "@" in urlsplit(self.url.get_secret_value()).netloc:
            raise ValueError("give a token or a login in the URL, not both")
        return self


class InfluxOutputConfig(HttpOutputConfig):
    measurement: str = Field(default="motes", pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$")

    @model_validator(mode="after")
    def _names_the_route(self) -> Self:
        if not urlsplit(self.url.get_secret_value()).path.strip("/"):
            raise ValueError(
                "url is the whole write URL, ending in /write?db=DB,"
                " /api/v2/write?org=ORG&bucket=BUCKET or /api/v3/write_lp?db=DB"
            )
        return self


class NotifyOutputConfig(OutputConfig):
    url: Annotated[SecretStr, AfterValidator(_apprise_url)]
    #: Mail servers are slow, and some services make Apprise pause between messages.
    timeout: float = Field(default=60, gt=0, le=600)


class MqttOutputConfig(OutputConfig, BrokerConfig):
    url: Annotated[SecretStr, AfterValidator(_mqtt_url)]
    topic: Annotated[str, AfterValidator(_stream_topic)] = f"motes/{STREAM}"
    estimates: Literal["all", "last"] = "all"
    retain: bool = False
    discovery: bool = False
    discovery_prefix: Annotated[str, AfterValidator(_plain_topic)] = "homeassistant"

    @property
    def address(self) -> SplitResult:
        return urlsplit(self.url.get_secret_value())

    @model_validator(mode="after")
    def _one_login(self) -> Self:
        if self.username is not None and "@" in self.address.netloc:
            raise ValueError("give username or a login in the URL, not both")
        return self


class OutputsConfig(Table):
    webhook: dict[Name, HttpOutputConfig] = {}
    notify: dict[Name, NotifyOutputConfig] = {}
    mqtt: dict[Name, MqttOutputConfig] = {}
    influxdb: dict[Name, InfluxOutputConfig] = {}

    def by_name(self) -> dict[str, OutputConfig]:
        """Each output under its full name, such as `webhook.ops`."""
        return {f"{kind}.{name}": each for kind, table in self for name, each in table.items()}
