"""`score` and `online_em` against maximum-likelihood fits that share no code with them."""

import functools

import numpy as np
import pytest
from scipy import special, stats
from statsmodels.tsa.statespace.mlemodel import MLEModel

from smc_core import ConfigError, Filter
from tests.support.grid_filter import ar1, forward, maximise, on_grid

POSITIVE, CHANCE, FREE = (1e-3, None), (1e-3, 0.999), (None, None)
both = pytest.mark.parametrize("learning", ["score", "online_em"])


def assert_agrees(source, data, fit, **config):
    """Weighting late readings more moves an estimate from the fit by 0.75 standard errors for
    `score`, and by 1.1 for `online_em`; particles add a little. This allows about three times."""
    columns = Filter(source=source, seed=1, **{"particles": 400} | config).run(data)
    found = [v[-1] for k, v in columns.items() if k.startswith("params.") and k.endswith(".mean")]
    errors = (np.array(found) - fit[0]) / fit[1]
    assert abs(errors).max() < (2.4 if config["learning"] == "score" else 3.6), errors


def kalman(readings, **matrices):
    size = len(matrices["transition"])
    model = MLEModel(readings, k_states=size)
    model.initialize_known(np.zeros(size), 25 * np.eye(size))
    for name, matrix in ({"selection": np.eye(size)} | matrices).items():
        model[name] = np.asarray(matrix, dtype=float)
    return model.ssm


LEVEL = """
param q ~ inv_gamma(2, {q}); param r ~ inv_gamma(2, {r})
init level ~ normal(0, 5)
state level ~ normal(prev(level), sqrt(q * dt))
observe y ~ normal(level, sqrt(r))
"""


def level_filter(t, y, q, r):
    noise = q * np.diff(t, append=t[-1] + 1)[None, None]
    return kalman(y, transition=[[1]], design=[[1]], obs_cov=[[r]], state_cov=noise)


@functools.cache
def level(size=6000):
    """Irregular times, some of them repeated, and a tenth of the readings missing."""
    random = np.random.default_rng(0)
    gaps = random.choice([0, 1, 2, 5], size, p=[0.1, 0.6, 0.2, 0.1])
    y = np.cumsum(np.sqrt(0.3 * gaps) * random.normal(size=size)) + random.normal(size=size)
    y[random.random(size) < 0.1] = np.nan
    t = np.cumsum(gaps).astype(float)
    fit = maximise(lambda q, r: level_filter(t, y, q, r).loglike(), [0.3, 1], [POSITIVE] * 2)
    return {"t": t, "y": y}, fit


@pytest.mark.parametrize(
    "config",
    [
        {"learning": "score"},
        {"learning": "score", "step": 1},
        {"learning": "score", "filter": "bootstrap"},
        {"learning": "score", "filter": "guided", "step": 1, "lag": 2},
        {"learning": "score", "filter": "auxiliary"},
        {"learning": "online_em"},
        {"learning": "online_em", "filter": "bootstrap", "step": 1},
        {"learning": "online_em", "filter": "auxiliary"},
    ],
    ids=str,
)
@pytest.mark.untraced
def test_a_level_on_irregular_times_with_missing_readings(config):
    assert_agrees(LEVEL.format(q=3, r=5), *level(), **config)


@both
@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_a_start_in_the_wrong_units_is_forgotten(learning, scale):
    assert_agrees(LEVEL.format(q=scale, r=scale), *level(), learning=learning)


@both
def test_a_confident_prior_gives_only_the_start(learning):
    source = LEVEL.format(q=1, r=1).replace("inv_gamma(2, 1)", "gamma(1e6, 2e5)")
    first = Filter(source=source, learning=learning).update(None).params["q"]
    assert first.mean == pytest.approx(stats.gamma(1e6, scale=5e-6).median(), rel=1e-6)
    assert first.sd is None
    assert_agrees(source, *level(), learning=learning)


def test_the_kalman_recursion_is_differentiated_exactly():
    """Two states, one without noise, and two channels that go missing apart."""
    source = """
    param a ~ uniform(0.6, 1); param q ~ lognormal(-1, 1); param b ~ normal(0.5, 1)
    init v ~ normal(0, 5); init x ~ normal(0, 5)
    state v ~ normal(a * prev(v), sqrt(q)); state x = prev(x) + prev(v)
    observe y ~ normal(x, 1); observe w ~ normal(b * v + x, 2)
    """
    random = np.random.default_rng(1)
    readings = np.where(random.random((40, 2)) < 0.2, np.nan, random.normal(size=(40, 2)))

    def exact(z):
        a, q, b = 0.6 + 0.4 * special.ndtr(z[0]), np.exp(z[1]), z[2]
        return kalman(
            readings,
            transition=[[a, 0], [1, 1]],
            design=[[0, 1], [b, 1]],
            obs_cov=np.diag([1, 4]),
            state_cov=np.diag([q, 0]),
        ).filter()

    stream = Filter(source=source, learning="score")
    assert (stream.plan["filter"], stream.plan["particles"]) == ("kalman", 1)
    cloud = stream._estimator
    start = np.array([cloud[f"@{name}.real"][0] for name in "aqb"])
    # With this much information the parameters stay put, to within the comparison's tolerance.
    cloud["@.readings"][:] = 1e15
    for name in "aqb":
        cloud[f"@{name}.information.{name}"][:] = 1e8
    stream.run({"y": readings[:, 0], "w": readings[:, 1]})
    cloud = stream._estimator
    for name, step, first in zip("aqb", 1e-5 * np.eye(3), start, strict=True):
        above, below = exact(start + step), exact(start - step)
        score = 1e8 * (cloud[f"@{name}.real"][0] - first)
        assert score == pytest.approx((above.llf - below.llf) / 2e-5, rel=1e-4)
        slopes = (above.filtered_state - below.filtered_state)[:, -1] / 2e-5
        assert [cloud[f"{state}.by.{name}"][0] for state in "vx"] == pytest.approx(slopes, rel=1e-4)


@functools.cache
def volatility():
    random = np.random.default_rng(2)
    y = 0.7 * np.exp(ar1(random, 8000, 0.85, 0.6) / 2) * random.normal(size=8000)

    def loglik(phi, sd, beta):
        def density(y, h):
            return np.exp(-0.5 * (y / beta) ** 2 * np.exp(-h) - h / 2) / beta

        return on_grid(np.linspace(-7, 7, 36), stats.norm.pdf, phi, sd, density, y)[0]

    return y, maximise(loglik, [0.85, 0.6, 0.7], [CHANCE, (0.3, 2), (0.3, 2)])


@both
@pytest.mark.untraced
def test_stochastic_volatility(learning):
    source = """
    param phi ~ beta(3, 2); param sd ~ half_normal(0.5); param beta ~ lognormal(0, 1)
    init h ~ normal(0, 1); state h ~ normal(phi * prev(h), sd)
    observe y ~ normal(0, beta * exp(h / 2))
    """
    assert_agrees(source, *volatility(), learning=learning, particles=1000)


@functools.cache
def hidden_chain():
    random = np.random.default_rng(3)
    states = [0]
    for u in random.random(4999):
        states.append(int(u < (0.1, 0.8)[states[-1]]))
    y = random.poisson(np.where(states, 7.0, 2.0)).astype(float)

    def loglik(enter, stay, low, high):
        transition = np.array([[1 - enter, enter], [1 - stay, stay]])
        return forward(0.5, transition, stats.poisson.pmf(y[:, None], [low, high]))[0]

    return y, maximise(loglik, [0.1, 0.8, 2, 7], [CHANCE, CHANCE, POSITIVE, POSITIVE])


@both
@pytest.mark.untraced
def test_a_hidden_markov_chain_of_counts(learning):
    source = """
    param enter ~ beta(1, 2); param stay ~ beta(2, 1)
    param low ~ gamma(1, 1); param high ~ gamma(4, 1)
    init on ~ bernoulli(0.5); state on ~ bernoulli(where(prev(on), stay, enter))
    observe y ~ poisson(where(on, high, low))
    """
    assert_agrees(source, *hidden_chain(), learning=learning)


RANDOM = np.random.default_rng(4)
U = RANDOM.uniform(0.5, 2, 4000)
BETWEEN = RANDOM.random(4000) < 0.3
STATIC = {
    "a ~ normal(0, 10); b ~ normal(0, 10); c ~ gamma(2, 1): normal(a + b * u, c * sqrt(u))": (
        lambda a, b, c: stats.norm(a + b * U, c * np.sqrt(U)), [40, -3, 0.5]),
    "a ~ normal(0, 1); b ~ gamma(2, 1): student_t(4, a, b)": (
        lambda a, b: stats.t(4, a, b), [2, 3]),
    "a ~ normal(0, 1); b ~ gamma(2, 1): lognormal(a, b)": (
        lambda a, b: stats.lognorm(b, scale=np.exp(a)), [2, 0.4]),
    "a ~ gamma(2, 1): laplace(u, a)": (lambda a: stats.laplace(U, a), [0.3]),
    "a ~ gamma(2, 1): half_normal(a / u)": (lambda a: stats.halfnorm(scale=a / U), [5]),
    "a ~ normal(0, 1); b ~ gamma(2, 1): von_mises(a, b)": (
        lambda a, b: stats.vonmises(b, a), [1, 5]),
    "a ~ gamma(2, 1): exponential(a * u^1.5)": (lambda a: stats.expon(scale=U**-1.5 / a), [0.2]),
    "a ~ gamma(2, 1); b ~ gamma(2, 1): gamma(a, b * u)": (
        lambda a, b: stats.gamma(a, scale=1 / (b * U)), [6, 0.5]),
    "a ~ gamma(2, 1); b ~ gamma(2, 1): inv_gamma(a, b)": (
        lambda a, b: stats.invgamma(a, scale=b), [4, 9]),
    "a ~ gamma(2, 1); b ~ gamma(2, 1): beta(a, b)": (stats.beta, [0.7, 5]),
    "a ~ normal(0, 1): poisson(exp(a + u))": (lambda a: stats.poisson(np.exp(a + U)), [1.5]),
    "a ~ normal(0, 1): binomial(8, logistic(a))": (lambda a: stats.binom(8, special.expit(a)), [2]),
    "a ~ gamma(2, 1): neg_binomial(a, 3)": (lambda a: stats.nbinom(3, 3 / (3 + a)), [12]),
    "a ~ gamma(2, 1): categorical(1, a)": (lambda a: stats.bernoulli(a / (1 + a)), [0.2]),
}  # fmt: skip


@both
@pytest.mark.parametrize("model", STATIC)
@pytest.mark.untraced
def test_each_family_in_a_static_model(learning, model):
    priors, law = model.split(": ")
    source = f"input u; param {priors.replace('; ', '; param ')}; observe y ~ {law}"
    family, truth = STATIC[model]
    y = family(*truth).rvs(U.size, random_state=np.random.default_rng(5))
    method = "logpmf" if y.dtype.kind == "i" else "logpdf"
    bounds = [sorted([0.7 * each, 1.3 * each]) for each in truth]
    fit = maximise(lambda *x: getattr(family(*x), method)(y).sum(), truth, bounds)
    assert_agrees(source, {"u": U, "y": y.astype(float)}, fit, learning=learning)


@both
def test_a_mixture(learning):
    source = """
    param w ~ beta(2, 2); param a ~ normal(1, 3); param s ~ gamma(4, 2)
    observe y ~ mixture(w, normal(a, s), 1 - w, normal(0, 1))
    """
    y = np.random.default_rng(6).normal(4 * BETWEEN, 1 - 0.4 * BETWEEN)

    def loglik(w, a, s):
        return np.log(w * stats.norm.pdf(y, a, s) + (1 - w) * stats.norm.pdf(y)).sum()

    fit = maximise(loglik, [0.3, 4, 0.6], [CHANCE, FREE, POSITIVE])
    assert_agrees(source, y, fit, learning=learning)


@both
def test_forgetting_follows_a_change(learning):
    y = np.random.default_rng(7).normal(np.repeat([0.0, 1.0], [20_000, 400]))
    source = "param mean ~ normal(0, 1); observe y ~ normal(mean, 1)"
    fading, lasting = (
        Filter(source=source, learning=learning, forgetting=each).run(y)["params.mean.mean"][-1]
        for each in (0.98, 1)
    )
    assert fading == pytest.approx(1, abs=0.3)
    assert lasting < 0.2


@pytest.mark.parametrize(
    "config",
    [{"learning": "score"}, {"learning": "score", "filter": "guided"}, {"learning": "online_em"}],
    ids=str,
)
def test_snapshots_absurd_readings_and_restarts(config):
    stream = Filter(source=LEVEL.format(q=1, r=1), step=1, max_transitions=50, seed=1, **config)
    y = level()[0]["y"]
    stream.run(y[:200])
    twin = Filter.restore(stream.snapshot())
    singly = [stream.update(None if np.isnan(each) else each) for each in y[200:250]]
    assert twin.run(y[200:250])["params.q.mean"].tolist() == [e.params["q"].mean for e in singly]

    learned = singly[-1].params
    for reading, code in [(1e300, "impossible_observation"), ({"t": 1e6}, "gap_too_long")]:
        estimate = stream.update(reading).to_dict()
        assert code in [warning["code"] for warning in estimate["warnings"]]
        assert estimate["params"]["q"]["mean"] == learned["q"].mean
    stream.reset(keep_params=True)
    assert stream.update(0).params["r"].mean == pytest.approx(learned["r"].mean, rel=0.1)
    assert stream.forecast(2)[-1]["observed"]["y"]["sd"] > learned["r"].mean ** 0.5


def test_online_em_withholds_an_estimate_that_rounding_has_spoilt():
    noise = np.random.default_rng(8).normal(size=3000)

    def learned(offset, learning):
        source = f"param m ~ normal({offset}, 10); param s ~ gamma(2, 1); observe y ~ normal(m, s)"
        return Filter(source=source, learning=learning).run(offset + noise)["params.s.mean"][-1]

    assert learned(1e4, "online_em") == pytest.approx(1, abs=0.07)
    assert np.isnan(learned(1e9, "online_em"))
    assert learned(1e9, "score") == pytest.approx(1, abs=0.07)


@both
def test_a_parameter_may_have_any_name(learning):
    for name in ("steps", "pending", "loglik", "readings"):
        source = f"param {name} ~ normal(0, 3); observe y ~ normal({name}, 1)"
        for method in (learning, "liu_west"):
            found = Filter(source=source, learning=method, seed=1).run(np.full(200, 2.0))
            assert found[f"params.{name}.mean"][-1] == pytest.approx(2, abs=0.1)


WALK = "init x ~ normal(0, 1); state x ~ normal(prev(x), 1); param a ~ gamma(2, 1); "


@pytest.mark.parametrize(
    ("source", "config", "reason"),
    [
        ("param n ~ poisson(3); observe y ~ normal(n, 1)", {}, "'n' is discrete"),
        (WALK + "observe y ~ uniform(0, a)", {}, "'a' sets the range of a uniform in 'y'"),
        (WALK + "observe y ~ normal(x > a, 1)", {}, "'a' is compared or rounded in 'y'"),
        (
            WALK + "observe y ~ normal(x, 1); report b = a",
            {},
            "no state or observe statement reads",
        ),
        (
            WALK + "init z = 0; state z = prev(z) + x; observe y ~ poisson(a * exp(z))",
            {},
            "'z' moves without noise",
        ),
        (WALK + "observe y ~ poisson(exp(a * x))", {"learning": "online_em"}, "'score' needs none"),
        (
            WALK + "observe y ~ normal(x, a)",
            {"learning": "online_em", "filter": "kalman"},
            "integrates them out",
        ),
        (WALK + "observe y ~ poisson(a * exp(x))", {"moves": 1}, "cannot redo a step's sums"),
    ],
)
def test_refusals_give_the_reason(source, config, reason):
    with pytest.raises(ConfigError, match=reason) as refusal:
        Filter(source=source, **{"learning": "score"} | config)
    assert refusal.value.code == "method_not_applicable"
