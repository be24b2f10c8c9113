"""The shapes and examples that /docs shows. Nothing is validated or serialised through them."""

from typing import Any, Literal

from pydantic import BaseModel, Field

from service.streams.log.ledger import Cause
from service.streams.log.vitals import Status
from smc_core.config import Config


class FieldError(BaseModel):
    pointer: str
    detail: str


class Problem(BaseModel):
    """RFC 9457. Programs should read `code`, which is stable."""

    type: str
    title: str
    status: int
    code: str
    detail: str
    errors: list[FieldError] = []


class Rejection(Problem):
    index: int
    id: str | int | None


class Summary(BaseModel):
    mean: float | None
    sd: float | None
    quantiles: dict[str, float | None] = {}


class Observed(BaseModel):
    """A reading, and what was predicted of it before it was seen."""

    value: float | None
    predicted: float | None
    sd: float | None
    tail_probability: float | None = None


class Caution(BaseModel):
    code: str
    message: str
    seq: int | None = Field(None, description="With `time_outlier`, the retracted reading's.")
    line: int | None = Field(None, description="With `invalid_particles`, the model's line.")
    share: float | None = Field(None, description="With `invalid_particles`, the weight lost.")


class Merged(BaseModel):
    t: float | str = Field(description="The late reading's own time.")


class Smoothed(BaseModel):
    seq: int
    t: float | str
    state: dict[str, Summary]


class Estimate(BaseModel):
    stream: str
    seq: int = Field(description="Counts accepted observations from 1.")
    t: float | str
    state: dict[str, Summary]
    params: dict[str, Summary] = Field(description="The learned parameters.")
    observed: dict[str, Observed]
    ess: float | None
    resampled: bool
    loglik: float | None
    loglik_increment: float | None
    loglik_error: float | None = Field(
        None, description="The Monte Carlo sd of `loglik`: 0 if exact, null if it cannot be told."
    )
    warnings: list[Caution]
    alarms: list[str] = Field([], description="If the stream has alarms, those raised now.")
    smoothed: Smoothed | None = None
    merged: Merged | None = None
    duplicate: bool = False
    retracted: bool = Field(False, description="In the history: this reading no longer counts.")


class Batch(BaseModel):
    accepted: int = Field(description="How many were newly applied.")
    duplicates: int
    rejected: list[Rejection]
    estimates: list[Estimate]


class Adopted(BaseModel):
    job: str
    kind: str
    seq: int = Field(description="The estimates after this one come from the job's result.")
    warnings: list[Caution] = Field(description="The job's.")


class Plan(BaseModel):
    filter: str
    learning: str
    parameters: dict[str, str]
    particles: int
    reasons: list[str]
    matrices: bool = False
    adopted: Adopted | None = None


class Check(BaseModel):
    config: dict[str, Any]
    plan: Plan
    channels: list[str]
    inputs: list[str]


class Health(BaseModel):
    status: Status
    message: str


class _Alarm(BaseModel):
    stream: str
    name: str
    when: Literal["above", "below", "unusual", "stuck", "silent"]
    message: str
    at: str = Field(description="When it happened, by the server's clock.")
    id: str = Field(description="The event's. It is the same however often that is sent.")


class RaisedAlarm(_Alarm):
    since: float | str = Field(description="The `t` of the event that raised it, or else its `at`.")


class AlarmEvent(_Alarm):
    type: Literal["alarm"]
    state: Literal["raised", "cleared"]
    epoch: str
    seq: int
    t: float | str | None = Field(description="The stream's time then; null before any reading.")
    number: int = Field(description="Counts the stream's events from 1, across epochs.")
    cause: Cause


class AlarmList(BaseModel):
    alarms: list[RaisedAlarm]
    total: int = Field(0, description="With `limit`, how many are raised.")
    latest: dict[str, str] = Field({}, description="If asked for, by stream.")


class AlarmEvents(BaseModel):
    events: list[AlarmEvent]


class Stream(Check):
    id: str
    epoch: str = Field(description="Changes when the id is reused or reset.")
    seq: int
    last_id: str | int | None = Field(description="Of the last applied observation with an id.")
    estimate: Estimate | None
    updated: str | None = Field(description="When the last reading arrived.")
    alarms: list[RaisedAlarm] = Field([], description="If it has had alarms, those raised now.")
    last_alarm: str | None = Field(None, description="The id of its last alarm event.")
    health: Health


class Refiltered(BaseModel):
    readings: int
    whole: bool = Field(description="False if earlier readings had left the history.")
    message: str


class ChangedStream(Stream):
    refiltered: Refiltered | None = None


class Deleted(BaseModel):
    deleted: int


class Circle(BaseModel):
    low: float
    period: float


class ListedStream(BaseModel):
    id: str
    epoch: str = ""
    seq: int = 0
    last_id: str | int | None = None
    channels: list[str] = []
    inputs: list[str] = []
    plan: Plan | None = None
    estimate: Estimate | None = None
    updated: str | None = None
    alarms: list[RaisedAlarm] = []
    last_alarm: str | None = None
    health: Health
    title: str | None = None
    unit: str | dict[str, str] | None = None
    labels: dict[str, str] = {}
    sparkline: list[float | None] = []
    sparkline_unit: str | None = None
    sparkline_circle: Circle | None = Field(None, description="If the sparkline is of an angle.")
    error: Problem | None = Field(None, description="In place of the rest, if it is damaged.")


class StreamList(BaseModel):
    streams: list[ListedStream]
    next: str | None = Field(description="The `after` of the next page, or null.")


class History(BaseModel):
    epoch: str
    estimates: list[Estimate]
    next: int | None = Field(description="The `after` of the next page; null if there is none.")


class Particles(BaseModel):
    weights: list[float | None]
    state: dict[str, list[float | None]]
    params: dict[str, list[float | None]]
    ancestors: list[int] | None = Field(
        description="Each particle's index among the particles before the latest reading."
    )


class ForecastStep(BaseModel):
    t: float | str
    state: dict[str, Summary]
    observed: dict[str, Summary]


class Forecast(BaseModel):
    forecast: list[ForecastStep]


class BuiltInModel(BaseModel):
    name: str
    summary: str
    source: str
    settings: dict[str, Any]


class ModelList(BaseModel):
    models: list[BuiltInModel]


def body(schema: dict[str, Any], required: bool = False, **examples: Any) -> dict[str, Any]:
    shown = {name.replace("_", " "): {"value": value} for name, value in examples.items()}
    content = {"application/json": {"schema": schema, "examples": shown}}
    return {"requestBody": {"required": required, "content": content}}


_SOURCE = """param q ~ inv_gamma(2, 0.1); param r ~ inv_gamma(2, 1)
init level ~ normal(20, 10)
state level ~ normal(prev(level), sqrt(q * dt))
observe depth ~ normal(level, sqrt(r))"""

CONFIG_BODY = body(
    Config.model_json_schema(),
    your_own_model={"source": _SOURCE, "learning": "storvik"},
    a_built_in_model={"model": "local_level", "quantiles": [0.05, 0.95]},
)

PATCH_BODY = body(
    {"type": "object", "description": "Any keys of a config. `null` gives one its default."},
    required=True,
    from_now_on={"title": "Rain tank", "unit": "cm", "labels": {"site": "north"}},
    an_alarm={"alarms": {"full": {"when": "above", "value": 25, "for": 3}}},
    filter_again={"quantiles": [0.1, 0.9]},
)
_EXPORT = '{"model": "local_level"}\n{"t": 1, "value": 20.4}\n{"t": 2, "value": 20.9}\n'
IMPORT_BODY = {
    "requestBody": {
        "required": True,
        "content": {
            media_type: {"schema": {"type": "string"}, "example": _EXPORT}
            for media_type in ("application/x-ndjson", "text/plain")
        },
    }
}

_VALUE = {"type": ["number", "null"]}
_OBSERVATION = {
    "type": "object",
    "description": "Channels and inputs by name. With one channel, `value` names it too.",
    "properties": {
        "t": {"type": ["number", "string"], "description": "A number, or an RFC 3339 date-time."},
        "id": {"type": ["string", "integer"], "description": "Makes a retry count once."},
        "value": _VALUE,
    },
    "additionalProperties": _VALUE,
}
OBSERVATIONS_BODY = body(
    {
        "anyOf": [
            _OBSERVATION,
            _VALUE,
            {"type": "array", "items": {"anyOf": [_OBSERVATION, _VALUE]}},
        ]
    },
    required=True,
    one_reading={"value": 20.4},
    with_an_id={"value": 20.9, "id": "gauge/1"},
    a_batch=[20.1, 20.7, None, 21.2],
)

_INPUTS = {"type": "object", "additionalProperties": {"type": "number"}}
FORECAST_KEYS: dict[str, Any] = {
    "steps": {"type": "integer", "minimum": 1, "default": 1},
    "dt": {"type": "number", "exclusiveMinimum": 0, "description": "By default `step`, or 1."},
    "inputs": {"anyOf": [_INPUTS, {"type": "array", "items": _INPUTS}]},
}
FORECAST_BODY = body(
    {"type": "object", "properties": FORECAST_KEYS, "additionalProperties": False},
    three_steps={"steps": 3, "dt": 1},
)
