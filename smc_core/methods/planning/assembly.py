"""Build the method that a plan describes."""

from smc_core.config import Config
from smc_core.graph.nodes import symbol
from smc_core.graph.noise import is_random
from smc_core.language.model import Model
from smc_core.methods.analysis.conjugacy import find_conjugacy
from smc_core.methods.feynman_kac import FeynmanKac
from smc_core.methods.filters.block import BlockMover, Rescoring
from smc_core.methods.filters.state_mover import StateMover, Strategy, root
from smc_core.methods.interface import Learner
from smc_core.methods.learners import collapse, liu_west, random_walk
from smc_core.methods.learners.fixed import Fixed
from smc_core.methods.learners.online_em import OnlineEM
from smc_core.methods.learners.score import Score
from smc_core.methods.learners.storvik import Storvik
from smc_core.methods.planning.planner import Plan, analyse_filter


def assemble(model: Model, config: Config, plan: Plan) -> tuple[FeynmanKac, bool]:
    """The method, and whether one particle is enough for it."""
    if plan.learning == "ibis":
        # The engine only reweights; `estimators.ibis` resamples and moves.
        config = config.model_copy(update={"ess_threshold": 0.0})
    analysis = analyse_filter(model, plan.filter, plan.learned_by("storvik"), plan.learning)
    if config.block > 1:
        learners = _learners(model, config, plan, StateMover(model, Strategy()), samples=True)
        blocks = BlockMover(model, config.block)
        learners += [Rescoring(blocks)] if plan.learned_by("liu_west") else []
        return FeynmanKac(model, config, blocks, learners), False
    strategy = Strategy() if plan.filter == "bootstrap" else analysis.strategy
    mover = StateMover(model, strategy, config.lag)
    learners = _learners(model, config, plan, mover, analysis.random)
    alike = not analysis.random and not any(learner.needs_particles for learner in learners)
    method = FeynmanKac(model, config, mover, learners, auxiliary=plan.filter == "auxiliary")
    beliefs = mover.beliefs({name: symbol(name) for name in method.start})
    mover.identical = alike
    return method, alike and not is_random(*(belief.mean for belief in beliefs.values()))


def _learners(
    model: Model, config: Config, plan: Plan, mover: StateMover, samples: bool
) -> list[Learner]:
    learners: list[Learner] = []
    if names := plan.learned_by("direct") + plan.learned_by("ibis"):
        learners.append(Learner(names))
    if names := plan.learned_by("fixed"):
        # Block sampling keeps each particle's own copy of the parameters.
        learners.append(Fixed(names) if config.block == 1 else Learner(names))
    if names := plan.learned_by("random_walk"):
        discount = config.discount or random_walk.DISCOUNT
        learners.append(random_walk.ParameterDrift(model.params, names, discount))
    conjugate = plan.learned_by("storvik")
    redraws = plan.filter != "auxiliary"
    storvik = Storvik(model, find_conjugacy(model, conjugate), config.forgetting, redraws)
    if names := plan.learned_by("liu_west"):
        followers = {
            state: [root(state, basis) for basis in mover.bases[state]]
            for state in mover.strategy.integrated
        }
        learners.append(
            liu_west.LiuWest(
                model.params,
                names,
                not samples,
                config.discount,
                config.forgetting,
                followers,
                storvik.misfits,
            )
        )
    if conjugate:
        learners.append(storvik)
    jittered, drawn_once = plan.learned_by("liu_west"), bool(plan.learned_by("direct"))
    # With no states, Storvik's statistics are the data's own, and resampling loses nothing.
    if jittered or drawn_once or (conjugate and model.transition):
        limit = collapse.MERGING_SAMPLED if samples else collapse.MERGING_EXACT
        learners.append(
            collapse.CollapseCheck(model.params, jittered, drawn_once, limit, config.forgetting)
        )
    if plan.learned_by("score"):
        learners.append(Score(mover, not samples, config.forgetting))
    if plan.learned_by("online_em"):
        learners.append(OnlineEM(model, config.forgetting))
    return learners
