"""What drawing a model needs to know about it, read from its graph."""

import math
from collections.abc import Sequence
from typing import Any

from smc_core.alarms.events import unit_of
from smc_core.distributions import support, unmodified
from smc_core.distributions.law import Distribution
from smc_core.graph.nodes import Node, constant, substitute, symbol
from smc_core.language import Model, read_model
from smc_core.language.dynamics import DEFAULT_SUBSTEPS
from smc_core.language.model import visible

# Which of a distribution's arguments is its mean, or its centre if it has none.
_CENTRE_AT = {"student_t": 1, "circular_t": 1} | dict.fromkeys(
    ("bernoulli", "cauchy", "laplace", "neg_binomial", "normal", "poisson", "von_mises"), 0
)


def outline_of(config: dict[str, Any]) -> dict[str, Any]:
    """`measures` names, for a channel, the state that it reads: the two can share an axis.

    `bounds` are the ends of a parameter's prior, beyond which no band is drawn. `circles` has the
    `low` end and the `period` of each "state.NAME" or "observed.NAME" that comes round again.
    `units` has the unit of each "state.NAME", "params.NAME" or "observed.NAME" that has one.
    `quantities` are what an alarm can put a limit on, the default first, each with its unit.
    """
    substeps = config.get("substeps", DEFAULT_SUBSTEPS)
    model = read_model(config["source"], config["params"], config["tables"], None, substeps)
    if model.change_points:
        rates, positive = dict.fromkeys(model.observations, "rate"), (0, math.inf)
        ends = {"rate": positive, "changes": positive}
        outline: dict[str, Any] = {"measures": rates, "bounds": ends, "circles": {}, "inputs": {}}
        quantities = _quantities(config, model, list(ends), [])
        return outline | {"units": {}, "events": True, "quantities": quantities}
    # Equal expressions are one node, so this finds a report that repeats a channel's centre.
    names = {symbol(name): name for name in visible(model.states)}
    names = {node: name for name, node in model.reports.items()} | names
    names |= {mean: name for name, (mean, _) in model.normal_reports.items()}
    measures = {name: _measured(_alone(model, name), names) for name in visible(model.observations)}
    supports = {name: support(prior) for name, prior in model.params.items()}
    bounds = {name: (each.low, each.high) for name, each in supports.items()}
    outline = {"measures": measures, "bounds": bounds, "circles": _circles(model, measures)}
    inputs = {name: model.inputs[name] for name in visible(model.inputs)}
    units = _units(config.get("unit") or {}, model, measures)
    states = visible((*model.states, *model.reports, *model.normal_reports))
    quantities = _quantities(config, model, states, visible(model.params))
    return outline | {"inputs": inputs, "units": units, "events": False, "quantities": quantities}


def _quantities(
    config: dict[str, Any], model: Model, states: Sequence[str], params: Sequence[str]
) -> list[dict[str, str | None]]:
    """The units are those of an alarm's messages."""
    unit, channels = config.get("unit"), visible(model.observations)
    return [
        {"name": name, "unit": unit_of(unit, name, channels, states, config["time_unit"])}
        for name in (*states, *params)
    ]


def _units(
    unit: str | dict[str, str], model: Model, measures: dict[str, str | None]
) -> dict[str, str]:
    """A channel and the state that it reads share a unit. An array's elements have the array's."""

    def of(name: str | None) -> str | None:
        if isinstance(unit, str):
            return unit if name in measures else None
        return name and (unit.get(name) or unit.get(name.partition("[")[0]))

    units = {f"params.{name}": of(name) for name in model.params}
    for name in (*model.states, *model.reports, *model.normal_reports):
        units[f"state.{name}"] = of(name)
    for channel, state in measures.items():
        units[f"observed.{channel}"] = of(channel) or of(state)
        if state:
            units[f"state.{state}"] = units[f"state.{state}"] or of(channel)
    return {key: text for key, text in units.items() if text}


def _circles(model: Model, measures: dict[str, str | None]) -> dict[str, dict[str, float]]:
    turn = {"low": -math.pi, "period": 2 * math.pi}
    circles = {f"state.{name}": turn for name in model.angles}
    for name, (mean, _) in model.normal_reports.items():
        if circle := _circle_of(mean):
            circles[f"state.{name}"] = circle
    for channel in measures:
        law = model.observations[channel]
        while law.parts:
            law = law.parts[0]
        state = f"state.{measures[channel]}"
        circle = circles.get(state)
        if not circle and law.name == "circular_t" and law.args[-1].is_constant:
            circle = {"low": 0, "period": law.args[-1].value}
        if circle := circle or (turn if law.name == "von_mises" else None):
            circles[f"observed.{channel}"] = circle
            if measures[channel]:
                circles[state] = circle
    return circles


def _circle_of(mean: Node) -> dict[str, float] | None:
    """The range of `x % period` or `x % period - c`, also inside a `where` or over a condition."""
    if mean.op == "where" or (mean.op == "div" and mean.args[1].op == "less"):
        return _circle_of(mean.args[mean.op == "where"])
    low = 0.0
    if mean.op == "sub" and mean.args[1].is_constant:
        low, mean = -mean.args[1].value, mean.args[0]
    is_remainder = mean.op == "mod" and mean.args[1].value > 0
    return {"low": low, "period": mean.args[1].value} if is_remainder else None


def _alone(model: Model, channel: str) -> Distribution:
    """A channel's law. That of a joint one's element is taken with the others missing."""
    law = model.observations[channel]
    missing = dict.fromkeys(model.conditions.get(channel, ()), constant(math.nan))
    if missing and law.name == "normal":
        return Distribution(law.name, (substitute(law.args[0], missing), *law.args[1:]))
    return law


def _measured(law: Distribution, names: dict[Node, str]) -> str | None:
    if modified := unmodified(law):
        return _measured(modified[1], names)
    if law.parts:
        found = {_measured(part, names) for part in law.parts}
        return found.pop() if len(found) == 1 else None
    return names.get(law.args[_CENTRE_AT[law.name]]) if law.name in _CENTRE_AT else None
