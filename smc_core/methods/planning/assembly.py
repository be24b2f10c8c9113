"""Build the method that a plan describes."""

from smc_core.config import Config
from smc_core.graph.nodes import symbol
from smc_core.graph.noise import is_random
from smc_core.language.model import Model
from smc_core.methods.feynman_kac import FeynmanKac
from smc_core.methods.filters import block
from smc_core.methods.filters.grid import GridGraphs
from smc_core.methods.filters.marginalisation import FilterAnalysis
from smc_core.methods.filters.state_mover import StateMover, Strategy
from smc_core.methods.interface import Learner, Mover
from smc_core.methods.learners import ancestry, collapse
from smc_core.methods.learners.method import Assembly
from smc_core.methods.planning.learning_methods import LEARNING_METHODS
from smc_core.methods.planning.planner import Plan, analyse_filter, needed_values, rewritten_filter
from smc_core.methods.planning.replay_filter import OnGrid, exact_filter, only_continuous_grid


def assemble(model: Model, config: Config, plan: Plan) -> tuple[FeynmanKac | GridGraphs, bool]:
    """The plan's Feynman-Kac model or grid, and whether one particle is enough for it.

    One is enough if neither the step, the learners nor the reports involve a random draw.
    """
    learned = plan.learned
    if plan.replays:
        found = exact_filter(model, config, "always" if plan.matrices else "if large")
        assert not isinstance(found, str)
        if isinstance(found, OnGrid):
            return found.graphs, False
        model, mover, analysis = found.model, found.mover, found.analysis
        learned = {"replay": tuple(model.params)}
    elif plan.filter == "grid" and (on_grid := only_continuous_grid(model, config)):
        return on_grid.graphs, True
    else:
        mover, analysis = _mover(model, config, plan)
    if any(LEARNING_METHODS[name].own_resampling for name in learned):
        config = config.model_copy(update={"ess_threshold": 0.0})
    learners = _learners(Assembly(model, config, plan.filter, analysis, mover, learned))
    method = FeynmanKac(model, config, mover, learners, auxiliary=plan.filter == "auxiliary")
    if analysis.random or any(learner.needs_particles for learner in learners):
        return method, False
    beliefs = mover.beliefs({name: symbol(name) for name in method.start})
    mover.identical = True
    return method, not is_random(*(belief.mean for belief in beliefs.values()))


def _mover(model: Model, config: Config, plan: Plan) -> tuple[Mover, FilterAnalysis]:
    if config.block > 1:
        return block.BlockMover(model, config.block), block.ANALYSIS
    if found := rewritten_filter(model, config, plan.filter):
        return found.mover, found.analysis
    needed = needed_values(model, plan.learned)
    smooths = any(LEARNING_METHODS[name].smooths for name in plan.learned)
    if smooths and plan.filter not in ("kalman", "rao_blackwell"):
        needed |= model.transition.keys()
    analysis = analyse_filter(model, plan.filter, needed, "always" if plan.matrices else "never")
    if plan.filter == "bootstrap":
        return StateMover(model, Strategy(), config.lag), analysis
    return analysis.mover(model, config.lag), analysis


def _learners(assembly: Assembly) -> list[Learner]:
    """The learners in the order in which their hooks run, which is the table's in reverse.

    So Storvik's filter redraws its parameters last, given those that Liu-West has just jittered.
    """
    model, learned = assembly.model, assembly.learned
    learners = [LEARNING_METHODS[m].build(assembly, learned[m]) for m in reversed([*learned])]

    def degrading_by(cause: str) -> tuple[str, ...]:
        methods = [m for m in learned if LEARNING_METHODS[m].degrades_by == cause]
        return tuple(name for m in methods for name in learned[m])

    jittered, drawn_once = degrading_by("jitter"), bool(degrading_by("single_draw"))
    # With no states, sums along a path are the data's own, and resampling loses nothing.
    degrades = bool(jittered or drawn_once or (degrading_by("path_sums") and model.transition))
    if degrades:
        limit = collapse.MERGING_SAMPLED if assembly.analysis.random else collapse.MERGING_EXACT
        forgetting = assembly.config.forgetting
        learners.append(
            collapse.CollapseCheck(model.params, jittered, drawn_once, limit, forgetting)
        )
    learners += ancestry.checks(assembly, degrades, bool(jittered))
    if jittered and isinstance(assembly.mover, block.BlockMover):
        learners.append(block.Rescoring(assembly.mover))
    return learners
