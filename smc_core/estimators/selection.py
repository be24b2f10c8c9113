"""Which estimator a recipe runs on: one around whole filters, or the engine alone.

Each is imported when first needed. Together they would add a twentieth to `import smc_core`.
"""

from smc_core.config import Config
from smc_core.engine.estimator import Estimator
from smc_core.engine.grid_programs import GridPrograms
from smc_core.engine.recipes import Recipe
from smc_core.estimators.started import started


def estimator_for(recipe: Recipe, config: Config) -> Estimator:
    """A new one, which has seen no reading."""
    return started(bare_estimator_for(recipe, config), recipe.model, config)


def bare_estimator_for(recipe: Recipe, config: Config) -> Estimator:
    """One that knows nothing of `start_time`."""
    model = recipe.model
    if model.change_points:
        from smc_core.estimators.change_points.stream import ChangePoints

        return ChangePoints(model.change_points, next(iter(model.observations)), config)
    if recipe.plan.replays:
        from smc_core.estimators.replay.estimator import Replay

        return Replay(recipe, config)
    if isinstance(recipe.compiled, GridPrograms):
        from smc_core.estimators.grid import GridPoints

        return GridPoints.alone(recipe.compiled, config.seed or 0)
    if recipe.plan.learning == "ibis":
        from smc_core.estimators.ibis import Ibis

        return Ibis(recipe, config)
    return recipe.estimator(config)
