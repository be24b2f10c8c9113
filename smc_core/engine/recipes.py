"""From a config to an estimator. Streams with the same model and method share their programs."""

import functools
import json
from dataclasses import asdict, dataclass, field
from weakref import WeakValueDictionary

from smc_core.config import Config, model_of
from smc_core.engine.estimator import Estimator
from smc_core.engine.grid_programs import GridPrograms
from smc_core.engine.particle_system import ParticleSystem
from smc_core.engine.programs import Programs
from smc_core.graph.nodes import at_most, building
from smc_core.graph.program import MAX_NODES
from smc_core.language import Model, angles
from smc_core.methods.filters.grid import GridGraphs
from smc_core.methods.learners.ibis import FEWEST_PARTICLES
from smc_core.methods.planning.assembly import assemble
from smc_core.methods.planning.planner import Plan, choose, choose_without_replay

#: The settings that no program depends on.
_FREE = {"seed", "particles", "history", "clock", "valid", "late", "max_transitions", "model"}
_FREE |= {"title", "unit", "labels", "start_time", "alarms"}


@dataclass(frozen=True)
class Recipe:
    model: Model
    plan: Plan
    #: Its `model` has the `starts` of states as further parameters.
    compiled: Programs | GridPrograms
    #: Whether one particle is enough.
    exact: bool
    #: By cadence, the same recipe with that given, for as long as `recipe_for` keeps it.
    paced: "WeakValueDictionary[float, Recipe]" = field(
        default_factory=WeakValueDictionary, compare=False, repr=False
    )

    @property
    def starts(self) -> tuple[str, ...]:
        return tuple(name for name in self.compiled.model.params if name not in self.model.params)

    @property
    def programs(self) -> Programs:
        """The engine's programs. Only a grid over a continuous state has none."""
        assert isinstance(self.compiled, Programs)
        return self.compiled

    def estimator(self, config: Config) -> Estimator:
        particles = 1 if self.exact else config.particles
        return ParticleSystem(self.programs, particles, config.seed or 0)


def recipe_for(config: Config, plan: Plan | None = None) -> Recipe:
    """With no `plan`, one is chosen."""
    # The plan does depend on a number of particles that is too small for a sampler.
    free = _FREE - {"particles"} if config.particles < FEWEST_PARTICLES else _FREE
    settings = config.model_dump_json(exclude=free)
    # Tables can be megabytes, so few recipes with large ones are kept.
    cached = _large_recipe if len(settings) > 100_000 else _small_recipe
    return cached(settings, plan and json.dumps(asdict(plan)))


def recipe_without_replay(config: Config, model: Model) -> Recipe:
    """What `auto` would give if it could not choose `replay`."""
    with at_most(MAX_NODES):
        plan = choose_without_replay(model, config)
    return recipe_for(config, plan)


@building()
def _recipe(settings: str, chosen: str | None) -> Recipe:
    config = Config.model_validate(json.loads(settings))
    model = model_of(config)
    with at_most(MAX_NODES):
        plan = Plan(**json.loads(chosen)) if chosen else choose(model, config)
        plan.reasons += [] if chosen else [*angles.warnings(model), *model.doubts]
        method, exact = assemble(model, config, plan)
        if isinstance(method, GridGraphs):
            return Recipe(model, plan, GridPrograms(method, config), exact)
    return Recipe(model, plan, Programs(method), exact)


_small_recipe, _large_recipe = (functools.lru_cache(size)(_recipe) for size in (128, 2))
