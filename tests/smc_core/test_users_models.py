"""Which methods apply to models written as users write them, and that they agree where they do."""

from typing import get_args

import numpy as np
import pytest

from smc_core import ConfigError, Filter
from smc_core.config import Config
from tests.support.users_models import MODELS

pytestmark = pytest.mark.untraced

EVERY = set(MODELS)
#: With no unknown parameter, every learner is accepted and has nothing to do.
KNOWN = {name for name, (source, _) in MODELS.items() if "param " not in source}
STATIC = {"calibration curve", "groups that share a mean"}
DISCRETE_PARAMETER = {"unknown number of sources"}
#: Linear and normal, given the parameters.
LINEAR = {
    "cooling room",
    "mean reversion",
    "AR(2) in companion form",
    "ARMA(1, 1)",
    "two sensors, one biased",
    "regression that drifts",
    "unknown number of sources",
    "decay with no noise",
}
#: Some state is linear and normal, given those that are sampled.
PARTLY_LINEAR = {
    "pendulum",
    "bearings only",
    "robot with a compass",
    "battery",
    "jumps",
    "level with changing noise",
    "product of two states",
}
#: The state is normal, and the readings are counts.
COUNTED = {"conversion rate", "overdispersed weekly counts"}
#: The states follow from one continuous variable, whose density has no edge that moves.
ONE_CHAIN = COUNTED | {
    "cooling room",
    "mean reversion",
    "two sensors, one biased",
    "growth benchmark",
    "Ricker population",
    "battery",
    "tank that cannot go below empty",
    "heavy tails",
    "jumps",
    "rainfall",
}
CONJUGATE = {
    "AR(2) in companion form",
    "two sensors, one biased",
    "growth benchmark",
    "Ricker population",
    "survival and births",
    "wear",
    "machine that breaks",
    "level with changing noise",
}
#: A state is sampled that has no noise of its own, so its transition has no density.
NO_DENSITY = {"wear", "volatility with leverage"}
#: The models with a smooth likelihood in which every parameter is read.
SMOOTH = EVERY - NO_DENSITY - DISCRETE_PARAMETER - {"groups that share a mean"}
#: Where online EM needs more: a density even for linear states, and a fixed set of sums.
NO_LINEAR_DENSITY = {"AR(2) in companion form", "ARMA(1, 1)", "decay with no noise"}
NO_SUMS = {"mean reversion", "overdispersed weekly counts", "calibration curve"}

#: A method, and the models that it applies to. It must be refused on all the others.
APPLIES = {
    ("filter", "auto"): EVERY,
    ("filter", "bootstrap"): EVERY,
    ("filter", "guided"): (
        LINEAR | COUNTED | PARTLY_LINEAR - {"pendulum", "bearings only"} | {"machine that breaks"}
    ),
    ("filter", "auxiliary"): EVERY - STATIC,
    # The battery's uniform start is learned like a parameter.
    ("filter", "kalman"): LINEAR | {"battery"},
    ("filter", "rao_blackwell"): LINEAR | PARTLY_LINEAR,
    ("filter", "grid"): ONE_CHAIN | {"machine that breaks"},
    ("learning", "auto"): EVERY,
    ("learning", "direct"): EVERY,
    ("learning", "storvik"): KNOWN | CONJUGATE,
    ("learning", "liu_west"): EVERY - DISCRETE_PARAMETER,
    ("learning", "ibis"): KNOWN | LINEAR | STATIC,
    ("learning", "replay"): (
        KNOWN | ONE_CHAIN | STATIC | LINEAR - DISCRETE_PARAMETER | {"machine that breaks"}
    ),
    ("learning", "random_walk"): EVERY - DISCRETE_PARAMETER,
    ("learning", "adaptive_walk"): EVERY - DISCRETE_PARAMETER,
    ("learning", "score"): SMOOTH,
    ("learning", "online_em"): SMOOTH - NO_LINEAR_DENSITY - NO_SUMS,
    ("moves", 1): EVERY - STATIC,
    ("block", 3): (
        LINEAR
        | COUNTED
        | PARTLY_LINEAR - {"pendulum", "robot with a compass", "jumps"}
        | {"volatility with leverage", "rainfall"}
    ),
}
#: These do not aim at the posterior of fixed parameters.
AIM_ELSEWHERE = [
    ("learning", name) for name in ("online_em", "score", "random_walk", "adaptive_walk")
]


def settings_of(key, value):
    return {key: value, "lag": 1} if key == "moves" else {key: value}


def last(readings, **config):
    return Filter(**config).update_many(readings).estimates[-1]


def test_the_table_has_every_filter_and_learner():
    for key in ("filter", "learning"):
        choices = get_args(Config.model_fields[key].annotation)
        assert {value for each, value in APPLIES if each == key} == set(choices)


@pytest.mark.parametrize(("key", "value"), APPLIES)
def test_a_method_applies_to_these_models_and_is_refused_on_the_others(key, value):
    accepted = set()
    for name, (source, _) in MODELS.items():
        try:
            Filter(source=source, **settings_of(key, value))
        except ConfigError as refusal:
            assert refusal.code == "method_not_applicable", (name, refusal)
        else:
            accepted.add(name)
    assert accepted == APPLIES[key, value]


@pytest.mark.parametrize("name", MODELS)
def test_each_method_that_applies_agrees_with_a_large_bootstrap_filter(name):
    source, readings = MODELS[name]
    plain = {"filter": "bootstrap", "learning": "direct", "particles": 300_000}
    truth = last(readings, source=source, seed=0, **plain)
    tried = []
    for method, models in APPLIES.items():
        if name not in models or method in AIM_ELSEWHERE:
            continue
        settings = settings_of(*method)
        plan = Filter(source=source, **settings).plan
        chosen = (plan["filter"], plan["parameters"], settings.keys() - {"filter", "learning"})
        if chosen in tried:
            continue
        tried.append(chosen)
        runs = [last(readings, source=source, particles=5000, seed=s, **settings) for s in range(4)]
        assert np.mean([run.loglik for run in runs]) == pytest.approx(truth.loglik, abs=0.2), method
        for key, expected in (truth.state | truth.params).items():
            found = [(run.state | run.params)[key] for run in runs]
            average = np.mean([(each.mean, each.sd) for each in found], axis=0)
            wanted = pytest.approx((expected.mean, expected.sd), abs=0.15 * expected.sd + 1e-3)
            assert tuple(average) == wanted, (key, method)


@pytest.mark.parametrize(
    ("learning", "name"),
    [(method[1], name) for method in AIM_ELSEWHERE for name in sorted(APPLIES[method])],
)
def test_learners_that_aim_elsewhere_run(learning, name):
    source, readings = MODELS[name]
    estimate = last(readings, source=source, learning=learning, particles=200, seed=1)
    assert all(each.mean is not None for each in (estimate.state | estimate.params).values())
    assert np.isfinite(estimate.loglik)
