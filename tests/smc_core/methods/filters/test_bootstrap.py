"""The bootstrap filter's move and weight, against SciPy and against delayed sampling."""

import numpy as np
import pytest
from scipy import stats

from smc_core.graph.nodes import ONE, ZERO, symbol
from smc_core.graph.program import evaluate
from smc_core.language import read_model
from smc_core.methods.filters import bootstrap
from smc_core.methods.filters.state_mover import StateMover, Strategy
from smc_core.methods.interface import Phase
from tests.support.users_models import MODELS

SOURCE = """init x ~ normal(0, 1); state x ~ normal(0.5 * prev(x), 2)
observe y ~ normal(x, 3); observe n ~ poisson(exp(x))"""


@pytest.mark.parametrize("counted", [True, False])
def test_it_draws_from_the_transition_and_weighs_by_the_channels_read(counted):
    model, size = read_model(SOURCE, {}, {}), 5000
    values = bootstrap.move(model, {"prev(x)": symbol("old")}, Phase.MOVE)
    weight = bootstrap.log_weight(model, values, {"y": ONE, "n": ONE if counted else ZERO})
    old = np.linspace(-3, 3, size)
    columns = {"old": old, "y": np.full(size, 0.7), "n": np.full(size, 2.0)}
    x, log_weights = evaluate([values["x"], weight], columns)
    assert stats.kstest((x - 0.5 * old) / 2, "norm").pvalue > 1e-3
    exact = stats.norm.logpdf(0.7, x, 3) + counted * stats.poisson.logpmf(2, np.exp(x))
    np.testing.assert_allclose(log_weights, exact, rtol=1e-10)


@pytest.mark.parametrize("name", MODELS)
def test_delayed_sampling_with_no_delay_is_the_same_graph(name):
    model = read_model(MODELS[name][0], {}, {})
    mover = StateMover(model, Strategy(), lag=1)
    cloud = {entry: symbol(entry) for entry in (*mover.start(), *model.params)}
    present = {channel: symbol(f"{channel} read") for channel in model.observations}
    for phase in Phase:
        [walk] = mover.walks(cloud, phase, present)
        assert mover.move(cloud, phase, present) == mover.close(walk)
