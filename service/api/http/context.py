"""What a route can ask for by annotating a parameter."""

from typing import Annotated

from fastapi import Depends, Path
from starlette.requests import HTTPConnection

from service.access import Principal
from service.settings.server import Settings
from service.streams import Streams
from service.streams.registry import STREAM_ID


async def _streams(connection: HTTPConnection) -> Streams:
    streams: Streams = connection.app.state.streams
    return streams


async def _settings(connection: HTTPConnection) -> Settings:
    settings: Settings = connection.app.state.settings
    return settings


async def _caller(connection: HTTPConnection) -> Principal:
    principal: Principal = connection.scope["principal"]
    return principal


StreamsOf = Annotated[Streams, Depends(_streams)]
SettingsOf = Annotated[Settings, Depends(_settings)]
Caller = Annotated[Principal, Depends(_caller)]
StreamId = Annotated[
    str,
    Path(
        alias="id",
        description="The stream's id.",
        json_schema_extra={"pattern": f"^{STREAM_ID}$"},
        openapi_examples={"tank": {"value": "tank"}},
    ),
]
