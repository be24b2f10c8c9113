"""The noise-free filter that `replay` runs on, and whether `auto` should choose it."""

from dataclasses import dataclass

from smc_core.config import Config
from smc_core.distributions import is_circular
from smc_core.language.model import Model
from smc_core.methods.analysis.chain import NoChainError, find_chain
from smc_core.methods.analysis.conjugacy import find_conjugacy
from smc_core.methods.analysis.leaps import leaping
from smc_core.methods.filters import forward
from smc_core.methods.filters.grid import GridGraphs
from smc_core.methods.filters.log_kalman import LogKalmanMover
from smc_core.methods.filters.marginalisation import Matrices, matrices_for
from smc_core.methods.learners import replay
from smc_core.methods.planning.noise_free import NoiseFree, is_quick_to_compile, noise_free_filter

#: The most that `auto` lets the forward filter's configurations, squared and times 1 + lag, come
#: to. Its program then compiles in about two seconds at worst.
_MOST_FORWARD = 625
#: A grid's cost beside Liu-West's with 1,000 particles, as benchmarks/core/long_cases.py finds it:
#: for a normal transition and 256 points; the factor for one that is not normal, and for a density
#: with a kink; and the most that `auto` accepts.
_GRID_COST, _NOT_NORMAL, _KINK, _MOST_COST = 25, 5, 5, 300
DISCOUNT_IS_SET = "`discount` is set, which is Liu-West's; leave it out to have replay"


@dataclass(frozen=True)
class OnGrid:
    """A grid over one continuous state. It is to `GridPoints` what `NoiseFree` is to the engine."""

    model: Model
    graphs: GridGraphs
    reasons: tuple[str, ...]
    filter: str = "grid"
    starts: tuple[str, ...] = ()


def continuous_grid(model: Model, config: Config) -> OnGrid | str:
    """The grid filter of a model with one continuous sampled variable, or why there is none."""
    try:
        chain = find_chain(model)
        # Forgetting counts transitions, so it needs them one by one.
        fused = leaping(model, chain) if config.step and config.forgetting == 1 else None
        graphs = GridGraphs(model, fused or chain, leaps=bool(fused))
    except NoChainError as obstacle:
        return str(obstacle)
    if config.lag:
        return "a grid over a continuous state cannot keep a `lag`"
    reason = f"A grid that moves with '{graphs.chain.name}' sums over it: no state is sampled."
    return OnGrid(model, graphs, (reason,))


def only_continuous_grid(model: Model, config: Config) -> OnGrid | None:
    """The continuous grid, if that is what `filter: "grid"` means: the states are not finite."""
    on_grid = continuous_grid(model, config)
    return on_grid if isinstance(on_grid, OnGrid) and forward.obstacle(model, config) else None


def exact_filter(
    model: Model, config: Config, matrices: Matrices = "if large"
) -> NoiseFree | OnGrid | str:
    """The cheapest noise-free filter that the config allows, or why there is none.

    A start becomes a parameter if that gives one. With no other unknown, only a noiseless state's
    does, since sampling serves the others well.
    """
    found = noise_free_filter(model, config, "any" if model.params else "noiseless", matrices)
    if isinstance(found, NoiseFree) or config.moves or config.block > 1:
        return found
    if config.filter not in ("auto", "grid"):
        return found
    on_grid = continuous_grid(model, config)
    return (
        f"{found}; and no grid will do, because {on_grid}" if isinstance(on_grid, str) else on_grid
    )


def replay_filter(model: Model, config: Config) -> NoiseFree | OnGrid | str:
    """The filter that replay would run on, or why replay does not apply."""
    found = exact_filter(model, config, matrices_for(model))
    if isinstance(found, str):
        return f"it needs a filter with no noise, but {found}"
    if found.starts and config.forgetting < 1:
        return "it would forget a state's start along with the parameters"
    return replay.obstacle(found.model, config) or found


def why_not_by_default(found: NoiseFree | OnGrid, config: Config) -> str:
    """Why `auto` passes replay over although it applies, or ""."""
    return _unsuited(found, config) or DISCOUNT_IS_SET * (config.discount is not None)


def _unsuited(found: NoiseFree | OnGrid, config: Config) -> str:
    model = found.model
    if not model.states and not find_conjugacy(model, model.params).refusals:
        return "with no state, Storvik's sums are exact already"
    if config.filter != "auto":
        return "filter 'bootstrap' draws the states" if config.filter == "bootstrap" else ""
    if isinstance(found, OnGrid):
        return _too_dear(found.graphs)
    if isinstance(found.mover, forward.ForwardMover):
        count = len(found.mover.chain.configurations)
        if count**2 * (1 + config.lag) > _MOST_FORWARD:
            return f"a forward filter over {count} configurations is slow to compile{_ASK}"
    if isinstance(found.mover, LogKalmanMover) and not is_quick_to_compile(model, config):
        return f"so large a Kalman filter is slow to compile{_ASK}"
    return ""


_ASK = "; ask for learning 'replay' to have it all the same"


def _too_dear(graphs: GridGraphs) -> str:
    if graphs.has_jump():
        return f"a density jumps as the state varies, which a grid resolves poorly{_ASK}"
    if is_circular(graphs.chain.later.law):
        return f"a grid on the line follows a `von_mises` transition only at great cost{_ASK}"
    parts, unknowns = graphs.stages[1].parts, len(graphs.model.params)
    cost = _GRID_COST * (1 + len(parts)) / 2 * replay.point_counts(unknowns)[0] / 256
    # Liu-West's own cost grows with the unknowns too.
    cost /= max(unknowns / 4, 1)
    cost *= _NOT_NORMAL if any(part.log_density is not None for part in parts) else 1
    cost *= _KINK if graphs.has_kink() else 1
    if cost > _MOST_COST:
        return f"its grids would cost about {round(cost, -2):,.0f} times as much{_ASK}"
    return ""
