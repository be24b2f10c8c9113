"""The table of learners, and what the planner takes from a row."""

from dataclasses import replace
from importlib import import_module
from pkgutil import iter_modules

import pytest

from smc_core import ConfigError, Filter
from smc_core.config import Config
from smc_core.language import read_model
from smc_core.methods import learners
from smc_core.methods.planning.assembly import assemble
from smc_core.methods.planning.learning_methods import LEARNING_METHODS
from smc_core.methods.planning.planner import choose

MIXED = """param n ~ poisson(4); param s ~ lognormal(0, 1); param q ~ inv_gamma(3, 1)
init x ~ normal(0, 1); state x ~ normal(prev(x), sqrt(q)); observe y ~ student_t(n + 1, x, s)"""
COUNTS = """param q ~ inv_gamma(3, 0.4)
init x ~ normal(0, 1); state x ~ normal(prev(x), sqrt(q)); observe y ~ poisson(exp(x))"""


def planned(source, **settings):
    return choose(read_model(source, {}, {}), Config(source=source, **settings))


def test_every_module_that_describes_a_learner_has_a_row():
    names = [module.name for module in iter_modules(learners.__path__)]
    described = {n for n in names if hasattr(import_module(f"{learners.__name__}.{n}"), "METHOD")}
    assert described == LEARNING_METHODS.keys()


def test_a_config_cannot_ask_for_adopted_values():
    with pytest.raises(ConfigError, match="'learning' cannot be 'fixed'"):
        Filter(source=COUNTS, learning="fixed")


def test_learners_are_named_in_the_tables_order_and_run_in_reverse():
    plan = planned(MIXED)
    method, _ = assemble(read_model(MIXED, {}, {}), Config(source=MIXED), plan)
    assert plan.learning == "storvik+liu_west+direct"
    checks = [(), (), ()]
    assert [learner.names for learner in method.learners] == [("n",), ("s",), ("q",), *checks]


@pytest.mark.parametrize(
    ("settings", "change", "pointer"),
    [
        ({}, {"model_obstacle": lambda model: "no"}, "/learning"),
        ({}, {"obstacle": lambda setup: "no"}, "/learning"),
        ({"forgetting": 0.9}, {"forgets": False}, "/forgetting"),
        ({"block": 2}, {"allows_block": False}, "/block"),
        ({"moves": 1}, {"moves_obstacle": "no"}, "/moves"),
    ],
)
def test_a_description_alone_decides_what_is_refused(monkeypatch, settings, change, pointer):
    assert planned(COUNTS, learning="liu_west", **settings).learning == "liu_west"
    monkeypatch.setitem(
        LEARNING_METHODS, "liu_west", replace(LEARNING_METHODS["liu_west"], **change)
    )
    with pytest.raises(ConfigError) as refusal:
        planned(COUNTS, learning="liu_west", **settings)
    assert refusal.value.pointer == pointer
