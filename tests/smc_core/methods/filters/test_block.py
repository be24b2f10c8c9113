"""Block sampling against quadrature on a grid and against statsmodels' Kalman filter."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.tsa.statespace.mlemodel import MLEModel

from smc_core import ConfigError, Filter
from tests.support.grid_filter import ar1, on_grid
from tests.support.reference import data_file

SEEDS = 12
VOLATILITY = """
param beta = 0.6318
init h ~ normal(0, 0.75); state h ~ normal(0.9743 * prev(h), 0.1697)
observe y ~ normal(0, beta * exp(h / 2))
"""


def runs(source, data, **config):
    return [Filter(source=source, seed=seed, **config).run(data) for seed in range(SEEDS)]


def assert_exact(found, state, loglik, means):
    """The likelihood is unbiased, and the filtered means are off by no more than their noise."""
    logs = np.array([run["loglik"][-1] for run in found])
    assert logs.std() < 0.6
    assert abs(special.logsumexp(logs, b=1 / SEEDS) - loglik) < 4 * logs.std() / SEEDS**0.5 + 1e-7
    paths = np.array([run[f"state.{state}.mean"] for run in found])
    assert np.mean((paths.mean(axis=0) - means) ** 2) < 3 * paths.var(axis=0).mean() / SEEDS


def exact_volatility(y, beta=0.6318):
    def density(y, h):
        return stats.norm.pdf(y, 0, beta * np.exp(h / 2))

    return on_grid(np.linspace(-5, 5, 121), stats.norm(0, 0.75).pdf, 0.9743, 0.1697, density, y)


def simulated_returns(size):
    random = np.random.default_rng(0)
    return 0.6318 * np.exp(ar1(random, size, 0.9743, 0.1697) / 2) * random.normal(size=size)


@pytest.mark.parametrize("returns", ["pound/dollar", "simulated"])
def test_blocks_of_ten_resample_at_most_half_as_often(returns):
    if returns == "simulated":
        y = simulated_returns(600)
    else:
        y = pd.read_csv(data_file("gbpusd_1981_1985.csv"))["return_pct_demeaned"].to_numpy()
    blocks, plain = runs(VOLATILITY, y, block=10), runs(VOLATILITY, y, filter="bootstrap")
    assert_exact(blocks, "h", *exact_volatility(y))
    for block, bootstrap in zip(blocks, plain, strict=True):
        assert block["resampled"].sum() <= bootstrap["resampled"].sum() / 2


@pytest.mark.parametrize(
    ("init", "law", "family", "first"),
    [
        ("normal(0, 2)", "poisson(20 * exp(x))", lambda x: stats.poisson(20 * np.exp(x)), None),
        (
            "normal(0, 2)",
            "bernoulli(logistic(x))",
            lambda x: stats.bernoulli(special.expit(x)),
            None,
        ),
        ("laplace(0, 1)", "student_t(4, x, 0.8)", lambda x: stats.t(4, x, 0.8), stats.laplace),
    ],
)
@pytest.mark.parametrize("config", [{"block": 2, "ess_threshold": 1}, {"block": 6}], ids=str)
def test_other_readings_with_gaps(init, law, family, first, config):
    random = np.random.default_rng(1)
    y = family(ar1(random, 150, 0.8, 0.4)).rvs(random_state=random).astype(float)
    y[random.random(150) < 0.2] = np.nan
    y[40:50] = np.nan
    y[0] = y[-1] = 1

    def density(y, x):
        return family(x).pdf(y) if first else family(x).pmf(y)

    grid = np.linspace(-10, 10, 1001)
    loglik, means = on_grid(grid, (first or stats.norm(0, 2)).pdf, 0.8, 0.4, density, y)
    source = f"init x ~ {init}; state x ~ normal(0.8 * prev(x), 0.4); observe y ~ {law}"
    # Some missing readings are sent as such, and the others are left to `step`.
    sent = ~np.isnan(y) | (np.arange(150) % 2 == 0)
    found = runs(source, {"t": np.arange(150.0)[sent], "y": y[sent]}, step=1, **config)
    assert_exact(found, "x", loglik, means[sent])


def test_a_count_far_beyond_the_cloud_is_reached():
    y = np.array([20.0, 25, 18, 900, 500, 300])
    source = "init x ~ normal(3, 0.3); state x ~ normal(prev(x), 0.2); observe y ~ poisson(exp(x))"
    grid, first = np.linspace(0, 9, 1801), stats.norm(3, 0.3).pdf
    exact = on_grid(grid, first, 1, 0.2, lambda y, x: stats.poisson.pmf(y, np.exp(x)), y)
    assert_exact(runs(source, y, block=6), "x", *exact)


@pytest.mark.parametrize("offset", [0, 1e7])
def test_two_states_with_one_noise_an_input_and_irregular_times(offset):
    source = f"""
    input push
    init v ~ normal(0, 2); init x ~ normal({offset}, 10)
    let kick ~ normal(push, sqrt(dt))
    state v = 0.9 * prev(v) + kick; state x = prev(x) + dt * prev(v) + kick / 2
    observe position ~ normal(x, 1); observe speed ~ normal(v, 2)
    """
    random = np.random.default_rng(2)
    gaps, push = random.choice([0, 0.5, 1, 2], 80), random.normal(size=80)
    dt, later = np.r_[gaps[1:], 0], np.r_[push[1:], 0]
    model = MLEModel(np.zeros((80, 2)), k_states=2, k_posdef=1)
    model.initialize_known(np.zeros(2), np.diag([4.0, 100]))
    model["transition"] = np.array([[np.where(dt, 0.9, 1), 0 * dt], [dt, 1 + 0 * dt]])
    model["selection"], model["state_cov"] = np.array([[1], [0.5]]), dt[None, None]
    model["state_intercept"] = np.outer([1, 0.5], later * (dt > 0))
    model["design"], model["obs_cov"] = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, 4])
    state, readings = np.array([1.0, -4]), random.normal(size=(80, 2)) * [1, 2]
    for k in range(80):
        readings[k] += state[::-1]
        kick = (dt[k] > 0) * random.normal(later[k], dt[k] ** 0.5)
        state = model["transition"][:, :, k] @ state + [kick, kick / 2]
    readings[random.random((80, 2)) < 0.15] = np.nan
    model.ssm.bind(np.ascontiguousarray(readings))
    exact = model.ssm.filter()

    data = {"t": gaps.cumsum(), "push": push}
    data |= {"position": readings[:, 0] + offset, "speed": readings[:, 1]}
    assert_exact(runs(source, data, block=8), "x", exact.llf, exact.filtered_state[1] + offset)


@pytest.mark.parametrize(("learning", "block"), [("auto", 5), ("auto", 25), ("direct", 5)])
@pytest.mark.untraced
def test_a_parameter_is_learned_beside_the_blocks(learning, block):
    y, betas = simulated_returns(300), np.exp(np.linspace(-2, 1, 31))
    logs = [exact_volatility(y, beta)[0] for beta in betas] + stats.norm.logpdf(
        np.log(betas), 0, 0.5
    )
    weights = special.softmax(logs)
    mean, sd = weights @ betas, np.sqrt(np.cov(betas, aweights=weights, ddof=0))
    found = runs(
        VOLATILITY, y, block=block, learning=learning, params={"beta": "lognormal(0, 0.5)"}
    )
    means, sds = (
        np.mean([run[f"params.beta.{key}"][-1] for run in found]) for key in ("mean", "sd")
    )
    assert abs(means - mean) < 0.3 * sd
    assert sds == pytest.approx(sd, rel=0.25)
    evidence = special.logsumexp(logs) + np.log(0.1)
    assert np.mean([run["loglik"][-1] for run in found]) == pytest.approx(evidence, abs=0.35)


def test_snapshots_absurd_readings_and_restarts():
    y = simulated_returns(60)
    stream = Filter(source=VOLATILITY, block=5, step=1, max_transitions=20, seed=1)
    stream.run(y[:30])
    twin = Filter.restore(stream.snapshot())
    assert twin.run(y[30:])["loglik"].tolist() == [stream.update(each).loglik for each in y[30:]]

    absurd, missing = stream.update(1e30), twin.update(None)
    assert [warning["code"] for warning in absurd.to_dict()["warnings"]] == [
        "impossible_observation"
    ]
    assert absurd.loglik_increment == 0
    assert absurd.state["h"] == missing.state["h"]

    anew = stream.run({"t": 1000.0 + np.arange(60), "y": y})
    assert anew["loglik"][-1] - absurd.loglik == pytest.approx(exact_volatility(y)[0], abs=0.2)


WALK = "init x ~ normal(0, 1); state x ~ normal(prev(x), 1); "


@pytest.mark.parametrize(
    "law",
    [
        "poisson(u * exp(x) / 3)", "poisson(x^2 + 1)", "poisson(exp(x) + a)", "normal(sin(x), a)",
        "normal(0, sqrt(a + abs(x)))", "bernoulli(1 - exp(-exp(x)))", "gamma(2, 1 / exp(x))",
        "binomial(u, 0.1 + 0.8 * logistic(x))", "poisson(max(x, 0.1))", "poisson(log1p(exp(x)))",
        "mixture(a, normal(x, 1), 1, uniform(-9, 9))", "normal(hypot(x, u), 1)",
    ],
)  # fmt: skip
@pytest.mark.untraced
def test_readings_that_every_state_allows_are_accepted(law):
    stream = Filter(source=f"{WALK}input u = 2; param a ~ gamma(2, 1); observe y ~ {law}", block=2)
    assert np.isfinite(stream.run(np.ones(3))["loglik"]).all()


@pytest.mark.parametrize(
    "law",
    [
        "poisson(x)", "poisson(max(x, 0))", "poisson(exp(x) - 1)", "poisson(exp(x) + u)",
        "normal(log(x), 1)", "normal(x^1.5, 1)", "bernoulli(exp(x))", "bernoulli(x > 0)",
        "uniform(x - 1, x + 1)", "mixture(1, normal(0, x), 1, normal(x, 1))",
    ],
)  # fmt: skip
def test_readings_that_rule_states_out_are_refused(law):
    with pytest.raises(ConfigError, match="may give a reading of 'y' no density"):
        Filter(source=f"{WALK}input u; observe y ~ {law}", block=2)


MANY = "".join(f"init x{k} = 0; state x{k} ~ normal(prev(x{k}), 1); " for k in range(8))


@pytest.mark.parametrize(
    ("source", "config", "reason"),
    [
        ("param x ~ normal(0, 1); ", {}, "it has no state"),
        ("init x = 0; state x ~ normal(sin(prev(x)), 1); ", {}, "'x' is not linear and normal"),
        ("init x = 1; state x ~ normal(0, abs(prev(x))); ", {}, "'x' is not linear and normal"),
        ("init x = 0; state x ~ laplace(prev(x), 1); ", {}, "'x' is not linear and normal"),
        (WALK + MANY, {}, "at most 4000"),
        (WALK, {"filter": "kalman"}, "with filter 'kalman'"),
        (WALK, {"lag": 2}, "with lag 2"),
        (WALK, {"moves": 1}, "with moves 1"),
        (
            WALK + "param a ~ normal(0, 1); observe z ~ normal(a, 1); ",
            {"learning": "storvik"},
            "storvik",
        ),
    ],
)
def test_refusals_give_the_reason(source, config, reason):
    with pytest.raises(ConfigError, match=reason) as refusal:
        Filter(source=source + "observe y ~ normal(x, 1)", block=10, **config)
    assert (refusal.value.code, refusal.value.pointer) == ("method_not_applicable", "/block")
