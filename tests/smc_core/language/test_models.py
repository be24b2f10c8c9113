import random

import pytest

from smc_core.distributions import Distribution
from smc_core.errors import ConfigError, ModelError
from smc_core.graph.functions import sqrt
from smc_core.graph.nodes import ONE, ZERO, constant, symbol
from smc_core.language import read_model

EPIDEMIC = """
param n = 763
param beta ~ uniform(1, 4)
param gamma ~ uniform(0.2, beta)
init s = n - i
init i = 3
let infected ~ binomial(prev(s), 1 - exp(-beta * pressure * dt))
let pressure = prev(i) / n
let recovered ~ binomial(prev(i), 1 - exp(-gamma * dt))
state s = prev(s) - infected
state i = prev(i) + infected - recovered
observe in_bed ~ neg_binomial(i + 0.1, 20)
report r0 = beta / gamma
"""
WALK = """
param q = 2; param half = q / 2; param r ~ inv_gamma(2, 3)
init x ~ normal(0, 1); state x ~ normal(prev(x), sqrt(q * dt)); observe y ~ normal(x, sqrt(r))
"""


def test_every_statement_lands_in_the_model():
    model = read_model(
        WALK + "input u; input v = -half; angle x; report e = x + u; propose x ~ normal(y, 1)"
    )
    x = symbol("x")
    assert model.constants == {"q": 2, "half": 1}
    assert model.params == {"r": Distribution("inv_gamma", (constant(2), constant(3)))}
    assert model.inputs == {"u": None, "v": -1}
    assert model.init == {"x": Distribution("normal", (ZERO, ONE))}
    assert model.transition["x"].args == (symbol("prev(x)"), sqrt(2 * symbol("dt")))
    assert model.observations == {"y": Distribution("normal", (x, sqrt(symbol("r"))))}
    assert model.proposals == {"x": Distribution("normal", (symbol("y"), ONE))}
    assert model.reports["e"] is x + symbol("u")
    assert model.angles == {"x"}


@pytest.mark.parametrize("seed", range(10))
def test_statements_run_in_dependency_order_however_they_are_written(seed):
    lines = EPIDEMIC.splitlines()
    random.Random(seed).shuffle(lines)
    model, original = read_model("\n".join(lines)), read_model(EPIDEMIC)
    assert list(model.params) == ["beta", "gamma"]
    assert list(model.init) == ["i", "s"]
    place = list(model.transition).index
    assert place("infected") < min(place("s"), place("i")) and place("recovered") < place("i")
    assert model.transition == original.transition


def test_a_proposal_runs_after_what_it_reads():
    model = read_model(
        WALK + "init z = 0; state z ~ normal(0, 1); let gap = y - z; propose x ~ normal(gap, 1)"
    )
    assert model.states == ("x", "z")
    assert list(model.transition) == ["z", "x"]


def test_layout_is_free():
    spread = "\ufeff# é\r\n;;param m ~ normal(\r\n 0,  # mean\r\n\t1)\r\n\r\nobserve y~normal(m,1);"
    compact = read_model("param m ~ normal(0, 1); observe y ~ normal(m, 1)")
    assert read_model(spread).params == compact.params
    assert read_model(spread).observations == compact.observations
    assert compact.states == ()


@pytest.mark.parametrize(
    "name", ["beta", "gamma", "lambda", "normal", "exp", "state", "angle", "value", "_x", "höhe"]
)
def test_any_identifier_is_a_name(name):
    model = read_model(
        f"init {name} ~ beta(1, 1); state {name} ~ gamma(exp(prev({name})), 1)\n"
        f"angle {name}; observe y ~ normal({name}, 1)"
    )
    assert model.states == (name,)


def test_a_mixture_keeps_its_weights_and_parts():
    law = read_model(
        "observe y ~ mixture(3, categorical(1, 2), 1, mixture(1, poisson(2), 1, bernoulli(0.5)))"
    ).observations["y"]
    assert [weight.value for weight in law.args] == [3, 1]
    assert [part.name for part in law.parts[1].parts] == ["poisson", "bernoulli"]


def test_overrides_fix_a_parameter_or_give_it_a_prior():
    assert read_model(WALK, {"q": 8, "r": 4}).constants == {"q": 8, "half": 4, "r": 4}
    model = read_model(WALK, {"half": "uniform(0, r)"})
    assert list(model.params) == ["r", "half"]
    assert model.params["half"].args[1] is symbol("r")


@pytest.mark.parametrize(
    ("params", "pointer", "words"),
    [
        ({"halve": 1}, "/params/halve", "did you mean 'half'"),
        ({"x": 1}, "/params/x", "the parameters are q, half, r"),
        ({"r": "0.5"}, "/params/r", "takes a finite number"),
        ({"r": True}, "/params/r", "takes a finite number"),
        ({"r": "uniform(0, 1); observe z ~ normal(0, 1)"}, "/params/r", "one expression"),
        ({"r": "unifrom(0, 1)"}, "/params/r", "column 1: .*did you mean 'uniform'"),
        ({"r": "gamma(-1, 1)"}, "/params/r", "column 7: .*shape"),
        ({"r": -1}, "/source", "line 3.*not a number"),
        ({"q": "gamma(1, 1)"}, "/source", "'half' must be a constant.*let half"),
    ],
)
def test_a_bad_override_is_refused(params, pointer, words):
    with pytest.raises(ConfigError, match=words) as caught:
        read_model(WALK, params)
    assert caught.value.pointer == pointer


def test_long_sums_and_long_chains_of_names_are_fine():
    chain = "\n".join(f"let k{i} = k{i + 1} + 1" for i in range(1500))
    model = read_model(f"{WALK}{chain}\nlet k1500 = 0\nreport s = k0{' + x' * 5000}")
    assert model.values["k0"].value == 1500
    assert model.reports["s"].args[1] is symbol("x")


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        ("#" * 100_000, "limit is 100,000"),
        ("".join(f"let k{i} = 1\n" for i in range(2000)), "at most 2,000 statements"),
        ("let k = " + "(" * 9000 + "1" + ")" * 9000, "nested"),
        ("let k = " + "exp(" * 9000 + "1" + ")" * 9000, "nested"),
        ("let k = " + "-" * 9000 + "1", "nested"),
        ("let k = " + "not " * 9000 + "1", "nested"),
        ("let k = " + "x^" * 9000 + "1", "nested"),
        ("let k ~ " + "mixture(1, " * 5000 + "poisson(1)" + ")" * 5000, "nested"),
        ("let k = x" + "+x" * 21_000, "too large"),
        ("let k = x" + "+lookup(grid,x,x)" * 600, "too large"),
        ("let " + "k" * 65 + " = 1", "at most 64"),
    ],
    ids=lambda text: text[:16],
)
def test_a_model_past_a_limit_is_refused(extra, words):
    with pytest.raises(ModelError, match=words):
        read_model(WALK + extra, tables={"grid": [[1, 2], [3, 4]]})


def test_the_deepest_nesting_allowed_is_read():
    model = read_model(WALK + "report k = " + "1 + sin(" * 49 + "x" + ")" * 49)
    assert model.reports["k"].op == "add"
    assert read_model(WALK + "report k = " + "sin(" * 99 + "x" + ")" * 99).reports["k"].op == "sin"
