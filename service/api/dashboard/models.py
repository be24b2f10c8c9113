"""What the page needs to know about a model, to edit it and to draw it."""

import math
from typing import Any

from fastapi import APIRouter, Request, Response

from service.api.http.bodies import read_json
from service.api.http.context import Caller, StreamId, StreamsOf
from service.api.http.responses import json_response
from service.refusal import Refusal
from service.streams.compute import in_thread
from smc_core.distributions import support
from smc_core.distributions.law import Distribution
from smc_core.graph.nodes import Node, symbol
from smc_core.language import read_model

router = APIRouter()

# Which of a distribution's arguments is its mean.
_CENTRE_AT = {"student_t": 1, "circular_t": 1} | dict.fromkeys(
    ("bernoulli", "laplace", "neg_binomial", "normal", "poisson", "von_mises"), 0
)


@router.post("/dashboard/check")
async def check(request: Request, streams: StreamsOf) -> Response:
    """As /v1/models/check, but a fault in half-typed text is an answer, not a failed request."""
    try:
        definition = await streams.check(read_json(await request.body(), {}))
    except Refusal as refusal:
        if refusal.status != 422:
            raise
        return json_response({"problem": refusal.problem()})
    return json_response({"plan": definition.plan, "channels": definition.channels})


@router.get("/dashboard/streams/{id}")
async def outline(stream_id: StreamId, streams: StreamsOf, caller: Caller) -> Response:
    config = (await streams.describe(caller, stream_id)).definition.config
    return json_response(await in_thread(lambda: outline_of(config)))


def outline_of(config: dict[str, Any]) -> dict[str, Any]:
    """`measures` names, for a channel, the state that it reads: the two can share an axis.

    `bounds` are the ends of a parameter's prior, beyond which no band is drawn.
    """
    model = read_model(config["source"], config["params"], config["tables"])
    if model.change_points:
        rates, positive = dict.fromkeys(model.observations, "rate"), (0, math.inf)
        ends = {"rate": positive, "changes": positive}
        return {"measures": rates, "bounds": ends, "inputs": {}, "events": True}
    # Equal expressions are one node, so this finds a report that repeats a channel's centre.
    names = {symbol(name): name for name in model.states}
    names = {node: name for name, node in model.reports.items()} | names
    names |= {mean: name for name, (mean, _) in model.normal_reports.items()}
    measures = {channel: _measured(law, names) for channel, law in model.observations.items()}
    supports = {name: support(prior) for name, prior in model.params.items()}
    bounds = {name: (each.low, each.high) for name, each in supports.items()}
    return {"measures": measures, "bounds": bounds, "inputs": model.inputs, "events": False}


def _measured(law: Distribution, names: dict[Node, str]) -> str | None:
    if law.parts:
        found = {_measured(part, names) for part in law.parts}
        return found.pop() if len(found) == 1 else None
    return names.get(law.args[_CENTRE_AT[law.name]]) if law.name in _CENTRE_AT else None
