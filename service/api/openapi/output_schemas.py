"""The shapes that /docs shows for outputs. Nothing is validated through them."""

from typing import Literal

from pydantic import BaseModel, Field


class OutputCounts(BaseModel):
    alarms: int
    estimates: int


class OutputStatus(BaseModel):
    name: str = Field(description="Its kind and its name in the config, such as `webhook.ops`.")
    kind: Literal["webhook", "notify", "mqtt", "influxdb"]
    target: str = Field(description="As much of its URL as cannot be a secret.")
    prefix: str
    state: Literal["starting", "ok", "retrying"]
    error: str | None = Field(description="Why it is retrying.")
    node: str | None = Field(description="The host and port of the server that sends.")
    last_delivery: str | None
    last_refusal: str | None = Field(description="The receiver's latest answer to what it refused.")
    delivered: OutputCounts
    pending: OutputCounts
    missed: OutputCounts
    missed_by_reason: dict[str, int]


class OutputList(BaseModel):
    outputs: list[OutputStatus]
