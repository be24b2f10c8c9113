"""`random_walk` is the filter of a larger model, in which the parameters are states."""

import numpy as np
import pytest
from scipy import stats

from tests.support.exact import assert_near, grid_filter, kalman, last_estimates

DISCOUNT = 0.96
SETTINGS = {"learning": "random_walk", "discount": DISCOUNT, "particles": 10_000}


def assert_summary(summaries, mean, sd):
    assert_near([each.mean for each in summaries], mean, within=0.1 * sd)
    assert_near([each.sd for each in summaries], sd, within=0.1 * sd)


@pytest.mark.parametrize("method", ["bootstrap", "guided", "auxiliary", "kalman"])
def test_drifting_coefficients_agree_with_a_kalman_filter_that_holds_them(method):
    source = """
        param push ~ normal(0.5, 1); param bias ~ normal(-1, 2)
        init x ~ normal(0, 1); state x ~ normal(0.7 * prev(x) + push, 0.5)
        observe good ~ normal(x, 1); observe cheap ~ normal(x + bias, 1.5)
    """
    rng = np.random.default_rng(1)
    y = np.linspace((0, -1), (3, 4), 20) + rng.standard_normal((20, 2))
    y[7] = np.nan
    # The state is (x, push, bias). The parameters step first, and x moves with the new push.
    push, bias = np.sqrt(1 - DISCOUNT) * np.array([1, 2])
    exact = kalman(
        y,
        transition=np.array([[0.7, 1, 0], [0, 1, 0], [0, 0, 1]]),
        noise=np.array([[0.5, push, 0], [0, push, 0], [0, 0, bias]]),
        design=np.array([[1.0, 0, 0], [1, 0, 1]]),
        reading_sd=[1, 1.5],
        start_mean=[0, 0.5, -1],
        start_sd=[1, 1, 2],
    )
    readings = [{"good": a, "cheap": b} for a, b in np.where(np.isnan(y), None, y).tolist()]
    ends = last_estimates(readings, source=source, filter=method, **SETTINGS)
    assert_near([end.loglik for end in ends], exact.llf, within=0.2)
    for i, name in enumerate(["x", "push", "bias"]):
        mean, sd = exact.filtered_state[i, -1], np.sqrt(exact.filtered_state_cov[i, i, -1])
        assert_summary([(end.state | end.params)[name] for end in ends], mean, sd)


def test_a_positive_parameter_walks_on_the_log_scale():
    counts = [2, 4, 1, 3, 5, 4, 7, 6, 9, 8, 12, 10]
    logs = np.linspace(-4, 6, 1001)
    mean, sd, loglik = grid_filter(
        np.exp(logs),
        start=stats.norm(1, 0.8).pdf(logs),
        moves=stats.norm(logs[:, None], 0.8 * np.sqrt(1 - DISCOUNT)).pdf(logs) * 0.01,
        likelihoods=[stats.poisson(np.exp(logs)).pmf(count) for count in counts],
    )
    source = "param rate ~ lognormal(1, 0.8)\nobserve y ~ poisson(rate)"
    ends = last_estimates(counts, source=source, **SETTINGS)
    assert_near([end.loglik for end in ends], loglik, within=0.1)
    assert_summary([end.params["rate"] for end in ends], mean, sd)
