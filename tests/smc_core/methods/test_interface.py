"""A mover that shares nothing with `StateMover` runs on the engine, through `Mover` alone."""

import numpy as np
import pytest
from scipy import stats

from smc_core.config import Config
from smc_core.distributions import Distribution, log_density
from smc_core.engine.particle_system import ParticleSystem
from smc_core.engine.programs import Programs
from smc_core.graph import noise
from smc_core.graph.functions import where
from smc_core.graph.nodes import ONE, ZERO, symbol
from smc_core.language import read_model
from smc_core.methods.feynman_kac import LOGLIK, FeynmanKac
from smc_core.methods.interface import Belief, Move, Mover

SOURCE = "init x ~ normal(0, 1); state x ~ normal(prev(x), 1); observe y ~ normal(x, 1)"
READINGS, SEEDS = np.array([0.5, 1.5, 0.2, -1.0, -0.4, 1.1]), 40


class Level(Mover):
    """The model above by hand, with a lag of 1 and its own names for the columns."""

    model = read_model(SOURCE, {}, {})

    def start(self):
        return {"now": ZERO, "last": ZERO, "before": ZERO}

    def move(self, cloud, phase, present):
        x = cloud["now"] + noise.normal("x")
        density = log_density(Distribution("normal", (x, ONE)), symbol("y"))
        return Move({"now": x}, where(present["y"], density, 0))

    def predict(self, cloud, phase):
        return {"y": [(ONE, Distribution("normal", (cloud["now"], ONE * 2**0.5)))]}

    def beliefs(self, cloud):
        return {"x": Belief(cloud["now"])}

    def log_predictive(self, cloud, present):
        return -((symbol("y") - cloud["now"]) ** 2) / 4, False

    def shift_lags(self, cloud):
        return {"last": cloud["now"], "before": cloud["last"]}

    def smoothed(self, cloud):
        return {"x": Belief(cloud["before"])}

    def draw_states(self, column, generator):
        return {"x": column("now")}


@pytest.mark.parametrize("auxiliary", [False, True])
def test_a_new_mover_gets_lags_first_stage_weights_and_draws(auxiliary):
    size = len(READINGS)
    times = np.arange(size)
    prior = np.minimum.outer(times, times) + 1.0
    means = prior @ np.linalg.solve(prior + np.eye(size), READINGS)
    loglik = stats.multivariate_normal(cov=prior + np.eye(size)).logpdf(READINGS)

    config = Config(source=SOURCE, lag=1)
    programs = Programs(FeynmanKac(Level.model, config, Level(), auxiliary=auxiliary))
    rows = np.column_stack([np.r_[-1, np.ones(size - 1)], times, np.ones(size), READINGS])
    found = []
    for seed in range(SEEDS):
        system = ParticleSystem(programs, 2000, seed)
        smoothed = system.advance(rows)[-1, system.record["smoothed", "x", 0]]
        weights, states, _ = system.sample(2000)
        found.append([smoothed, weights @ states["x"], system[LOGLIK][0]])
    error = np.mean(found, axis=0) - [*means[-2:], loglik]
    assert (abs(error) < 4 * stats.sem(found)).all()
