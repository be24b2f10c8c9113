"""From a request to a task for a worker. Whatever can be refused at once is refused here."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import orjson

from service.refusal import Refusal
from service.settings.server import Limits
from service.streams import configs
from smc_core.config import resolve
from smc_core.errors import FilterError
from smc_core.offline import check
from smc_core.offline.fitting import refusals
from smc_core.offline.kinds import KINDS
from smc_core.offline.problem import Problem
from smc_core.offline.smc2_checkpoint import Checkpoint, require_span

Json = dict[str, Any]


class Order(NamedTuple):
    """An analysis that applies to its config, with every option filled in."""

    kind: str
    config: Json
    options: Json
    #: The part of an earlier result that it goes on from.
    resume: Json | None = None

    def task(self, observations: bytes, count: int, first_seq: int) -> bytes:
        """`observations` is a JSON array of `count`."""
        if not count and KINDS[self.kind].needs_readings:
            detail = f"'{self.kind}' needs at least one reading, and there is none"
            raise Refusal(422, "no_readings", detail)
        if self.resume:
            checkpoint = self.resume["checkpoint"]
            require_span(checkpoint["first_seq"], checkpoint["count"], first_seq, count)
        given = {"first_seq": first_seq, "observations": orjson.Fragment(observations)}
        return orjson.dumps(self._asdict() | given)


def on_stream(body: Any, config: Json, limits: Limits, earlier: bytes | None = None) -> Order:
    """`earlier` is the result of the job that the body's `resume` names."""
    options = _fields(body)
    for key in ("config", "observations"):
        if key in options:
            detail = f"a job on a stream takes its {key} from the stream; POST /v1/jobs takes yours"
            raise Refusal(422, "invalid_request", detail, pointer=f"/{key}")
    return _order(options, config, limits, earlier)


def on_its_own(body: Any, limits: Limits, earlier: bytes | None = None) -> tuple[Order, list[Json]]:
    options = _fields(body)
    request, given = options.pop("config", None), options.pop("observations", [])
    if type(request) is not dict:
        detail = 'this needs a `config`, as for a stream: {"model": NAME} or {"source": TEXT}'
        raise Refusal(422, "invalid_request", detail, pointer="/config")
    if type(given) is not list:
        detail = "`observations` must be an array"
        raise Refusal(422, "invalid_request", detail, pointer="/observations")
    if len(given) > limits.batch:
        detail = f"{len(given):,} observations are over this server's {limits.batch:,}"
        raise Refusal(413, "batch_too_long", f"{detail} (limits.batch)")
    config = _within("/config", lambda: configs.resolved(request, limits))
    observations = [each if type(each) is dict else {"value": each} for each in given]
    problem = Problem("", resolve(config), observations)
    _within("/config", lambda: problem.model)
    order = _order(options, config, limits, earlier)
    _within("/observations", lambda: problem.rows)
    return order, observations


def kinds(config: Json | None) -> list[Json]:
    """Every kind with its options, and with a config, whether its defaults apply to that."""
    if not config:
        return _described()
    refused = refusals(config)
    return [kind | _verdict(refused.get(kind["name"])) for kind in _described()]


@cache
def _described() -> list[Json]:
    return [
        {
            "name": name,
            "summary": kind.summary,
            "needs_readings": kind.needs_readings,
            "options": kind.options.model_json_schema(),
        }
        for name, kind in KINDS.items()
    ]


def _verdict(refusal: FilterError | None) -> Json:
    # A kind that lacks an option cannot be judged until that is given.
    if refusal and refusal.code != "invalid_options":
        return {"applies": False, "reason": str(refusal)}
    return {"applies": True, "reason": None}


def _fields(body: Any) -> Json:
    if type(body) is not dict or "kind" not in body:
        detail = f'expected an object with a "kind", one of: {", ".join(KINDS)}'
        raise Refusal(422, "invalid_request", detail, pointer="/kind")
    return dict(body)


def _order(options: Json, config: Json, limits: Limits, earlier: bytes | None) -> Order:
    kind, resume = options.pop("kind"), None
    options.pop("resume", None)
    if earlier:
        resume = {"checkpoint": orjson.loads(earlier).get("checkpoint")}
        checkpoint = Checkpoint.of(kind, resume)
        checkpoint.require_settings(resolve(config))
        options = checkpoint.options(options)
    options = check(kind, config, options)
    if (particles := options.get("particles") or 0) > limits.particles:
        detail = f"particles: {particles:,} is over this server's {limits.particles:,}"
        raise Refusal(422, "limit_exceeded", f"{detail} (limits.particles)", pointer="/particles")
    return Order(kind, config, options, resume)


def _within(key: str, work: Callable[[], Any]) -> Any:
    """Make a fault in one of the body's keys point from the top of the body."""
    try:
        return work()
    except (FilterError, Refusal) as error:
        index = error.details.get("index") if isinstance(error, FilterError) else None
        error.pointer = f"{key}{'' if index is None else f'/{index}'}{error.pointer or ''}"
        raise
