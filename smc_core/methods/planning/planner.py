"""Choose the filter and the learners for a model, and refuse what does not apply."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from smc_core.config import Config
from smc_core.distributions.transforms import is_continuous
from smc_core.errors import ConfigError
from smc_core.graph.nodes import Node, symbols
from smc_core.language.model import Model, previous
from smc_core.methods.analysis.conjugacy import find_conjugacy
from smc_core.methods.analysis.linear_system import (
    LARGEST_GROUP,
    is_quicker_on_matrices,
    large_system,
    linear_system,
)
from smc_core.methods.analysis.logarithms import in_logarithms
from smc_core.methods.analysis.vague_priors import centre_if_vague
from smc_core.methods.filters import block
from smc_core.methods.filters.marginalisation import FilterAnalysis, Matrices, find, matrices_for
from smc_core.methods.filters.proposals import proposals
from smc_core.methods.learners.ibis import FEWEST_PARTICLES
from smc_core.methods.learners.method import LearningMethod, Names, Setup
from smc_core.methods.learners.replay import MOST_UNKNOWNS
from smc_core.methods.planning.learning_methods import LEARNING_METHODS
from smc_core.methods.planning.noise_free import (
    NoiseFree,
    grid,
    is_quick_to_compile,
    kalman_in_logarithms,
)
from smc_core.methods.planning.noiseless_readings import noiseless_obstacle
from smc_core.methods.planning.reasons import filter_reasons, listed
from smc_core.methods.planning.replay_filter import (
    DISCOUNT_IS_SET,
    OnGrid,
    continuous_grid,
    exact_filter,
    only_continuous_grid,
    replay_filter,
    why_not_by_default,
)

#: The learners that read neither the states' values nor their derivatives.
_NEED_ONLY_WEIGHTS = ("liu_west", "random_walk", "adaptive_walk", "direct", "ibis")


@dataclass
class Plan:
    """What `auto` resolved to. A snapshot stores it, so a later release cannot choose otherwise."""

    filter: str = ""
    learning: str = "none"
    #: Each unknown parameter's learner.
    parameters: dict[str, str] = field(default_factory=dict)
    reasons: list[str] = field(default_factory=list)
    #: Whether the Kalman recursion runs on whole matrices, and not as a graph. The two round
    #: differently and keep different clouds.
    matrices: bool = False

    @property
    def replays(self) -> bool:
        """Whether `replay` runs. It may have only states' starts to learn, and no parameter."""
        return "replay" in self.learning.split("+")

    @property
    def learned(self) -> dict[str, Names]:
        """The parameters of each learner in use, in the order of the learners' table."""
        return {
            method: names
            for method in LEARNING_METHODS
            if (names := tuple(name for name, own in self.parameters.items() if own == method))
        }


def refuse(key: str, config: Config, reason: str) -> ConfigError:
    message = f"{key} {getattr(config, key)!r} does not apply to this model: {reason}"
    return ConfigError(message, code="method_not_applicable", pointer=f"/{key}")


def needed_values(model: Model, learned: Mapping[str, Names]) -> set[str]:
    """The variables that the filter must sample, for these learners of these parameters."""
    return set().union(*(LEARNING_METHODS[m].needs_values(model, n) for m, n in learned.items()))


def analyse_filter(
    model: Model, name: str, needed: Collection[str] = (), matrices: Matrices = "if large"
) -> FilterAnalysis:
    """How the filter called `name` treats the states, if it must sample those in `needed`."""
    if name not in ("kalman", "rao_blackwell"):
        return find(model, False, needed, proposals(model))
    analysis = find(model, True, needed, matrices=matrices)
    if analysis.system:
        return analysis
    proposed = [each for each in proposals(model) if each not in analysis.strategy.integrated]
    if not proposed:
        return analysis
    # A state has a proposal because it must be sampled, not the other way round.
    guided = find(model, True, needed, proposed)
    return replace(guided, obstacles=guided.obstacles | analysis.obstacles)


def rewritten_filter(model: Model, config: Config, name: str) -> NoiseFree | None:
    """The filter called `name`, if it is one that `analyse_filter` does not describe.

    Those are "grid", and "kalman" for a model that is linear and normal only in logarithms.
    """
    if name == "grid":
        found = grid(model, config)
        if isinstance(found, str):
            why = f"; and no grid will do, because {continuous_grid(model, config)}"
            raise refuse("filter", config, found + why * (config.filter == "grid"))
        return found
    may_be_logs = name == "kalman" and not (is_quicker_on_matrices(model) or large_system(model))
    in_logs = kalman_in_logarithms(model, config) if may_be_logs else None
    return in_logs if in_logs and analyse_filter(model, name).random else None


def plain_filter(model: Model, config: Config) -> str:
    """The filter that `auto` chooses among those that `analyse_filter` describes."""
    return _choose_filter(model, config.model_copy(update={"filter": "auto"}), None)[0].filter


def choose(model: Model, config: Config) -> Plan:
    """The plan for a config. A setting that does not apply raises `ConfigError`.

    `auto` prefers `replay` wherever a filter has no noise, since only its errors do not build up.
    """
    if model.change_points or config.learning not in ("auto", "replay"):
        return choose_without_replay(model, config)
    # With no parameter, replay can only serve a start, which a search is needed to find.
    may_learn = model.params or any(isinstance(law, Node) for law in model.transition.values())
    if not model.params and config.filter == "auto" and is_quicker_on_matrices(model):
        may_learn = False  # It is exact as it stands, and the search would build its matrices.
    found = replay_filter(model, config) if may_learn else ""
    if isinstance(found, str):
        if model.params and config.learning == "replay":
            raise refuse("learning", config, f"{found}; use 'auto'")
        why_not = found
    else:
        why_not = why_not_by_default(found, config) if config.learning == "auto" else ""
        if found.model.params and not why_not:
            return _replay_plan(model, config, found)
    plan = choose_without_replay(model, config)
    if model.params or (why_not and _has_starts_to_learn(model, config, found)):
        if why_not == DISCOUNT_IS_SET:  # That is an effect, even if no learner then reads it.
            plan.reasons = [each for each in plan.reasons if not each.startswith("`discount` has")]
        plan.reasons.append(f"Replay is not used: {why_not}.")
    return plan


def _has_starts_to_learn(model: Model, config: Config, found: NoiseFree | OnGrid | str) -> bool:
    """Whether replay, but for one of its limits, would have learned the states' starts."""
    if len(model.states) > MOST_UNKNOWNS or config.particles < FEWEST_PARTICLES:
        found = exact_filter(model, config, matrices_for(model))
    return not isinstance(found, str) and bool(found.starts)


def _replay_plan(model: Model, config: Config, found: NoiseFree | OnGrid) -> Plan:
    unknowns = listed(model.params) if model.params else "the start"
    reasons = [*found.reasons, LEARNING_METHODS["replay"].reason.format(unknowns)]
    plan = Plan(found.filter, "replay", dict.fromkeys(model.params, "replay"), reasons)
    plan.matrices = isinstance(found, NoiseFree) and bool(found.analysis.system)
    _check_settings(model, config, plan, samples=False)
    return plan


def choose_without_replay(model: Model, config: Config) -> Plan:
    """Settle the filter, then learners that keep one cloud of particles."""
    if model.change_points:
        return _change_points(config)
    if (
        config.filter == "grid"
        and config.block == 1
        and (on_grid := only_continuous_grid(model, config))
    ):
        return _grid_plan(model, config, on_grid)
    asked = (
        LEARNING_METHODS[config.learning] if model.params and config.learning != "auto" else None
    )
    if asked and (why := asked.model_obstacle(model)):
        raise refuse("learning", config, why)
    if config.block == 1 and (found := rewritten_filter(model, config, _wanted(model, config))):
        return _plan_around(found, config, asked)
    setup, reasons = (_choose_blocks if config.block > 1 else _choose_filter)(model, config, asked)
    plan = Plan(setup.filter, reasons=reasons, matrices=bool(setup.analysis.system))
    if config.block == 1 and setup.analysis.random:
        plan.reasons += _logarithms_given_up(model, config)
    if model.params:
        _choose_learning(setup, plan, asked)
    _check_settings(setup.model, config, plan, setup.analysis.random)
    return plan


def _grid_plan(model: Model, config: Config, on_grid: OnGrid) -> Plan:
    """One grid over a continuous state. Its size varies, so it cannot be part of a particle."""
    if model.params:
        why = replay_filter(model, config)
        why = f", and {why}" if isinstance(why, str) else "; leave learning at 'auto'"
        key = "filter" if config.learning == "auto" else "learning"
        raise refuse(key, config, f"only `replay` can learn over a continuous state's grid{why}")
    plan = Plan("grid", reasons=list(on_grid.reasons))
    _check_settings(model, config, plan, samples=False)
    return plan


def _wanted(model: Model, config: Config) -> str:
    """`config.filter`, or "kalman" where `auto` should try the model's logarithms."""
    is_tried = _may_try_logarithms(model, config) and is_quick_to_compile(model, config)
    return "kalman" if is_tried else config.filter


def _may_try_logarithms(model: Model, config: Config) -> bool:
    keeps_particles = model.params or config.moves or config.learning in ("storvik", "liu_west")
    return config.filter == "auto" and not keeps_particles and not large_system(model)


def _logarithms_given_up(model: Model, config: Config) -> list[str]:
    """A plan's sentence, if only its size keeps `auto` from the Kalman filter in logarithms."""
    if not _may_try_logarithms(model, config) or is_quick_to_compile(model, config):
        return []
    logs = in_logarithms(model)
    reason = (
        "The model is linear and normal in logarithms, but so large an exact filter is slow to "
        "compile; ask for filter 'kalman' to have it all the same."
    )
    return [reason] if logs and linear_system(logs.model) else []


def _plan_around(found: NoiseFree, config: Config, asked: LearningMethod | None) -> Plan:
    """The plan for a rewritten filter, which gives the learners nothing but weights."""
    setup = Setup(found.model, config, found.filter, found.analysis)
    plan = Plan(found.filter, reasons=list(found.reasons), matrices=bool(found.analysis.system))
    if asked and config.learning not in _NEED_ONLY_WEIGHTS:
        why = f"filter '{found.filter}' gives it neither the states' values nor their derivatives"
        raise refuse(
            "learning", config, f"{why}; use 'auto', or one of {listed(_NEED_ONLY_WEIGHTS)}"
        )
    if found.model.params:
        _choose_learning(setup, plan, asked, conjugate=False)
    _check_settings(setup.model, config, plan, setup.analysis.random)
    return plan


def _choose_filter(
    model: Model, config: Config, asked: LearningMethod | None
) -> tuple[Setup, list[str]]:
    needed = asked.needs_values(model, tuple(model.params)) if asked else ()
    name: str = config.filter
    matrices = _use_of_matrices(model, config, asked)
    if name == "auto":
        name = "rao_blackwell"
        analysis = analyse_filter(model, name, needed, matrices)
        if why := noiseless_obstacle(model, name, analysis):
            raise refuse("filter", config, why)
        samples = asked and not asked.allows_integration(analysis)
        if not analysis.strategy.groups or samples or (config.moves and not analysis.random):
            guided = analyse_filter(model, "guided", needed)
            limits = tuple(dict.fromkeys((*analysis.limits, *guided.limits)))
            analysis = replace(guided, limits=limits)
            name = "guided" if analysis.informed else "bootstrap"
        elif not analysis.random:
            name = "kalman"
    else:
        analysis = analyse_filter(model, name, needed, matrices)
        _check_filter(model, config, analysis)
    reasons = filter_reasons(model, name, analysis)
    reasons += analysis.limits if config.filter != "bootstrap" else ()
    return Setup(model, config, name, analysis), reasons


def _use_of_matrices(model: Model, config: Config, asked: LearningMethod | None) -> Matrices:
    """Matrices give learners only weights. Those that can use more get a graph, for as many states
    as one can hold.
    """
    if not asked or config.learning in ("direct", "ibis"):
        return matrices_for(model)
    system = large_system(model)
    if not system or system.fits_in_graph():
        return "never"
    if config.learning not in _NEED_ONLY_WEIGHTS and config.filter not in ("bootstrap", "guided"):
        why = (
            f"it needs the states' values or derivatives, and a Kalman filter of over "
            f"{LARGEST_GROUP} linked states gives neither; use 'auto', or one of "
            f"{listed(_NEED_ONLY_WEIGHTS)}"
        )
        raise refuse("learning", config, why)
    return "if large"


def _check_filter(model: Model, config: Config, analysis: FilterAnalysis) -> None:
    why = "; ".join(f"'{name}' must be sampled: {why}" for name, why in analysis.obstacles.items())
    if obstacle := noiseless_obstacle(model, config.filter, analysis):
        raise refuse("filter", config, obstacle)
    if config.filter == "bootstrap":
        return
    if not model.states:
        raise refuse("filter", config, "it has no `state` statement; leave filter at 'auto'")
    if config.filter in ("kalman", "rao_blackwell") and not analysis.strategy.groups:
        raise refuse("filter", config, f"no state is linear and normal. {why or 'None has noise'}")
    if config.filter == "kalman" and analysis.random:
        why = why or "an init, a let or a mixture that is not normal must be sampled"
        raise refuse("filter", config, f"{why}. 'rao_blackwell' integrates out the rest")
    if config.filter == "guided" and not analysis.informed:
        raise refuse(
            "filter",
            config,
            "a proposal can be derived only for a discrete state, or a normal one that is read "
            "linearly with normal noise or through counts. Write a `propose` statement, or use "
            "'auxiliary'",
        )


def _choose_blocks(
    model: Model, config: Config, asked: LearningMethod | None
) -> tuple[Setup, list[str]]:
    if reason := block.obstacle(model, config.block):
        raise refuse("block", config, reason)
    clashes = {
        "filter": config.filter not in ("auto", "bootstrap", "guided"),
        "learning": asked and not asked.allows_block,
        "moves": config.moves,
        "lag": config.lag,
    }
    for key in filter(clashes.get, clashes):
        reason = f"it draws past states anew, so it cannot run with {key} {getattr(config, key)!r}"
        raise refuse("block", config, reason)
    name = "guided" if config.filter == "auto" else config.filter
    reason = (
        f"Each particle draws its latest {config.block} states anew at every reading, from a "
        "normal approximation of their law given the readings."
    )
    return Setup(model, config, name, block.ANALYSIS), [reason]


def _choose_learning(
    setup: Setup, plan: Plan, asked: LearningMethod | None, conjugate: bool = True
) -> None:
    config = setup.config
    remarks: list[str] = []
    if asked is None:
        plan.parameters, remarks = _auto_learning(setup, conjugate)
    elif why := asked.obstacle(setup):
        raise refuse("learning", config, why)
    else:
        plan.parameters = dict.fromkeys(setup.model.params, config.learning)
    plan.learning = "+".join(plan.learned)
    for name, parameters in plan.learned.items():
        method = LEARNING_METHODS[name]
        if config.moves and method.moves_obstacle:
            raise refuse("moves", config, f"learning '{name}' {method.moves_obstacle}")
        plan.reasons.append(method.reason.format(listed(parameters)))
    plan.reasons += remarks


def _auto_learning(setup: Setup, conjugate: bool) -> tuple[dict[str, str], list[str]]:
    """`auto` where replay is not used: each parameter's learner, and remarks for the plan.

    1. Storvik's filter, if every parameter is conjugate.
    2. Otherwise IBIS where it applies, if the model is static or has a vague prior.
    3. Otherwise Storvik's for the conjugate ones, and Liu-West for the rest (`direct` if discrete).

    Without `conjugate`, the filter has no values for Storvik's sums.
    """
    model = setup.model
    unfit = (
        _not_conjugate(setup) if conjugate else dict.fromkeys(model.params, "no state is sampled")
    )
    remarks = [f"Storvik's filter cannot learn '{n}', because {why}." for n, why in unfit.items()]
    if not unfit:
        return dict.fromkeys(model.params, "storvik"), remarks
    # Hardly a draw from a vague prior is of use, and only tempering finds the posterior then.
    vague = any(map(centre_if_vague, model.params.values()))
    if (vague or not model.states) and not LEARNING_METHODS["ibis"].obstacle(setup):
        return dict.fromkeys(model.params, "ibis"), remarks
    if (vague or not model.states) and not setup.analysis.random:
        remarks.append(f"IBIS is not used: {LEARNING_METHODS['ibis'].obstacle(setup)}.")
    fallback = jittered_or_kept(model)
    return {n: fallback[n] if n in unfit else "storvik" for n in model.params}, remarks


def _not_conjugate(setup: Setup) -> dict[str, str]:
    """Why Storvik's filter cannot learn a parameter without undoing the choice of filter."""
    model = setup.model
    if setup.config.block > 1:
        return dict.fromkeys(model.params, "block sampling draws past states anew")
    kept = setup.analysis.strategy.integrated
    hidden = frozenset([*kept, *map(previous, kept), *_lets_between(model, kept)])
    return find_conjugacy(model, model.params, hidden).refusals


def jittered_or_kept(model: Model) -> dict[str, str]:
    """Learners that suit any model: Liu-West for each continuous parameter, else `direct`."""
    return {n: "liu_west" if is_continuous(p) else "direct" for n, p in model.params.items()}


def _change_points(config: Config) -> Plan:
    for key in ("filter", "learning", "discount", "forgetting", "block", "lag"):
        if getattr(config, key) != Config.model_fields[key].default:
            raise refuse(key, config, "change points have their own sampler; leave it out")
    reason = "Each particle is a path of the rate, moved by births, deaths and shifts of its knots."
    return Plan(filter="change_points", reasons=[reason])


def _lets_between(model: Model, integrated: tuple[str, ...]) -> set[str]:
    """The normal lets that feed integrated states: to draw them would undo the integration."""
    found = set(integrated)
    for name, law in reversed(model.transition.items()):
        if name in found:
            mean = law if isinstance(law, Node) else law.args[0]
            feeding = symbols(mean) & model.transition.keys() - set(model.states)
            found |= {n for n in feeding if getattr(model.transition[n], "name", "") == "normal"}
    return found


def _check_settings(model: Model, config: Config, plan: Plan, samples: bool) -> None:
    methods = [LEARNING_METHODS[name] for name in (("replay",) if plan.replays else plan.learned)]
    if plan.filter not in ("kalman", "rao_blackwell") and (
        obstacle := noiseless_obstacle(model, plan.filter)
    ):
        raise refuse("block" if config.block > 1 else "filter", config, obstacle)
    if config.moves and not (model.states and (samples or plan.filter == "bootstrap")):
        raise refuse("moves", config, "no state is sampled, so there is nothing to move")
    if config.lag and not model.states:
        raise refuse("lag", config, "it has no `state` statement, so nothing to smooth")
    if config.forgetting < 1 and not all(method.forgets for method in methods):
        reason = f"learning '{plan.learning}' cannot forget; use 'auto', 'storvik' or 'liu_west'"
        raise refuse("forgetting", config, reason)
    # These do no harm, and one config may serve with `params` that fix what it would learn.
    idle = {
        "learning": not methods,
        "forgetting": not methods,
        "discount": not any(method.uses_discount for method in methods),
    }
    why = "only Liu-West and the random walk use it" if methods else "no parameter is unknown"
    for key in filter(idle.get, idle):
        if getattr(config, key) != Config.model_fields[key].default:
            plan.reasons.append(f"`{key}` has no effect here: {why}.")
