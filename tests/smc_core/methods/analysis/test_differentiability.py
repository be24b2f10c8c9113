"""Which parameters have a usable derivative, and that one in a `lookup` index does."""

import numpy as np
import pytest
from scipy import optimize, stats

from smc_core import ConfigError, Filter
from smc_core.offline import check, fit

CURVE = np.cumsum(np.random.default_rng(0).uniform(0.5, 2, 12))
TABLES = {"curve": CURVE.tolist(), "grid": np.outer(CURVE[:3], CURVE[:4]).tolist()}
HEAD = "param a ~ normal(0.5, 0.3); init x ~ normal(0, 0.3); state x ~ normal(0.5 * prev(x), 0.3)\n"
SHIFTED = "lookup(curve, a + t % 10)"


def config(statements, **settings):
    return {"source": HEAD + statements, "tables": TABLES, "seed": 1} | settings


def of_mean(mean, **settings):
    return config(f"observe y ~ normal({mean}, 0.5)", **settings)


@pytest.mark.parametrize(
    "mean",
    [
        "x + abs(a)",
        "lookup(curve, a)",
        "lookup(curve, a * x + floor(t))",
        "lookup(curve, lookup(curve, a))",
        "lookup(grid, a, x)",
        "lookup(grid, 0.5, a)",
        "lookup(grid, a, 1)",
        "lookup(grid, a, 1.5)",
        "lookup(grid, a, a)",
    ],
)
def test_a_kink_is_accepted_online_and_offline(mean):
    assert Filter(**of_mean(mean, learning="score")).plan["learning"] == "score"
    for kind in ("score", "em"):
        assert check(kind, of_mean(mean))["iterations"] > 0


@pytest.mark.parametrize(
    ("statements", "reason"),
    [
        ("observe y ~ normal(lookup(curve, a) + floor(a), 1)", "compared or rounded in 'y'"),
        ("observe y ~ normal(lookup(curve, a) > x, 1)", "compared or rounded in 'y'"),
        ("observe y ~ normal((a - floor(a)) * (x - 1), 1)", "compared or rounded in 'y'"),
        ("observe y ~ uniform(0, lookup(curve, a))", "sets the range of a uniform in 'y'"),
    ],
)
def test_a_jump_or_an_edge_is_refused_in_the_same_words(statements, reason):
    with pytest.raises(ConfigError, match=reason):
        Filter(**config(statements, learning="score"))
    with pytest.raises(ConfigError, match=reason):
        check("score", config(statements))


@pytest.mark.parametrize(
    "statements",
    [
        "observe y ~ normal(lookup(curve, (t + a) % 11), 1)",
        "observe y ~ normal(lookup(curve, floor(a)), 1)",
        "observe y ~ normal(lookup(grid, 1, x > a), 1)",
        # The same node as the lookup's own rounding.
        "observe y ~ normal(lookup(curve, a) + floor(min(max(a, 0), 11)), 1)",
        "init z ~ uniform(-9, a); state z ~ normal(prev(z), 1); observe y ~ normal(z + a, 1)",
    ],
)
def test_what_only_the_whole_series_refuses(statements):
    assert Filter(**config(statements, learning="score")).plan["learning"] == "score"
    with pytest.raises(ConfigError, match="not smooth"):
        check("score", config(statements))


def test_a_parameter_that_shifts_positive_noise_moves_an_edge():
    shifted = "let e ~ exponential(1); init z ~ normal(0, 1); state z = prev(z) + a + e\n"
    with pytest.raises(ConfigError, match="'a' moves the edge of the support of the exponential"):
        check("score", config(shifted + "observe y ~ normal(z, 1)"))


def exact_fit(loglik):
    """The maximum, and its standard error by a second difference."""
    best = optimize.minimize_scalar(lambda a: -loglik(a), (0.4, 0.6), tol=1e-12).x
    curvature = (2 * loglik(best) - loglik(best - 1e-4) - loglik(best + 1e-4)) / 1e-8
    return best, curvature**-0.5


def looked_up(index):
    return np.interp(index, np.arange(len(CURVE)), CURVE)


@pytest.mark.parametrize("kind", ["score", "em"])
@pytest.mark.parametrize("method", ["kalman", "bootstrap"])
@pytest.mark.untraced
def test_the_maximum_in_a_lookup_index_is_the_exact_one(kind, method):
    t = np.arange(60)
    variances = 0.12 - 0.03 * 0.25**t
    covariance = variances[np.minimum.outer(t, t)] * 0.5 ** np.abs(np.subtract.outer(t, t))
    noise = stats.multivariate_normal(cov=covariance + 0.25 * np.eye(60))
    y = looked_up(0.5 + t % 10) + noise.rvs(random_state=1)
    best, error = exact_fit(lambda a: noise.logpdf(y - looked_up(a + t % 10)))
    settings = of_mean(f"x + {SHIFTED}", filter=method)
    result = fit(kind, settings, {"t": t, "y": y})
    found, exact = result.params["a"], method == "kalman"
    assert result.diagnostics["converged"]
    # The tolerances are those of the other tests of maximum likelihood.
    assert abs(found["mean"] - best) < (1e-3 if exact else 0.35) * error
    assert found["sd"] == pytest.approx(error, rel=2e-3 if exact else 0.25)


def test_the_online_score_finds_a_parameter_in_a_lookup_index():
    t = np.arange(4000)
    y = looked_up(1.4 + t % 10) + 0.5 * np.random.default_rng(2).standard_normal(len(t))
    best, error = exact_fit(lambda a: stats.norm(looked_up(a + t % 10), 0.5).logpdf(y).sum())
    source = f"param a ~ normal(0.5, 1); observe y ~ normal({SHIFTED}, 0.5)"
    live = Filter(source=source, tables=TABLES, learning="score", seed=1)
    last = live.update_many([{"t": int(a), "y": b} for a, b in zip(t, y, strict=True)])
    assert abs(last.estimates[-1].to_dict()["params"]["a"]["mean"] - best) < 2 * error
