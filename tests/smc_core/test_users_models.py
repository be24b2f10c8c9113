import numpy as np
import pytest

from smc_core import ConfigError, Filter
from tests.support.users_models import MODELS

SETTINGS = [
    {},
    *({"filter": name} for name in ("guided", "auxiliary", "kalman", "rao_blackwell")),
    *({"learning": name} for name in ("storvik", "liu_west", "ibis")),
    {"moves": 1, "lag": 1},
    {"block": 3},
]


def last(readings, **config):
    return Filter(**config).update_many(readings).estimates[-1]


@pytest.mark.parametrize("name", MODELS)
def test_each_method_agrees_with_a_large_bootstrap_filter_or_says_why_not(name):
    source, readings = MODELS[name]
    plain = {"filter": "bootstrap", "learning": "direct", "particles": 300_000}
    truth = last(readings, source=source, seed=0, **plain)
    tried = []
    for settings in SETTINGS:
        try:
            plan = Filter(source=source, **settings).plan
        except ConfigError as refusal:
            assert settings and refusal.code == "method_not_applicable", refusal
            continue
        if (
            chosen := (plan["filter"], plan["parameters"], settings.keys() - {"filter", "learning"})
        ) in tried:
            continue
        tried.append(chosen)
        runs = [last(readings, source=source, particles=5000, seed=s, **settings) for s in range(4)]
        assert np.mean([run.loglik for run in runs]) == pytest.approx(truth.loglik, abs=0.2), (
            settings
        )
        for key, expected in (truth.state | truth.params).items():
            found = [(run.state | run.params)[key] for run in runs]
            close = {"abs": 0.15 * expected.sd + 1e-3}
            assert np.mean([each.mean for each in found]) == pytest.approx(
                expected.mean, **close
            ), (key, settings)
            assert np.mean([each.sd for each in found]) == pytest.approx(expected.sd, **close), (
                key,
                settings,
            )


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("learning", ["online_em", "score", "random_walk"])
def test_learners_that_aim_elsewhere_run_or_say_why_not(name, learning):
    source, readings = MODELS[name]
    try:
        estimate = last(readings, source=source, learning=learning, particles=200, seed=1)
    except ConfigError as refusal:
        assert refusal.code == "method_not_applicable"
    else:
        assert all(each.mean is not None for each in (estimate.state | estimate.params).values())
        assert np.isfinite(estimate.loglik)
