"""Where an `smc2` run ended, in plain JSON types, so that a later run can take in more readings."""

import hashlib
import json
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from smc_core.config import Config
from smc_core.errors import ConfigError
from smc_core.graph.program import Array

#: The settings that a filter's likelihood depends on, apart from how readings become rows.
_SETTINGS = ("source", "params", "tables", "filter", "resampling", "ess_threshold")


class _Plain(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class SavedPopulation(_Plain):
    """The fields of a `Population`."""

    points: list[list[float]]
    #: In hexadecimal, since many JSON readers round a number of 63 bits.
    seeds: list[Annotated[str, Field(pattern="^[0-7][0-9a-f]{15}$")]]
    logliks: list[float]
    #: None for a weight of zero.
    log_weights: list[float | None]
    factor: list[list[float]]
    evidence: float
    stages: list[tuple[float, float]] = Field(min_length=1)

    @model_validator(mode="after")
    def _is_rectangular(self) -> Self:
        sizes = {len(self.points), len(self.seeds), len(self.logliks), len(self.log_weights)}
        widths = {len(self.factor), *map(len, self.points), *map(len, self.factor)}
        if len(sizes) > 1 or len(widths) > 1:
            raise ValueError("its lists differ in length")
        if all(each is None for each in self.log_weights):
            raise ValueError("no particle has any weight")
        return self


class Checkpoint(_Plain):
    format: Literal[1] = 1
    #: Digests of the settings, and of the rows that were taken in.
    settings: str
    rows: str
    first_seq: int
    count: int = Field(ge=1)
    #: The readings that were treated as missing, counted from 0.
    ignored: list[Annotated[int, Field(ge=0)]]
    #: Of each filter.
    particles: int = Field(ge=1, le=1_000_000)
    populations: list[SavedPopulation] = Field(min_length=2)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if len({np.shape(each.points) for each in self.populations}) > 1:
            raise ValueError("its samplers differ in size")
        if max(self.ignored, default=0) >= self.count:
            raise ValueError("it ignores a reading that it does not have")
        return self

    @classmethod
    def of(cls, kind: str, earlier: Any) -> Self:
        """From an earlier result's JSON, for an analysis of this `kind`."""
        if kind != "smc2":
            raise cannot_resume(f"only 'smc2' can, and this is {kind!r}")
        if not isinstance(earlier, Mapping) or not earlier.get("checkpoint"):
            raise cannot_resume("that is not an 'smc2' result with a `checkpoint`")
        try:
            return cls.model_validate(earlier["checkpoint"])
        except ValidationError as error:
            fault = error.errors()[0]
        place = ".".join(map(str, ("checkpoint", *fault["loc"])))
        raise cannot_resume(f"{place} is damaged, or from a newer release: {fault['msg']}")

    def options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """`given`, with the numbers of samplers and of draws that it must go on with."""
        own = {"chains": len(self.populations), "draws": len(self.populations[0].points)}
        for name, value in own.items():
            if given.get(name, value) != value:
                raise cannot_resume(f"the earlier run had {name} {value}; leave `{name}` out")
        return {**given, **own}

    def require_settings(self, config: Config) -> None:
        if self.settings != digest_of_settings(config):
            *others, last = _SETTINGS[1:]
            raise cannot_resume(f"the earlier run had another model, {', '.join(others)} or {last}")

    def require_rows(self, rows: Array) -> None:
        if self.rows != digest_of_rows(rows[: self.count]):
            raise cannot_resume(
                f"the first {self.count:,} readings, or their times, are not the earlier run's"
            )


def require_span(earlier_seq: int, earlier_count: int, first_seq: int, count: int) -> None:
    """Refuse readings that cannot begin with those of the earlier run."""
    if first_seq != earlier_seq or count < earlier_count:
        raise cannot_resume(
            f"the moves need the earlier run's {earlier_count:,} readings from seq "
            f"{earlier_seq:,}, and then the new ones; found {count:,} from seq {first_seq:,}"
        )


def digest_of_settings(config: Config) -> str:
    settings = config.model_dump(mode="json", include=set(_SETTINGS))
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()


def digest_of_rows(rows: Array) -> str:
    # A NaN has many bit patterns.
    return hashlib.sha256(np.where(np.isnan(rows), np.inf, rows).astype("<f8").data).hexdigest()


def cannot_resume(reason: str) -> ConfigError:
    return ConfigError(f"cannot resume: {reason}", code="invalid_options", pointer="/resume")
