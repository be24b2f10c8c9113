"""What the tables of feeds and of outputs have in common."""

from abc import abstractmethod
from pathlib import Path
from typing import Annotated, Self
from urllib.parse import SplitResult

from pydantic import BaseModel, ConfigDict, Field, SecretStr, model_validator

MQTT_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}

Text = Annotated[str, Field(min_length=1)]
Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,64}$")]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)


class BrokerConfig(Table):
    """How to reach an MQTT broker."""

    client_id: Text | None = None
    username: str | None = None
    password: SecretStr | None = None
    tls_ca: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None

    @property
    @abstractmethod
    def address(self) -> SplitResult: ...

    @property
    def host_and_port(self) -> tuple[str, int]:
        return self.address.hostname or "", self.address.port or MQTT_PORTS[self.address.scheme]

    @property
    def uses_tls(self) -> bool:
        return self.address.scheme in ("mqtts", "wss")

    @model_validator(mode="after")
    def _check_connection(self) -> Self:
        if (self.tls_ca or self.tls_cert) and not self.uses_tls:
            raise ValueError("tls_ca and tls_cert need an mqtts:// or wss:// URL")
        if self.tls_key and not self.tls_cert:
            raise ValueError("tls_key needs tls_cert")
        if self.password and self.username is None:
            raise ValueError("password needs username")
        return self
