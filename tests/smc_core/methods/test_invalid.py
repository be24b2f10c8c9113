"""`invalid_particles`: its share of the weight against the normal law's tail, and its line."""

import numpy as np
import pytest
from scipy import stats

from smc_core import Filter
from smc_core.offline import fit

#: `s` is negative with probability Phi(-1) at every step, and the next line takes it as an sd.
NEGATIVE_SD = """init s = 1; init x ~ normal(0, 1)
state s ~ normal(1, 1)
state x ~ normal(prev(x) / 2, s)
observe y ~ normal(x, 1)
"""
TAIL = stats.norm.cdf(-1)
PRIOR = "param s ~ normal(1, 1)\nobserve y ~ normal(0, s)"


def lost(answer):
    return next((each for each in answer.warnings if each["code"] == "invalid_particles"), None)


def last(readings, **config):
    return Filter(**{"particles": 20_000, "seed": 1} | config).update_many(readings).estimates[-1]


@pytest.mark.parametrize(
    "settings",
    [
        {"filter": "bootstrap"},
        {"filter": "guided"},
        {"filter": "rao_blackwell"},
        {"filter": "auxiliary"},
        {"moves": 1, "lag": 2, "ess_threshold": 1},
    ],
    ids=str,
)
@pytest.mark.parametrize("reading", [0.5, None])
def test_every_filter_gives_the_share_and_the_line(settings, reading):
    assert lost(last([0], source=NEGATIVE_SD, **settings)) is None
    warning = lost(last([0, 0.3, reading], source=NEGATIVE_SD, **settings))
    assert warning["share"] == pytest.approx(TAIL, abs=0.015)
    assert warning["line"] == 3
    assert "line 3, `state x ~ normal(prev(x) / 2, s)`" in warning["message"]


def test_the_share_is_exactly_the_weight_of_the_particles_that_are_gone():
    stream = Filter(source=NEGATIVE_SD, filter="bootstrap", ess_threshold=0, seed=1)
    stream.update_many([0, 1])
    before = stream.particles()["weights"]
    warning = lost(stream.update(0))
    assert warning["share"] == pytest.approx(before[stream.particles()["state"]["s"] < 0].sum())


def test_one_particle_in_thousands_is_found_at_its_line():
    source = NEGATIVE_SD.replace("normal(1, 1)", "normal(3.6, 1)")
    batch = Filter(source=source, filter="bootstrap", seed=1).update_many([None] * 200)
    warnings = list(filter(None, map(lost, batch.estimates)))
    assert 15 < len(warnings) < 50  # 200 (1 - Phi(3.6)^1000) is 29
    assert {each["line"] for each in warnings} == {3}


def test_the_losses_within_a_gap_add_up():
    readings = [{"t": 0, "y": 0}, {"t": 4, "y": 0}]
    warning = lost(last(readings, source=NEGATIVE_SD, step=1, filter="bootstrap"))
    assert warning["share"] == pytest.approx(1 - (1 - TAIL) ** 4, abs=0.015)
    assert warning["line"] == 3


def test_particles_that_an_exact_first_stage_leaves_out_are_counted():
    source = "init s = 1; init old = 1; state s ~ normal(1, 1)\nstate old = prev(s)\n"
    source += "observe y ~ normal(0, old)"
    warning = lost(last([1, 1, 1], source=source, filter="auxiliary", ess_threshold=1))
    assert (warning["share"], warning["line"]) == (pytest.approx(TAIL, abs=0.015), 3)


def test_an_outcome_that_is_summed_over_is_counted_by_its_probability():
    source = """init x ~ normal(0, 1); init on = 0; state on ~ bernoulli(0.2)
    state x ~ normal(prev(x), 1 - 2 * on)
    observe y ~ normal(x, 1)"""
    warning = lost(last([0, 0], source=source))
    assert (warning["share"], warning["line"]) == (pytest.approx(0.2), 2)


@pytest.mark.parametrize("learning", ["auto", "direct", "liu_west", "ibis"])
def test_a_prior_that_allows_invalid_values_is_reported_once(learning):
    stream = Filter(source=PRIOR, learning=learning, seed=1)
    warning = lost(stream.update(1))
    assert (warning["share"], warning["line"]) == (pytest.approx(TAIL, abs=0.04), 2)
    assert learning == "liu_west" or lost(stream.update(-1)) is None


@pytest.mark.parametrize(
    ("statements", "line"),
    [
        ("param a ~ normal(1, 1)\nparam b ~ normal(0, a)\nobserve y ~ normal(b, 1)", 2),
        ("init a ~ normal(1, 1)\ninit b = log(a)\nSTILL\nobserve y ~ normal(a, 1)", 2),
        ("init a ~ normal(1, 1)\ninit b ~ poisson(a)\nSTILL\nobserve y ~ normal(a, 1)", 2),
        *(
            (f"init a ~ normal(1, 1); init b = 0\nSTILL\nobserve y ~ {law}", 3)
            for law in (
                "poisson(a)", "bernoulli(min(a, 0.5))", "binomial(3, min(a, 0.5))", "gamma(a, 1)",
                "gamma(1, a)", "exponential(a)", "lognormal(0, a)", "student_t(a, 0, 1)",
                "laplace(0, a)", "uniform(1 - a, 1 + a)", "von_mises(0, a)", "half_normal(a)",
                "inv_gamma(a, 1)", "neg_binomial(a, 2)", "categorical(a, 1)",
                "mixture(1, normal(0, a), 1, normal(0, 1))",
            )
        ),
    ],
)  # fmt: skip
def test_every_kind_of_statement_and_argument(statements, line):
    source = statements.replace("STILL", "state a = prev(a); state b = prev(b)")
    warning = lost(last([1], source=source, filter="bootstrap", learning="direct"))
    assert (warning["share"], warning["line"]) == (pytest.approx(TAIL, abs=0.015), line)


def test_a_reading_that_is_invalid_for_every_particle_names_the_line():
    source = "input s\nparam m ~ normal(0, 1)\nobserve y ~ normal(m, s)"
    estimate = last([{"y": 1, "s": -1}], source=source, learning="direct")
    assert estimate.warnings[0]["code"] == "impossible_observation"
    assert (lost(estimate)["share"], lost(estimate)["line"]) == (1, 3)


@pytest.mark.parametrize("reading", [0.5, 2, 1e300])
def test_a_particle_that_a_reading_rules_out_is_not_invalid(reading):
    source = "param top ~ uniform(0, 1); observe y ~ uniform(0, top)"
    assert lost(last([reading], source=source, learning="direct")) is None


EPIDEMIC = """param beta = 1.2
init I = 1; report extinct = I == 0
let a = beta * prev(I); let b = prev(I)
let out ~ binomial(prev(I), 0.5); let born ~ binomial(out, a / (a + b))
state I = prev(I) - out + 2 * born
observe y ~ poisson(0.01 * I + 0.1)
"""


def test_an_extinct_epidemic_is_not_lost():
    """A branching process: the chance of extinction follows from its generating function."""
    birth, extinct = 1.2 / 2.2, 0
    for _ in range(20):
        extinct = extinct / 2 + (1 - birth + birth * extinct**2) / 2
    estimate = last([None] * 21, source=EPIDEMIC, filter="bootstrap")
    assert estimate.state["extinct"].mean == pytest.approx(extinct, abs=0.012)
    assert estimate.warnings == []


LEARNED = NEGATIVE_SD.replace("(x, 1)", "(x, r)") + "param r ~ gamma(20, 20)"


@pytest.mark.parametrize(
    ("kind", "source", "options", "line"),
    [
        ("likelihood", NEGATIVE_SD, {"runs": 2}, 3),
        ("smooth", NEGATIVE_SD, {"particles": 100}, 3),
        ("pmmh", LEARNED, {"draws": 50, "chains": 2, "particles": 50}, 3),
        ("temper", PRIOR, {"particles": 200}, 2),
        ("score", PRIOR, {}, 2),
    ],
    ids=lambda value: value if isinstance(value, str) and value.isalpha() else "",
)
def test_a_job_warns_too(kind, source, options, line):
    config = {"source": source, "seed": 1}
    warning = lost(fit(kind, config, np.array([0.5, -1, 0.3]), **options))
    assert (warning["share"], warning["line"]) == (pytest.approx(TAIL, abs=0.06), line)
    assert warning["message"].startswith("at t = ")


CHAIN = """init k ~ bernoulli(0.25)
state k ~ bernoulli(CHANCE)
observe y ~ normal(k, SD)"""


@pytest.mark.parametrize(
    ("chance", "sd", "readings", "line"),
    [("0.5", "1 - 2 * k", [0], 3), ("0.5 + prev(k)", "1", [None, 0], 2)],
)
def test_the_forward_filter_reports_the_probability_that_it_loses(chance, sd, readings, line):
    source = CHAIN.replace("CHANCE", chance).replace("SD", sd)
    warning = lost(last(readings, source=source, filter="grid"))
    assert (warning["share"], warning["line"]) == (pytest.approx(0.25), line)


@pytest.mark.parametrize(
    ("noise", "sd", "readings", "line"),
    [("1", "sqrt(x)", [1], 3), ("sqrt(prev(x))", "1", [None, 1], 2)],
)
def test_a_grid_does_too(noise, sd, readings, line):
    source = f"init x ~ normal(1, 1)\nstate x ~ normal(prev(x), {noise})\n"
    warning = lost(last(readings, source=source + f"observe y ~ normal(x, {sd})", filter="grid"))
    assert (warning["share"], warning["line"]) == (pytest.approx(TAIL, abs=0.01), line)
