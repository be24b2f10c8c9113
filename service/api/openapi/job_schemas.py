"""The shapes and examples that /docs shows for jobs. Nothing is validated through them."""

from typing import Any

from pydantic import BaseModel, Field

from service.api.openapi.schemas import (
    CONFIG_BODY,
    OBSERVATIONS_BODY,
    Caution,
    Smoothed,
    Summary,
    body,
)
from service.jobs.job import Status
from smc_core.offline.kinds import KINDS


class JobReadings(BaseModel):
    """The readings that a job uses."""

    count: int
    first_seq: int
    last_seq: int


class JobError(BaseModel):
    code: str
    detail: str


class JobResult(BaseModel):
    """Each kind adds keys of its own."""

    kind: str
    params: dict[str, Summary]
    loglik: float | None
    estimates: list[Smoothed]
    draws: dict[str, list[list[float | None]]] = Field(description="By chain, then by draw.")
    diagnostics: dict[str, Any]
    readings: JobReadings
    warnings: list[Caution]


class Job(BaseModel):
    id: str
    kind: str
    status: Status
    progress: float = Field(ge=0, le=1)
    stream: str | None
    epoch: str | None
    options: dict[str, Any]
    readings: JobReadings
    warnings: list[Caution]
    created: str
    started: str | None
    finished: str | None
    attempts: int = Field(description="Over 1 if a server died while running it.")
    adoptable: bool
    error: JobError | None
    result: JobResult | None


class JobList(BaseModel):
    jobs: list[Job] = Field(description="Newest first, without their results.")
    next: str | None = Field(description="The `after` of the next page, or null.")


class JobKind(BaseModel):
    name: str
    summary: str
    needs_readings: bool
    options: dict[str, Any] = Field(description="A JSON Schema.")
    applies: bool = Field(True, description="With `stream`: whether it suits that model.")
    reason: str | None = None


class JobKindList(BaseModel):
    kinds: list[JobKind]


def _schema_of(extra: dict[str, Any]) -> Any:
    return extra["requestBody"]["content"]["application/json"]["schema"]


def _inlined(schema: Any, definitions: dict[str, Any]) -> Any:
    """A `$ref` in a part of the OpenAPI document would point from the top of the whole."""
    if isinstance(schema, list):
        return [_inlined(each, definitions) for each in schema]
    if not isinstance(schema, dict):
        return schema
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    return {key: _inlined(inner, definitions) for key, inner in schema.items() if key != "$defs"}


def _request(required: list[str], **properties: Any) -> dict[str, Any]:
    choices = []
    for name, kind in KINDS.items():
        schema = kind.options.model_json_schema()
        schema = _inlined(schema, schema.get("$defs", {}))
        schema["properties"] = {"kind": {"const": name}, **properties, **schema["properties"]}
        if name == "smc2":
            resume = {"type": "string", "description": "The id of an earlier job to go on from."}
            schema["properties"]["resume"] = resume
        schema["required"] = ["kind", *required, *schema.get("required", [])]
        choices.append(schema | {"title": name, "description": kind.summary})
    return {"anyOf": choices}


STREAM_JOB_BODY = body(_request([]), required=True, smooth={"kind": "smooth"}, em={"kind": "em"})
JOB_BODY = body(
    _request(
        ["config"],
        config=_schema_of(CONFIG_BODY),
        observations=_schema_of(OBSERVATIONS_BODY)["anyOf"][-1],
    ),
    required=True,
    smooth={
        "kind": "smooth",
        "config": {"model": "local_level", "params": {"q": 0.1, "r": 1}},
        "observations": [20.1, 20.7, None, 21.2],
    },
)
ADOPT_BODY = body(
    {
        "type": "object",
        "properties": {"job": {"type": "string", "description": "A job that is done."}},
        "required": ["job"],
        "additionalProperties": False,
    },
    required=True,
)
