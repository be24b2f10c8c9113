"""A stream's config: its keys and their bounds, and how defaults are settled."""

import functools
import secrets
from collections.abc import Mapping
from datetime import date
from typing import Annotated, Any, Literal, get_args

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    ValidationError,
    model_serializer,
    model_validator,
)

from smc_core import descriptions, validity
from smc_core.alarms import rules
from smc_core.errors import ConfigError
from smc_core.language import Model, read_model
from smc_core.language.budget import MAX_ELEMENTS
from smc_core.language.catalogue import built_in_models
from smc_core.language.dynamics import DEFAULT_SUBSTEPS
from smc_core.language.wording import pointer, shown, suggestion

__all__ = ["Config", "resolve"]

DEFAULT_MODEL = "sensor"
MAX_TABLE_CELLS = 4_000_000
MAX_QUANTILES = 99
#: The keys that a config's dump has only if they are set, so that older releases can read it.
_LEFT_OUT_IF_UNSET = (*descriptions.KEYS, "alarms")
#: The length of a second in each `time_unit`.
_SECOND = {"ms": 1000.0, "s": 1.0, "min": 1 / 60, "h": 1 / 3600, "d": 1 / 86_400}

#: The table of learners. Each row names a module of `methods/learners/` that defines `METHOD`.
#: Where learners share a model, a plan names them in this order and their hooks run in reverse.
LearnerName = Literal[
    "storvik",
    "liu_west",
    "random_walk",
    "adaptive_walk",
    "direct",
    "online_em",
    "score",
    "ibis",
    "replay",
]


def _plain(value: Any) -> Any:
    """NumPy's values, tuples and any mapping as the types of JSON."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    return list(value) if isinstance(value, tuple) else value


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _fixed_or_prior(value: Any) -> Any:
    value = _plain(value)
    if isinstance(value, str) or (type(value) in (int, float) and abs(value) < 1.79e308):
        return value
    if isinstance(value, list):
        return _array(value)
    raise ValueError('should be a finite number, an array, or a prior such as "uniform(0, 1)"')


def _array(value: list[Any]) -> Any:
    """A parameter's array: a table, or a list of tables of one shape."""
    deep = bool(value) and isinstance(first := _plain(value[0]), list) and bool(first)
    deep = deep and isinstance(_plain(first[0]), list)
    parts = [_table(part) for part in (value if deep else [value])]
    if len({np.shape(part) for part in parts}) > 1:
        raise ValueError("should have parts of one shape")
    if np.size(parts) > MAX_ELEMENTS:
        raise ValueError(f"should have at most {MAX_ELEMENTS:,} elements")
    return parts if deep else parts[0]


def _time(value: Any) -> Any:
    value = value.isoformat() if isinstance(value, date) else value
    if value is None or (isinstance(value, str) and len(value) < 64):
        return value
    if type(value) in (int, float) and abs(value) < 2**53:
        return value
    raise ValueError("should be a number or a date-time, as `t` is")


def _table(value: Any) -> Any:
    shape = "should be a list of finite numbers, or a list of such lists of one length"
    if isinstance(value, np.ndarray) and value.size > MAX_TABLE_CELLS:
        raise ValueError(f"should have at most {MAX_TABLE_CELLS:,} cells")
    value = _plain(value)
    if not isinstance(value, list) or not value:
        raise ValueError(shape)
    nested = isinstance(_plain(value[0]), list)
    rows = [_plain(row) for row in value] if nested else [value]
    if not all(isinstance(row, list) and len(row) == len(rows[0]) > 0 for row in rows):
        raise ValueError(shape)
    for kind in {kind for row in rows for kind in map(type, row)}:
        if kind is bool or not issubclass(kind, int | float | np.integer | np.floating):
            raise ValueError(shape)
    try:
        cells = np.array(rows, np.float64)
    except OverflowError:
        raise ValueError(shape) from None
    if not np.isfinite(cells).all():
        raise ValueError(shape)
    return (cells if nested else cells[0]).tolist()


def _few_cells(tables: dict[str, Any]) -> dict[str, Any]:
    if sum(len(table) * np.size(table[0]) for table in tables.values()) > MAX_TABLE_CELLS:
        raise ValueError(f"should have at most {MAX_TABLE_CELLS:,} cells in all")
    return tables


def _distinct(levels: list[float]) -> list[float]:
    if len(set(levels)) < len(levels):
        raise ValueError("should not repeat a level")
    return levels


def _text(value: str) -> str:
    try:
        value.encode()
    except UnicodeEncodeError:
        raise ValueError("should be valid Unicode") from None
    return shared_text(value)


@functools.lru_cache(128)
def shared_text(text: str) -> str:
    """An equal string that was seen lately, so that a model's streams hold one copy of its text."""
    return text


_Count = Annotated[int, BeforeValidator(_whole)]
_Parameter = Annotated[float | str | list[Any], BeforeValidator(_fixed_or_prior)]
_Table = Annotated[list[float] | list[list[float]], BeforeValidator(_table)]
_Level = Annotated[float, Field(gt=0, lt=1), BeforeValidator(_plain)]


class Config(BaseModel):
    """A model, and how to filter with it. With neither `source` nor `model`, it is `sensor`."""

    model_config = ConfigDict(strict=True, frozen=True, extra="forbid", allow_inf_nan=False)

    source: Annotated[str, AfterValidator(_text)] | None = Field(
        default=None, description="The model's text."
    )
    model: str | None = Field(
        default=None, description="The name of a built-in model, in place of `source`."
    )
    params: dict[str, _Parameter] = Field(
        default={},
        description="Overrides by name or element: a number or an array fixes a parameter, "
        'a string such as "uniform(0, 1)" gives it a prior.',
    )
    tables: Annotated[dict[str, _Table], AfterValidator(_few_cells)] = Field(
        default={}, description="Named 1-D or 2-D arrays for `lookup` and `interp`."
    )
    particles: _Count = Field(
        default=1000, ge=1, le=10_000_000, description="How many particles to use."
    )
    filter: Literal[
        "auto", "bootstrap", "guided", "auxiliary", "kalman", "rao_blackwell", "grid"
    ] = Field(default="auto", description="How the states are filtered.")
    learning: Literal["auto", LearnerName] = Field(
        default="auto", description="How the unknown parameters are learned."
    )
    discount: float | None = Field(
        default=None,
        gt=1 / 3,
        le=1,
        description="Liu-West's delta. By default the method chooses it.",
    )
    forgetting: float = Field(
        default=1.0,
        gt=0,
        le=1,
        description="Below 1, old evidence about parameters fades by this factor a step.",
    )
    moves: _Count = Field(
        default=0, ge=0, le=100, description="Resample-move: MCMC sweeps after each resampling."
    )
    block: _Count = Field(
        default=1,
        ge=1,
        le=100,
        description="Block sampling: how many of the latest states are drawn anew at each step.",
    )
    resampling: Literal["systematic", "multinomial", "residual", "stratified"] = Field(
        default="systematic", description="The resampling scheme."
    )
    ess_threshold: float = Field(
        default=0.5,
        ge=0,
        le=1,
        description="Resample when ESS / particles falls below this: 0 never, 1 always.",
    )
    quantiles: Annotated[list[_Level], AfterValidator(_distinct)] = Field(
        default=[],
        max_length=MAX_QUANTILES,
        description="Levels to add to each summary, such as 0.05.",
    )
    tail_probability: bool = Field(
        default=False,
        description="Add each reading's two-sided predictive tail probability. "
        "`sensor` turns it on.",
    )
    lag: _Count = Field(
        default=0,
        ge=0,
        le=1000,
        description="Add `smoothed`: the estimate of the state this many observations ago.",
    )
    valid: Annotated[dict[str, Any] | None, BeforeValidator(validity.checked)] = Field(
        default=None,
        description='Any of {"min": -40, "max": 80, "codes": [-127, 85]}, or a map from channel '
        "to such an object. A reading outside the range or among the codes counts as missing.",
    )
    sends: Literal["samples", "changes"] = Field(
        default="samples",
        description="`changes`: the sender reports only when its value changes, so a reading is "
        "believed at once and holds until the next.",
    )
    late: Literal["refuse", "merge"] = Field(
        default="refuse",
        description="`merge`: a reading earlier than the last is put in its place, if that is "
        "among the latest 1,000.",
    )
    alarms: Annotated[dict[str, dict[str, Any]] | None, BeforeValidator(rules.checked)] = Field(
        default=None,
        description='Up to 32 alarms by name, such as {"warm": {"when": "above", "value": 8, '
        '"for": "10min"}}. `when` is above, below, unusual, stuck or silent.',
    )
    clock: Literal["count", "arrival"] = Field(
        default="count",
        description="The time of an observation with no `t`: the previous one plus 1 "
        "(or `step`), or the time of its arrival.",
    )
    time_unit: Literal["ms", "s", "min", "h", "d"] = Field(
        default="s", description="The model's unit of time, when `t` is a date-time."
    )
    step: float | None = Field(
        default=None,
        gt=0,
        le=1e15,
        description="Cross a gap in transitions of about this length, rather than in one.",
    )
    substeps: _Count = Field(
        default=DEFAULT_SUBSTEPS,
        ge=1,
        le=10_000,
        description="How many Runge-Kutta steps take `ode` states through one transition.",
    )
    start_time: Annotated[float | str | None, BeforeValidator(_time)] = Field(
        default=None,
        description="The time of `init`, so that a transition comes before the first reading.",
    )
    max_transitions: _Count = Field(
        default=10_000,
        ge=1,
        le=10_000_000,
        description="A gap of more transitions than this restarts the state from `init`.",
    )
    history: _Count = Field(
        default=10_000,
        ge=1,
        le=1_000_000_000,
        description="How many observations and estimates the service keeps.",
    )
    seed: _Count | None = Field(
        default=None,
        ge=0,
        lt=2**63,
        description="The same seed, config and observations give the same estimates. "
        "By default one is drawn.",
    )
    title: Annotated[str | None, BeforeValidator(descriptions.checked_title)] = Field(
        default=None, description="A name for people. It changes no number."
    )
    unit: Annotated[str | dict[str, str] | None, BeforeValidator(descriptions.checked_unit)] = (
        Field(default=None, description="The readings' unit, or a map by channel or state.")
    )
    labels: Annotated[dict[str, str] | None, BeforeValidator(descriptions.checked_labels)] = Field(
        default=None, description="Up to 32 strings by key, to find streams by."
    )

    @model_serializer(mode="wrap")
    def _without_unset_keys(self, dump: SerializerFunctionWrapHandler) -> Any:
        return {
            key: value
            for key, value in dump(self).items()
            if value is not None or key not in _LEFT_OUT_IF_UNSET
        }

    @model_validator(mode="before")
    @classmethod
    def _as_json(cls, raw: Any) -> Any:
        if not isinstance(raw, Mapping):
            return raw
        return {
            key: _plain(value)
            for key, value in raw.items()
            if value is not None or key not in ("params", "tables", "quantiles")
        }


def resolve(raw: Mapping[str, Any]) -> Config:
    """The config with nothing left open: it has a `seed`, and `source` in place of `model`.

    Resolving its `model_dump()` gives the same config. The model's text is not checked here.
    """
    if not isinstance(raw, Mapping):
        raise ConfigError(f"a config is an object of settings, found {shown(raw)}")
    config = _validated(raw)
    settled: dict[str, Any] = {"model": None}
    if config.seed is None:
        settled["seed"] = drawn_seed()
    if config.source is None:
        name = DEFAULT_MODEL if config.model is None else config.model
        models = built_in_models()
        if name not in models:
            advice = suggestion(name, models, "built-in models")
            if "~" in name:
                advice = "; a model's text goes in 'source'"
            raise ConfigError(f"unknown model {shown(name)}{advice}", pointer="/model")
        defaults = _validated(models[name].settings)
        for key in defaults.model_fields_set - config.model_fields_set:
            settled[key] = getattr(defaults, key)
        settled["source"] = models[name].source
    elif config.model is not None:
        raise ConfigError("give either 'source' or 'model', not both", pointer="/model")
    return config.model_copy(update=settled)


def drawn_seed() -> int:
    """One that JSON's numbers hold exactly."""
    return secrets.randbits(53)


def model_of(config: Config) -> Model:
    """The model of a resolved config, which is told the settings that a text may read."""
    changes = config.sends == "changes"
    given = {"second": _SECOND[config.time_unit], "sends_changes": float(changes)}
    model = read_model(config.source or "", config.params, config.tables, given, config.substeps)
    if changes and "sends_changes" not in model.given:
        raise ConfigError(
            "sends 'changes' does not apply to this model: its text takes every reading as a "
            "noisy sample. Use today's built-in sensor, counter, direction or position, or read "
            "`sends_changes` in the text",
            code="method_not_applicable",
            pointer="/sends",
        )
    return model


def _validated(raw: Mapping[str, Any]) -> Config:
    try:
        return Config.model_validate(raw)
    except ValidationError as error:
        fault = error.errors()[0]
    if isinstance(cause := fault.get("ctx", {}).get("error"), ConfigError):
        raise cause from None
    path, found = fault["loc"], fault["input"]
    if fault["type"] in ("extra_forbidden", "invalid_key"):
        advice = suggestion(path[0], Config.model_fields, "settings")
        raise ConfigError(f"unknown setting {shown(path[0])}{advice}", pointer=pointer(*path))
    name = shown(".".join(map(str, path)))
    if fault["type"] == "literal_error":
        choices = get_args(Config.model_fields[str(path[0])].annotation)
        advice = suggestion(found if isinstance(found, str) else "", choices, "choices")
        raise ConfigError(f"{name} cannot be {shown(found)}{advice}", pointer=pointer(*path))
    rule = fault["msg"].removeprefix("Value error, ").removeprefix("Input ").removeprefix("List ")
    if fault["type"] == "less_than":  # pydantic's message rounds a large bound
        rule = f"should be less than {fault['ctx']['lt']:.20g}"
    raise ConfigError(f"{name} {rule}, found {shown(found)}", pointer=pointer(*path))
