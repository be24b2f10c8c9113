"""Which estimator a recipe runs on: a sampler, or the engine alone."""

from smc_core.config import Config
from smc_core.engine.estimator import Estimator
from smc_core.engine.recipes import Recipe
from smc_core.estimators.change_points.stream import ChangePoints
from smc_core.estimators.ibis import Ibis


def estimator_for(recipe: Recipe, config: Config) -> Estimator:
    model = recipe.model
    if model.change_points:
        return ChangePoints(model.change_points, next(iter(model.observations)), config)
    return Ibis(recipe, config) if recipe.plan.learning == "ibis" else recipe.estimator(config)
