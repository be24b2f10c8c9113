"""What an analysis found."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from smc_core.graph.program import Array


@dataclass(kw_only=True, repr=False)
class Result:
    """`to_dict()` is a job's `result`. What a kind does not give is empty, or None."""

    kind: str = ""
    #: For each unknown parameter, its `mean` and `sd`: a posterior, or an estimate and its error.
    params: dict[str, dict[str, Any]] = field(default_factory=dict)
    loglik: float | None = None
    #: For each reading, its `seq`, `t` and `state`, given all the readings.
    estimates: list[dict[str, Any]] = field(default_factory=list)
    #: Equally weighted draws of each parameter, with the shape (chain, draw).
    draws: dict[str, Array] = field(default_factory=dict)
    #: Whole paths of each state and report, with the shape (path, reading).
    paths: dict[str, Array] = field(default_factory=dict)
    #: What only this kind has.
    details: dict[str, Any] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    #: The readings that were used: their `count`, `first_seq` and `last_seq`.
    readings: dict[str, Any] = field(default_factory=dict)
    #: The options as they were run, with the seed.
    options: dict[str, Any] = field(default_factory=dict)
    #: Each has a `code` and a `message`.
    warnings: list[dict[str, str]] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON types, with None for a number that does not exist, and `details` merged in."""
        plain = {each.name: _plain(getattr(self, each.name)) for each in fields(self)}
        details = plain.pop("details")
        return {**plain, **details}

    def __repr__(self) -> str:
        codes = [warning["code"] for warning in self.warnings]
        return (
            f"Result({self.kind!r}, params={self.params}, loglik={self.loglik}, warnings={codes})"
        )


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {key: _plain(inner) for key, inner in value.items()}
    if isinstance(value, np.ndarray) and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    return [_plain(inner) for inner in value] if isinstance(value, list | tuple) else value
