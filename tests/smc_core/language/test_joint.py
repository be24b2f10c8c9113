"""Distributions of vectors against SciPy, with and without missing elements."""

import itertools

import numpy as np
import pytest
from scipy import stats

from smc_core import ConfigError, Filter, ObservationError
from smc_core.offline import fit

MEAN = np.array([1.0, -2.0, 0.5])
COVARIANCE = np.array([[2.0, 1.2, -0.5], [1.2, 1.5, 0.3], [-0.5, 0.3, 1.0]])
SINGULAR = np.outer([1, 2, -1], [1, 2, -1]) + np.outer([0, 0, 1], [0, 0, 1.0])
SUBSETS = [s for s in itertools.product((False, True), repeat=3) if any(s)]
N = 40_000


def log_densities(source, reading, **config):
    """The log density of each subset of `reading`, in a model with nothing unknown."""
    stream = Filter(source=source, **config)
    for seen in SUBSETS:
        y = [value if keep else None for value, keep in zip(reading, seen, strict=True)]
        yield np.array(seen), stream.update({"y": y}).loglik_increment


def draws(law, **params):
    heads = "".join(f"param {name} = 0; " for name in params)
    source = f"{heads}init x ~ {law}; state x = prev(x); observe y ~ normal(0, 1)"
    stream = Filter(source=source, params=params, filter="bootstrap", particles=N, seed=1)
    stream.update(0.0)
    return np.array(list(stream.particles()["state"].values())).T


def assert_moments(x, mean, covariance):
    """To within 4.5 standard errors, taken from the sample itself."""
    errors = x - mean
    for terms in (errors, errors[:, :, None] * errors[:, None, :] - covariance):
        assert (abs(terms.mean(0)) <= 4.5 * terms.std(0) / np.sqrt(N) + 1e-12).all()


SPELLINGS = ["C", "one * C", "C + (one - 1)"]


@pytest.mark.parametrize("spelled", SPELLINGS)
def test_a_normal_channels_missing_elements_are_integrated_out(spelled):
    source = f"param m = 0; param C = 0; input one = 1; observe y ~ mvnormal(m, {spelled})"
    reading = np.array([0.3, 7.0, -4.0])
    for seen, found in log_densities(source, reading, params={"m": MEAN, "C": COVARIANCE}):
        law = stats.multivariate_normal(MEAN[seen], COVARIANCE[np.ix_(seen, seen)])
        assert found == pytest.approx(law.logpdf(reading[seen]), rel=1e-10)


@pytest.mark.parametrize("spelled", ["C", "t * C", "C + (t - 1)"])
@pytest.mark.parametrize("covariance", [COVARIANCE, SINGULAR], ids=["full", "singular"])
def test_normal_draws_have_the_covariance(spelled, covariance):
    x = draws(f"mvnormal(m, {spelled})", m=MEAN, C=covariance)
    assert_moments(x, MEAN, covariance)
    if covariance is SINGULAR:
        np.testing.assert_allclose(x[:, 1] - MEAN[1], 2 * (x[:, 0] - MEAN[0]), atol=1e-12)


def test_a_covariance_that_turns_out_not_to_be_positive_makes_the_reading_impossible():
    stream = Filter(source="input r; observe y ~ mvnormal(0, [[1, r], [r, 1]])")
    assert not stream.update({"r": 0.9, "y": [0, 0]}).warnings
    assert stream.update({"r": 1.1, "y": [0, 0]}).warnings[0]["code"] == "impossible_observation"


P = np.array([0.2, 0.5, 0.3])
RATES = np.array([0.5, 0.0, 2.0])
LEAVING = np.append(RATES / RATES.sum() * -np.expm1(-RATES.sum() * 0.4), np.exp(-RATES.sum() * 0.4))
COUNTS = {
    "multinomial(12, [2, 5, 3])": (P, [1, 7, 4]),
    "euler_multinomial(12, [0.5, 0, 2], 0.4)": (LEAVING, [2, 0, 6]),
}


@pytest.mark.parametrize("law", COUNTS)
def test_counts_are_multinomial_whichever_are_missing(law):
    p, reading = COUNTS[law]
    for seen, found in log_densities(f"observe y ~ {law}", reading):
        counts, chances = np.array(reading)[seen], p[:3][seen]
        rest = 12 - counts.sum(), max(1 - chances.sum(), 0)
        expected = stats.multinomial.logpmf([*counts, rest[0]], 12, [*chances, rest[1]])
        assert found == pytest.approx(expected, abs=1e-10)
    q = p[:3]
    assert_moments(draws(law), 12 * q, 12 * (np.diag(q) - np.outer(q, q)))


def test_zero_rates_or_nobody_left_give_zeros():
    assert not draws("euler_multinomial(5, [0, t - 1], 1)").any()
    assert (draws("multinomial(5, [t, t - 1, t - 1])") == [5, 0, 0]).all()
    assert (draws("euler_multinomial(5, [1e4, 0], t)") == [5, 0]).all()


@pytest.mark.parametrize(
    ("law", "reading"),
    [("multinomial(12, [2, 5, 3])", [1, 7, 3]), ("dirichlet([2, 3, 4])", [0.2, 0.2, 0.2])],
)
def test_parts_that_do_not_add_up_are_impossible(law, reading):
    warnings = Filter(source=f"observe y ~ {law}").update(reading).warnings
    assert warnings[0]["code"] == "impossible_observation"


def test_shares_are_dirichlet_whichever_are_missing():
    alpha, reading = np.array([0.7, 3.0, 4.5]), np.array([0.1, 0.6, 0.3])
    for seen, found in log_densities("observe y ~ dirichlet([0.7, 3, 4.5])", reading):
        shares, shapes = reading[seen], alpha[seen]
        if not seen.all():
            shares, shapes = [*shares, 1 - shares.sum()], [*shapes, alpha[~seen].sum()]
        assert found == pytest.approx(stats.dirichlet.logpdf(shares, shapes), rel=1e-10)
    law = stats.dirichlet(alpha)
    covariance = (np.diag(law.mean()) - np.outer(law.mean(), law.mean())) / (alpha.sum() + 1)
    assert_moments(draws("dirichlet([0.7, 3, 4.5])"), law.mean(), covariance)


def test_a_dirichlet_prior_learns_the_conjugate_posterior():
    source = "param p ~ dirichlet([1, 2, 3]); observe y ~ categorical(p)"
    readings = np.random.default_rng(0).choice(3, 60, p=P)
    last = Filter(source=source, seed=1).update_many(readings.tolist()).estimates[-1]
    exact = stats.dirichlet(np.array([1, 2, 3]) + np.bincount(readings))
    found = [(last.params | last.state)[f"p[{i}]"] for i in range(3)]
    sds = np.sqrt(exact.var())
    assert (abs([each.mean for each in found] - exact.mean()) < 0.15 * sds).all()
    np.testing.assert_allclose([each.sd for each in found], sds, rtol=0.1)


def test_a_rare_event_may_read_one_element_of_a_joint_channel():
    source = "observe z ~ normal(y[1], 1); observe y ~ mvnormal(0, [[1, 0.9], [0.9, 3]])"
    found = fit("rare_event", {"source": source, "seed": 1}, expression="z", threshold=6).details
    assert found["probability"] == pytest.approx(stats.norm.sf(3), abs=5 * found["standard_error"])
    assert found["standard_error"] < 0.15 * stats.norm.sf(3)


PAIR = "param x ~ mvnormal([0, 0], [[1, 0.9], [0.9, 1]]); observe y ~ normal(x, 1)"
SHARES = "param x ~ dirichlet([1, 1, 1]); observe y ~ normal(x, 1)"


@pytest.mark.parametrize(("source", "key"), [(PAIR, "x[1]"), (SHARES, "x[1]"), (SHARES, "x[2]")])
def test_params_may_not_set_a_later_element_of_a_joint_prior_alone(source, key):
    with pytest.raises(ConfigError, match="joint prior") as caught:
        Filter(source=source, params={key: 0.5})
    assert caught.value.pointer == f"/params/{key}"


@pytest.mark.parametrize(
    ("source", "key", "mean", "variance"),
    [(PAIR, "x[0]", [3, 2.7], [1, 1.19]), (PAIR.replace("0.9", "0"), "x[1]", [0, 3], [2, 1])],
)
def test_the_rest_of_a_joint_prior_is_conditional_on_what_params_sets(source, key, mean, variance):
    found = Filter(source=source, params={key: 3}, seed=1).update({"y": [2, 2]}).loglik
    assert found == pytest.approx(stats.norm.logpdf(2, mean, np.sqrt(variance)).sum(), abs=0.02)


def test_a_reading_off_a_whole_multiple_is_told_so():
    with pytest.raises(ObservationError, match=r"must be a whole number, found 0\.3"):
        Filter(source="observe y ~ rounded(normal(0, 1), 1)").update(0.3)
