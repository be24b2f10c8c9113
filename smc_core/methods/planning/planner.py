"""Choose the filter and the learners for a model, and refuse what does not apply."""

from dataclasses import dataclass, field, replace

from smc_core.config import Config
from smc_core.distributions import support
from smc_core.distributions.transforms import is_continuous
from smc_core.errors import ConfigError
from smc_core.graph.nodes import Node, symbols
from smc_core.language.model import Model, previous
from smc_core.methods.analysis import differentiability
from smc_core.methods.analysis.conjugacy import ADVICE, find_conjugacy
from smc_core.methods.analysis.vague_priors import centre_if_vague
from smc_core.methods.filters import block
from smc_core.methods.filters.marginalisation import FilterAnalysis, find
from smc_core.methods.filters.proposals import proposals
from smc_core.methods.filters.state_mover import Strategy
from smc_core.methods.learners import online_em, paris
from smc_core.methods.planning.reasons import LEARNING_REASONS, filter_reasons, listed

#: `ibis` keeps `history` readings, or this many transitions if that is fewer.
IBIS_TRANSITIONS = 100_000
#: With fewer, half of a sampler's particles say too little to tune the other half's moves on.
FEWEST_PARTICLES = 20
_POINT_LEARNERS = ("score", "online_em")


@dataclass
class Plan:
    """What `auto` resolved to. A snapshot stores it, so a later release cannot choose otherwise."""

    filter: str = ""
    learning: str = "none"
    #: Each unknown parameter's learner.
    parameters: dict[str, str] = field(default_factory=dict)
    reasons: list[str] = field(default_factory=list)

    def learned_by(self, method: str) -> tuple[str, ...]:
        return tuple(name for name, own in self.parameters.items() if own == method)


def refuse(key: str, config: Config, reason: str) -> ConfigError:
    message = f"{key} {getattr(config, key)!r} does not apply to this model: {reason}"
    return ConfigError(message, code="method_not_applicable", pointer=f"/{key}")


def analyse_filter(
    model: Model, name: str, storvik: tuple[str, ...], learning: str = ""
) -> FilterAnalysis:
    """How the filter called `name` treats the states, when Storvik learns these parameters."""
    needed = find_conjugacy(model, storvik).reads if storvik else set()
    if name not in ("kalman", "rao_blackwell"):
        needed |= model.transition.keys() if learning in _POINT_LEARNERS else set()
        return find(model, False, needed, proposals(model))
    analysis = find(model, True, needed)
    proposed = [each for each in proposals(model) if each not in analysis.strategy.integrated]
    if not proposed:
        return analysis
    # A state has a proposal because it must be sampled, not the other way round.
    guided = find(model, True, needed, proposed)
    return replace(guided, obstacles=guided.obstacles | analysis.obstacles)


def choose(model: Model, config: Config) -> Plan:
    if model.change_points:
        return _change_points(config)
    plan = Plan()
    if config.learning == "storvik" and model.params:
        for name, reason in find_conjugacy(model, model.params).refusals.items():
            raise refuse(
                "learning",
                config,
                f"'{name}' is not conjugate, because {reason}. {ADVICE}. With learning 'auto', "
                "Liu-West learns the others",
            )
    if config.block > 1:
        return _block_plan(model, config)
    analysis = _choose_filter(model, config, plan)
    if model.params:
        _choose_learning(model, config, plan, analysis)
    _check_settings(model, config, plan, analysis)
    return plan


def _choose_filter(model: Model, config: Config, plan: Plan) -> FilterAnalysis:
    storvik = tuple(model.params) if config.learning == "storvik" else ()
    name: str = config.filter
    # A point learner differentiates the Kalman filter, or else looks back over sampled states.
    point = config.learning if model.params and config.learning in _POINT_LEARNERS else ""
    if name == "auto":
        name = "rao_blackwell"
        analysis = analyse_filter(model, name, storvik)
        samples = point == "online_em" or (point and analysis.random)
        if not analysis.strategy.groups or samples or (config.moves and not analysis.random):
            analysis = analyse_filter(model, "guided", storvik)
            name = "guided" if analysis.informed else "bootstrap"
        elif not analysis.random:
            name = "kalman"
    else:
        analysis = analyse_filter(model, name, storvik)
        _check_filter(model, config, analysis)
    if point:
        _check_point_learner(model, config, name, analysis)
    plan.filter = name
    plan.reasons += filter_reasons(model, name, analysis)
    return analysis


def _check_filter(model: Model, config: Config, analysis: FilterAnalysis) -> None:
    why = "; ".join(f"'{name}' must be sampled: {why}" for name, why in analysis.obstacles.items())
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


def _check_point_learner(model: Model, config: Config, name: str, analysis: FilterAnalysis) -> None:
    if reason := differentiability.obstacle(model):
        raise refuse("learning", config, f"{reason}; use 'auto'")
    if name in ("kalman", "rao_blackwell") and (analysis.random or config.learning == "online_em"):
        reason = f"it looks back over sampled states, and filter '{name}' integrates them out"
        raise refuse("learning", config, f"{reason}; leave filter at 'auto'")
    if (analysis.random or config.learning == "online_em") and (reason := paris.obstacle(model)):
        advice = "use 'auto', or for a linear and normal model 'score' with filter 'kalman'"
        raise refuse("learning", config, f"{reason}; {advice}")
    if config.learning == "online_em" and (reason := online_em.obstacle(model)):
        raise refuse("learning", config, f"{reason}; 'score' needs none")
    if config.moves:
        raise refuse("moves", config, f"learning '{config.learning}' cannot redo a step's sums")


def _block_plan(model: Model, config: Config) -> Plan:
    if reason := block.obstacle(model, config.block):
        raise refuse("block", config, reason)
    clashes = {
        "filter": config.filter not in ("auto", "bootstrap", "guided"),
        "learning": model.params and config.learning in ("storvik", "ibis", *_POINT_LEARNERS),
        "moves": config.moves,
        "lag": config.lag,
    }
    for key in filter(clashes.get, clashes):
        reason = f"it draws past states anew, so it cannot run with {key} {getattr(config, key)!r}"
        raise refuse("block", config, reason)
    plan = Plan("guided" if config.filter == "auto" else config.filter)
    plan.reasons.append(
        f"Each particle draws its latest {config.block} states anew at every reading, from a "
        "normal approximation of their law given the readings."
    )
    analysis = FilterAnalysis(Strategy(), informed=True, random=True, obstacles={})
    if model.params:
        _choose_learning(model, config, plan, analysis)
    _check_settings(model, config, plan, analysis)
    return plan


def _choose_learning(model: Model, config: Config, plan: Plan, analysis: FilterAnalysis) -> None:
    discrete = [name for name, prior in model.params.items() if not is_continuous(prior)]
    if config.learning != "auto":
        if discrete and config.learning in ("liu_west", "random_walk"):
            reason = f"'{discrete[0]}' is discrete and cannot be jittered; use 'auto' or 'direct'"
            raise refuse("learning", config, reason)
        if config.learning == "ibis" and (why := ibis_obstacle(model, config, analysis)):
            raise refuse("learning", config, why)
        plan.parameters = dict.fromkeys(model.params, config.learning)
        refusals = {}
    else:
        kept = analysis.strategy.integrated if plan.filter in ("kalman", "rao_blackwell") else ()
        hidden = frozenset([*kept, *map(previous, kept), *_lets_between(model, kept)])
        refusals = find_conjugacy(model, model.params, hidden).refusals
        if config.block > 1:
            refusals = dict.fromkeys(model.params, "block sampling draws past states anew")
        for name in model.params:
            fallback = "direct" if name in discrete else "liu_west"
            plan.parameters[name] = fallback if name in refusals else "storvik"
        # Hardly a draw from a vague prior is of use, and only tempering finds the posterior then.
        vague = any(map(centre_if_vague, model.params.values()))
        if refusals and (vague or not model.states) and not ibis_obstacle(model, config, analysis):
            plan.parameters = dict.fromkeys(model.params, "ibis")
    used = [method for method in LEARNING_REASONS if method in plan.parameters.values()]
    plan.learning = "+".join(used) or config.learning
    plan.reasons += [LEARNING_REASONS[m].format(listed(plan.learned_by(m))) for m in used]
    plan.reasons += [
        f"Storvik's filter cannot learn '{name}', because {why}." for name, why in refusals.items()
    ]


def ibis_obstacle(model: Model, config: Config, analysis: FilterAnalysis) -> str:
    """Why MCMC on the exact likelihood cannot learn the parameters; empty if it can."""
    if analysis.random:
        why = "".join(f"; '{name}' must be sampled: {w}" for name, w in analysis.obstacles.items())
        return (
            "it needs the exact likelihood, of a static model or of a linear-Gaussian one under "
            f"the Kalman filter{why}. Use 'liu_west' online, or a `pmmh` or `smc2` job"
        )
    for name, prior in model.params.items():
        if not is_continuous(prior) and not support(prior).integer:
            return f"the prior of '{name}' is part discrete and part continuous"
    if config.forgetting < 1:
        return "it cannot forget; use 'liu_west', or leave forgetting at 1"
    if config.particles < FEWEST_PARTICLES:
        return f"it needs at least {FEWEST_PARTICLES} particles"
    return ""


def jittered_or_kept(model: Model) -> dict[str, str]:
    """The learners that take over from `ibis`."""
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


def _check_settings(model: Model, config: Config, plan: Plan, analysis: FilterAnalysis) -> None:
    methods = set(plan.parameters.values())
    if config.moves and not (model.states and (analysis.random or plan.filter == "bootstrap")):
        raise refuse("moves", config, "no state is sampled, so there is nothing to move")
    if config.lag and not model.states:
        raise refuse("lag", config, "it has no `state` statement, so nothing to smooth")
    if config.forgetting < 1 and methods & {"direct", "random_walk"}:
        reason = f"learning '{plan.learning}' cannot forget; use 'storvik' or 'liu_west'"
        raise refuse("forgetting", config, reason)
    # These do no harm, and one config may serve with `params` that fix what it would learn.
    idle = {
        "learning": not methods,
        "forgetting": not methods,
        "discount": not methods & {"liu_west", "random_walk", "ibis"},
    }
    why = "only Liu-West and the random walk use it" if methods else "no parameter is unknown"
    for key in filter(idle.get, idle):
        if getattr(config, key) != Config.model_fields[key].default:
            plan.reasons.append(f"`{key}` has no effect here: {why}.")
