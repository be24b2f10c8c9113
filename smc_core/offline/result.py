"""What an analysis found."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from smc_core.errors import ConfigError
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
    warnings: list[dict[str, Any]] = field(default_factory=list)
    #: Of `smc2`, each particle's filter. JSON leaves them out: their seeds give them again.
    _filters: list[Any] = field(default_factory=list, init=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON types, with None for a number that does not exist, and `details` merged in."""
        plain = {each.name: _plain(getattr(self, each.name)) for each in fields(self) if each.init}
        details = plain.pop("details")
        return {**plain, **details}

    def adoption(self) -> dict[str, Any]:
        """The `params` to give `Filter.adopt`."""
        return adoption_of({"kind": self.kind, "params": self.params, "draws": self.draws})

    def __repr__(self) -> str:
        codes = [warning["code"] for warning in self.warnings]
        return (
            f"Result({self.kind!r}, params={self.params}, loglik={self.loglik}, warnings={codes})"
        )


def adoption_of(result: Mapping[str, Any]) -> dict[str, Any]:
    """From `to_dict()`: up to 1,000 evenly spaced draws of each parameter, or its fitted value."""
    if result["draws"]:
        pooled = {name: np.ravel(draws) for name, draws in result["draws"].items()}
        count = len(next(iter(pooled.values())))
        chosen = np.arange(min(count, 1000)) * count // min(count, 1000)
        return {name: draws[chosen].tolist() for name, draws in pooled.items()}
    if result["params"] and result["kind"] in ("em", "score", "optimize"):
        return {name: summary["mean"] for name, summary in result["params"].items()}
    raise ConfigError(
        f"this {result['kind']!r} result has no fitted parameters to adopt; 'em' and 'score' "
        "give values, and 'pmmh', 'pgas' and 'smc2' give draws",
        code="nothing_to_adopt",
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
