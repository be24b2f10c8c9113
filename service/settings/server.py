"""The server's settings. A flag wins over a `MOTES_*` variable, and that over the config file."""

import difflib
import ipaddress
import os
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import platformdirs
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    SecretStr,
    ValidationError,
    field_validator,
    model_validator,
)
from pydantic_settings import (
    BaseSettings,
    EnvSettingsSource,
    NoDecode,
    PydanticBaseSettingsSource,
    SettingsConfigDict,
)
from pydantic_settings import SettingsError as VariableError

from service.settings.feeds import FeedsConfig
from service.settings.outputs import OutputsConfig

MEBIBYTE = 1 << 20
STORE_KEYS = ("data_dir", "in_memory", "nats")
_OFF = ("", "0", "f", "false", "n", "no", "off")
_is_nats_url = re.compile(
    r"((nats|tls)://)?([^/@\s\[\]?#]+@)?([\w.-]+|\[[0-9A-Fa-f:]+\])(:\d{1,5})?/?"
).fullmatch

CommaList = Annotated[list[str], NoDecode]


class SettingsError(Exception):
    """The server cannot start as it was asked to. The message is for the operator."""


class Limits(BaseModel):
    """What the server refuses. docs/operations.md describes each."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    body_bytes: PositiveInt = 16 * MEBIBYTE
    import_bytes: PositiveInt = 128 * MEBIBYTE
    answer_bytes: PositiveInt = 256 * MEBIBYTE
    body_seconds: PositiveFloat = 60
    frame_bytes: PositiveInt = 4 * MEBIBYTE
    batch: PositiveInt = 100_000
    particles: PositiveInt = 1_000_000
    table_cells: PositiveInt = 1_000_000
    history: PositiveInt = 1_000_000
    transitions: PositiveInt = 1_000_000
    work_seconds: PositiveFloat = 60
    streams: PositiveInt = 100_000
    subscribers: PositiveInt = 10_000
    subscriber_bytes: PositiveInt = MEBIBYTE
    queued_requests: PositiveInt = 10_000
    queued_readings: PositiveInt = 1_000_000
    queued_bytes: PositiveInt = 256 * MEBIBYTE
    memory_bytes: PositiveInt = 1024 * MEBIBYTE
    job_workers: NonNegativeInt = 2
    queued_jobs: PositiveInt = 100
    job_seconds: PositiveFloat = 3600
    job_memory_bytes: PositiveInt = 4096 * MEBIBYTE
    result_bytes: PositiveInt = 256 * MEBIBYTE
    kept_jobs: PositiveInt = 1000
    kept_job_bytes: PositiveInt = 1024 * MEBIBYTE


class Token(BaseModel):
    """A secret, and what its bearer may do to the streams whose ids start with `prefix`."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    token: SecretStr = Field(min_length=1)
    right: Literal["read", "write", "admin"]
    prefix: str = ""


class _Variables(EnvSettingsSource):
    """The `MOTES_*` variables, but for one that is not meant for us.

    Kubernetes sets `MOTES_PORT=tcp://IP:PORT` in every pod when a Service is named `motes`.
    """

    def __call__(self) -> dict[str, Any]:
        found = super().__call__()
        if str(found.get("port")).startswith(("tcp://", "udp://", "sctp://")):
            del found["port"]
        return found


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="MOTES_",
        env_nested_delimiter="__",
        env_ignore_empty=True,
        extra="forbid",
        hide_input_in_errors=True,
    )

    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    data_dir: Path | None = None
    in_memory: bool = False
    snapshot_every: PositiveInt = 1000
    demo: bool = False

    nats: CommaList = []
    nats_name: str = Field("motes", pattern=r"^[A-Za-z0-9_]{1,32}$")
    nats_shards: int = Field(1, ge=1, le=1024)
    nats_replicas: int | None = Field(None, ge=1, le=5)
    nats_timeout: PositiveFloat = 20
    nats_user: str | None = None
    nats_password: SecretStr | None = None
    nats_token: SecretStr | None = None
    nats_creds: Path | None = None
    nats_tls_ca: Path | None = None
    nats_tls_cert: Path | None = None
    nats_tls_key: Path | None = None

    token: SecretStr | None = Field(None, min_length=1)
    tokens: list[Token] = []
    insecure: bool = False
    origins: CommaList = []
    allowed_hosts: CommaList = []
    tls_cert: Path | None = None
    tls_key: Path | None = None
    root_path: str = Field("", pattern=r"^(/[A-Za-z0-9._~-]+)*$")

    log_format: Literal["text", "json"] = "text"
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    limits: Limits = Limits()
    templates: dict[str, dict[str, Any]] = {}
    feeds: FeedsConfig = FeedsConfig()
    outputs: OutputsConfig = OutputsConfig()

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        return init_settings, _Variables(settings_cls)

    @field_validator("origins", "allowed_hosts", "nats", mode="before")
    @classmethod
    def _split_at_commas(cls, value: object) -> object:
        return [part.strip() for part in value.split(",")] if isinstance(value, str) else value

    @field_validator("nats")
    @classmethod
    def _check_urls(cls, urls: list[str]) -> list[str]:
        if not all(map(_is_nats_url, urls)):
            raise ValueError("write nats://HOST[:PORT] or tls://HOST[:PORT], with commas between")
        return urls

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        stores = [key for key in STORE_KEYS if getattr(self, key)]
        if len(stores) > 1:
            raise ValueError(f"{' and '.join(stores)} exclude each other; give one")
        if self.tls_key and not self.tls_cert:
            raise ValueError("tls_key needs tls_cert")
        if self.nats_tls_key and not self.nats_tls_cert:
            raise ValueError("nats_tls_key needs nats_tls_cert")
        if (self.nats_user is None) != (self.nats_password is None):
            raise ValueError("give nats_user and nats_password together")
        return self

    @property
    def directory(self) -> Path:
        """Where the SQLite store is."""
        return (self.data_dir or platformdirs.user_data_path("motes", False)).expanduser()

    @property
    def exposed(self) -> bool:
        """Whether other machines could connect with no token."""
        if self.token or self.tokens or self.host == "localhost":
            return False
        try:
            return not ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return True


def load_settings(config: Path | None = None, **flags: Any) -> Settings:
    """Merge the config file, the environment and the flags that were given."""
    path = config or os.environ.get("MOTES_CONFIG")
    merged = _read_file(Path(path)) if path else {}
    try:
        for layer in (_Variables(Settings)(), flags):
            # A store chosen here replaces one chosen further down, where it would clash with it.
            if any(str(layer.get(key, "")).lower() not in _OFF for key in STORE_KEYS):
                merged |= {key: Settings.model_fields[key].default for key in STORE_KEYS}
            merged = _overlay(merged, layer)
        return Settings(**merged)
    except ValidationError as error:
        raise SettingsError("; ".join(_explain(fault) for fault in error.errors())) from None
    except VariableError as error:
        raise SettingsError(f"{error}; a list or a table is written as JSON") from None


def _overlay(under: Any, over: Any) -> Any:
    """Tables merge at every depth; any other value replaces the one below."""
    if isinstance(under, dict) and isinstance(over, dict):
        return under | {key: _overlay(under.get(key), value) for key, value in over.items()}
    return over


def _read_file(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise SettingsError(f"cannot read the config file {path}: {error.strerror}") from None
    except ValueError as error:
        raise SettingsError(f"the config file {path} is not TOML: {error}") from None


def _explain(fault: Any) -> str:
    """One of pydantic's errors, without the value, which may be a secret."""
    name = ".".join(str(part) for part in fault["loc"])
    if fault["type"] == "extra_forbidden":
        known = [*Settings.model_fields, *(f"limits.{key}" for key in Limits.model_fields)]
        close = difflib.get_close_matches(name, known, 1)
        return f"unknown setting '{name}'" + (f"; did you mean '{close[0]}'?" if close else "")
    message: str = fault["msg"].removeprefix("Value error, ")
    return f"setting '{name}': {message}" if name else message
