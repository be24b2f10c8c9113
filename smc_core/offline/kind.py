"""What an analysis is made of: its options, a test of whether it applies, and the work."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from smc_core.config import _plain, _whole
from smc_core.offline.problem import Problem
from smc_core.offline.result import Result

#: A whole number, which may be written 1e4 or be NumPy's.
Count = Annotated[int, BeforeValidator(lambda value: _whole(_plain(value)))]


class Options(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, extra="forbid", allow_inf_nan=False)

    seed: Count | None = Field(
        default=None, ge=0, lt=2**63, description="By default, the config's seed."
    )


Particles = Annotated[
    Count | None,
    Field(ge=2, le=1_000_000, description="By default, as many as the series needs."),
]
FixedValues = Annotated[
    dict[str, float],
    Field(
        default={},
        description="Values for unknown parameters. By default, the online filter's last means.",
    ),
]


class PathOptions(Options):
    paths: Count = Field(default=0, ge=0, le=1000, description="How many whole paths to return.")


@dataclass(frozen=True)
class Kind:
    summary: str
    options: type[Options]
    #: Raises `problem.refusal(...)` if the analysis does not apply. It is given no readings.
    check: Callable[[Problem, Any], None]
    run: Callable[[Problem, Any], Result]
    needs_readings: bool = True
