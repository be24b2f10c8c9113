"""The sum of squared steps of a hidden level, against the Kalman smoother."""

import numpy as np
from statsmodels.tsa.statespace.structural import UnobservedComponents

from smc_core.config import Config
from smc_core.engine.particle_system import ParticleSystem
from smc_core.engine.programs import Programs
from smc_core.graph.nodes import ZERO, symbol
from smc_core.language import read_model
from smc_core.methods.feynman_kac import FeynmanKac
from smc_core.methods.filters.state_mover import StateMover, Strategy
from smc_core.methods.interface import WEIGHT, Learner
from smc_core.methods.learners import paris

SOURCE = "init x ~ normal(0, 1); state x ~ normal(prev(x), 1); observe y ~ normal(x, 1)"
SIZE, SEEDS = 2000, 24


class Summing(Learner):
    def __init__(self, model):
        super().__init__(())
        terms = {"x": [(symbol("x") - symbol("prev(x)")) ** 2], "y": [ZERO]}
        self.sums = paris.SmoothedSums(model, [".sum"], terms)

    def start(self, cloud):
        return {".sum": ZERO}

    def learn(self, before, after, move, phase, seen):
        return {".sum": self.sums.advanced(before, move, phase, seen)[0]}


def estimates(y):
    model = read_model(SOURCE, {}, {})
    mover = StateMover(model, Strategy(delays=True))
    programs = Programs(FeynmanKac(model, Config(source=SOURCE), mover, [Summing(model)]))
    rows = np.column_stack([np.r_[-1, np.ones(SIZE - 1)], np.arange(SIZE), np.ones(SIZE), y])
    for seed in range(SEEDS):
        system = ParticleSystem(programs, 500, seed)
        system.advance(rows)
        yield np.average(system[".sum"], weights=system[WEIGHT])


def test_looking_back_is_accurate_where_following_ancestors_degenerates(monkeypatch):
    random = np.random.default_rng(0)
    y = np.cumsum(random.normal(size=SIZE)) + random.normal(size=SIZE)
    model = UnobservedComponents(y, "llevel")
    model.initialize_known(np.zeros(1), np.eye(1))
    smoothed = model.smooth([1.0, 1.0])
    steps = (
        smoothed.smoothed_state_disturbance[0] ** 2 + smoothed.smoothed_state_disturbance_cov[0, 0]
    )

    found = np.array([*estimates(y)])
    # The bias is of the order of the readings over the particles.
    assert abs(found.mean() - steps[:-1].sum()) < SIZE / 500 + 3 * found.std() / np.sqrt(SEEDS)
    monkeypatch.setattr(paris, "CANDIDATES", 0)
    assert found.var() < np.var([*estimates(y)]) / 10
