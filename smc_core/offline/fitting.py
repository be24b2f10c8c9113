"""The two ways in: `check` refuses at once what `fit` would refuse."""

from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from smc_core.config import Config, model_of, resolve
from smc_core.errors import ConfigError, FilterError, ObservationError
from smc_core.graph.nodes import at_most
from smc_core.graph.program import MAX_NODES
from smc_core.language.model import visible
from smc_core.language.wording import pointer, shown, suggestion
from smc_core.offline.integration_check import check_integration
from smc_core.offline.kind import Options
from smc_core.offline.kinds import KINDS
from smc_core.offline.problem import Problem, Progress
from smc_core.offline.result import Result
from smc_core.offline.smc2_checkpoint import Checkpoint, require_span
from smc_core.readings.series import Series
from smc_core.time_index import with_times


def check(
    kind: str, config: Mapping[str, Any], options: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """The options with their defaults filled in, or the `ConfigError` that `fit` would raise."""
    return _checked(kind, config, options or {})[1].model_dump()


def refusals(config: Mapping[str, Any]) -> dict[str, FilterError]:
    """By kind, what `check` raises with no options. The model is built once, for all of them."""
    settings = resolve(config)
    model, found = model_of(settings), {}
    for kind in KINDS:
        problem = Problem(kind, settings)
        problem.model = model
        try:
            _require_applies(problem, _validated(kind, {}))
        except FilterError as error:
            found[kind] = error
    return found


def fit(
    kind: str,
    config: Mapping[str, Any],
    observations: Any = (),
    progress: Progress | None = None,
    *,
    first_seq: int = 1,
    resume: Result | Mapping[str, Any] | None = None,
    **options: Any,
) -> Result:
    """Run an analysis of `observations`, which are whatever `Filter.run` takes.

    `progress` is called with the share that is done; an exception from it stops the run.
    `first_seq` is the first observation's place in its stream, if earlier ones are gone.
    `resume` is an earlier `smc2` result, or its `to_dict()`, to go on from. `observations` must
    then begin with the ones that it had.
    """
    checkpoint = None
    if resume is not None:
        checkpoint = Checkpoint.of(kind, resume.details if isinstance(resume, Result) else resume)
        options = checkpoint.options(options)
    settings, chosen = _checked(kind, config, options)
    analysis = KINDS[kind]
    problem = Problem(kind, settings, (), chosen.seed, progress, first_seq)
    if isinstance(observations, list | tuple) and all(type(o) is dict for o in observations):
        problem.take(observations)
    else:
        names = visible([*problem.model.observations, *problem.model.inputs])
        problem.take(Series(with_times(observations, names, settings)[0], names).observations())
    count = len(problem.observations)
    if analysis.needs_readings and not count:
        raise ObservationError(f"{kind!r} needs at least one reading", code="no_readings")
    if checkpoint:
        checkpoint.require_settings(settings)
        require_span(checkpoint.first_seq, checkpoint.count - problem.lead, first_seq, count)
        problem.resume = checkpoint
        problem.kept_filters = resume._filters if isinstance(resume, Result) else ()
    if first_seq > 1:
        problem.warnings["history_trimmed"] = (
            f"the {first_seq - 1:,} readings before seq {first_seq:,} are no longer kept, so the "
            "priors and `init` apply from there on"
        )
    problem.progress(0)
    result = analysis.run(problem, chosen)
    check_integration(problem, result.params)
    problem.progress(1)
    result.paths = {name: result.paths[name][:, problem.lead :] for name in visible(result.paths)}
    if problem.stand_in:
        result.diagnostics.setdefault("filter", problem.stand_in)
    result.diagnostics["used"] = problem.used
    result.kind, result.options = kind, chosen.model_dump() | {"seed": problem.seed}
    result.readings = {"count": count, "first_seq": first_seq, "last_seq": first_seq + count - 1}
    result.warnings += [{"code": code, "message": text} for code, text in problem.warnings.items()]
    result.warnings += [problem.invalid] if problem.invalid else []
    return result


def _checked(
    kind: str, config: Mapping[str, Any], options: Mapping[str, Any]
) -> tuple[Config, Options]:
    if not isinstance(kind, str) or kind not in KINDS:
        advice = suggestion(kind, KINDS, "kinds")
        raise ConfigError(f"unknown kind {shown(kind)}{advice}", pointer="/kind")
    chosen, settings = _validated(kind, options), resolve(config)
    _require_applies(Problem(kind, settings), chosen)
    return settings, chosen


def _require_applies(problem: Problem, chosen: Options) -> None:
    if problem.model.change_points and problem.kind != "rate":
        raise problem.refusal("change_points(...) has a sampler of its own. Use 'rate'")
    with at_most(MAX_NODES):
        KINDS[problem.kind].check(problem, chosen)


def _validated(kind: str, options: Mapping[str, Any]) -> Options:
    shape = KINDS[kind].options
    try:
        return shape.model_validate(options)
    except ValidationError as error:
        fault = error.errors()[0]
    path, name = fault["loc"], shown(".".join(map(str, fault["loc"])))
    if fault["type"] == "extra_forbidden":
        advice = suggestion(path[0], shape.model_fields, "options") if len(path) == 1 else ""
        message = f"{kind!r} has no option {name}{advice}"
    elif fault["type"] == "missing":
        message = f"{kind!r} needs the option {name}"
    else:
        rule = fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
        message = f"{name if path else 'the options'} {rule}, found {shown(fault['input'])}"
    raise ConfigError(message, code="invalid_options", pointer=pointer(*path))
