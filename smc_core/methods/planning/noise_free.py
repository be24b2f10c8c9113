"""Which filter, if any, gives a model's likelihood at fixed parameters with no random draw."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

from smc_core.config import Config
from smc_core.errors import ConfigError
from smc_core.graph.nodes import at_most
from smc_core.graph.program import MAX_INSTRUCTIONS, MAX_NODES
from smc_core.language.model import Model
from smc_core.methods.analysis.linear_system import large_system
from smc_core.methods.analysis.logarithms import in_logarithms
from smc_core.methods.analysis.noiseless import noiseless
from smc_core.methods.analysis.starts import fewest_starts, starts_as_parameters
from smc_core.methods.filters import forward
from smc_core.methods.filters.log_kalman import LogKalmanMover
from smc_core.methods.filters.marginalisation import FilterAnalysis, Matrices, find
from smc_core.methods.filters.state_mover import StateMover, Strategy
from smc_core.methods.interface import Mover
from smc_core.methods.planning.reasons import filter_reasons, listed

#: Whose starts may become parameters: no state's, those of noiseless states, or any state's.
Starts = Literal["none", "noiseless", "any"]

_NOTHING_SAMPLED = FilterAnalysis(Strategy(), informed=False, random=False, obstacles={})


@dataclass(frozen=True)
class NoiseFree:
    #: Its name in a plan: "kalman", "grid", or "bootstrap" where no state is random.
    filter: str
    #: The model that `mover` runs: the user's, with `starts` after its parameters.
    model: Model
    mover: Mover
    #: The plan's sentences.
    reasons: tuple[str, ...]
    analysis: FilterAnalysis = _NOTHING_SAMPLED
    #: The names of the parameters that stand for states' starts.
    starts: tuple[str, ...] = ()


def noise_free_filter(
    model: Model, config: Config, starts: Starts = "none", matrices: Matrices = "if large"
) -> NoiseFree | str:
    """The noise-free filter that the model has and `config.filter` allows, or why there is none.

    As few starts as possible become parameters. The answer depends on the arguments alone, and
    each call builds a new mover.
    """
    if model.change_points:
        return "change points have their own sampler"
    if config.moves or config.block > 1:
        return f"`{'moves' if config.moves else 'block'}` draws the states"
    found = _as_written(model, config, matrices)
    if isinstance(found, NoiseFree) or starts == "none":
        return found
    states = fewest_starts(
        model, lambda each: isinstance(_as_written(each, config), NoiseFree), starts == "noiseless"
    )
    if not states:
        return found
    rewritten, names = starts_as_parameters(model, states)
    found = _as_written(rewritten, config)
    if isinstance(found, str):
        return found
    subject = "The starts of {} are" if len(states) > 1 else "The start of {} is"
    reason = f"{subject.format(listed(states))} learned like a parameter."
    return replace(found, starts=names, reasons=(reason, *found.reasons))


def _as_written(model: Model, config: Config, matrices: Matrices = "if large") -> NoiseFree | str:
    obstacles = []
    builders: dict[str, Callable[[Model, Config], NoiseFree | str]]
    builders = {"bootstrap": _formulas, "kalman": partial(kalman, matrices=matrices), "grid": grid}
    for name, build in builders.items():
        if config.filter in ("auto", name):
            try:
                with at_most(MAX_NODES):
                    found = build(model, config)
            except ConfigError as too_large:
                found = str(too_large)
            if isinstance(found, NoiseFree):
                return found
            obstacles += [found] if name != "bootstrap" or config.filter == name else []
    return "; and ".join(obstacles) or f"filter {config.filter!r} draws the states"


def _formulas(model: Model, config: Config) -> NoiseFree | str:
    """No state at all, or only noiseless ones."""
    steady = noiseless(model)
    if random := [name for name in model.transition if name not in steady]:
        return f"the bootstrap filter draws {listed(random)}"
    reasons = filter_reasons(model, "bootstrap", _NOTHING_SAMPLED)
    if steady:
        reasons = [f"Given the parameters, formulas fix {listed(steady)}: no state is sampled."]
    return NoiseFree("bootstrap", model, StateMover(model, Strategy(), config.lag), tuple(reasons))


def kalman(model: Model, config: Config, matrices: Matrices = "if large") -> NoiseFree | str:
    """The Kalman filter, on the model's own scale or else in logarithms."""
    analysis = find(model, True, matrices=matrices)
    if analysis.strategy.groups and not analysis.random:
        mover = analysis.mover(model, config.lag)
        reasons = tuple(filter_reasons(model, "kalman", analysis))
        return NoiseFree("kalman", model, mover, reasons, analysis)
    return kalman_in_logarithms(model, config) or (
        "the states are not all linear and normal, even in logarithms"
    )


def is_quick_to_compile(model: Model, config: Config) -> bool:
    """Whether a Kalman recursion over all the states fits in matrices, or surely in a program."""
    states, channels = len(model.states), len(model.observations)
    if 4 * (1 + config.lag) * states**2 * (states + channels) <= MAX_INSTRUCTIONS:
        return True
    logs = in_logarithms(model)
    return bool(logs and large_system(logs.model))


def kalman_in_logarithms(model: Model, config: Config) -> NoiseFree | None:
    """The Kalman filter of the model's logarithms, if that leaves nothing to sample."""
    logs = in_logarithms(model)
    if logs is None:
        return None
    analysis = find(logs.model, True)
    if analysis.random or not analysis.strategy.groups:
        return None
    logged = [*(name for name in model.states if name in logs.logged), *logs.channels]
    scale = f"the logarithm of {listed(logged)}" if logged else "logarithms"
    reason = (
        f"The Kalman recursion integrates out {listed(analysis.strategy.integrated)}, since the "
        f"model is linear and normal in {scale}: no state is sampled."
    )
    mover = LogKalmanMover(model, logs, analysis.mover(logs.model, config.lag))
    return NoiseFree("kalman", model, mover, (reason,), analysis)


def grid(model: Model, config: Config) -> NoiseFree | str:
    """The forward filter, which is the grid of finite states, or why it does not apply."""
    if why := forward.obstacle(model, config):
        return f"the forward filter cannot run, because {why}"
    mover = forward.ForwardMover(model, config)
    reason = (
        f"The forward filter sums over the {len(mover.chain.configurations)} configurations of "
        f"{listed(mover.chain.names)}: no state is sampled."
    )
    return NoiseFree("grid", model, mover, (reason,))
