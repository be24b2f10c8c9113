"""With the likelihood switched off, the change-point sampler must return its prior."""

import numpy as np
import pytest
from scipy import special, stats

from smc_core.estimators.change_points.paths import RatePrior
from smc_core.estimators.change_points.tracker import Settings, Tracker

PRIOR = RatePrior(change_rate=0.3, steadiness=3, first_shape=2, first_mean=1.5)
COUNT = 3000


def assert_is_the_prior_at_time_10(tracker):
    knots = tracker.changes.astype(int)
    chances = np.append(stats.poisson.pmf(np.arange(8), 3), stats.poisson.sf(7, 3))
    assert stats.chisquare(np.bincount(knots.clip(max=8)), COUNT * chances).pvalue > 0.001
    rows = zip(tracker.paths.table[0], knots, strict=True)
    positions = np.concatenate([starts[1 : 1 + count] for starts, count in rows])
    assert stats.kstest(positions, stats.uniform(0, 10).cdf).pvalue > 0.001
    assert stats.kstest(tracker.paths.rates_at(0), stats.gamma(2, scale=0.75).cdf).pvalue > 0.001
    log_rates = np.log(tracker.paths.rates)
    expected = special.psi(2) + np.log(0.75) + 3 * (special.psi(3) - np.log(3))
    assert log_rates.mean() == pytest.approx(expected, abs=3.5 * stats.sem(log_rates))


def test_reading_by_reading():
    rng = np.random.default_rng(1)
    tracker = Tracker(Settings(PRIOR, COUNT, ess_threshold=1, likelihood=False), rng)
    for time in np.linspace(0.5, 10, 20):
        assert tracker.advance(time, True, rng).loglik_increment == pytest.approx(0, abs=1e-12)
    assert_is_the_prior_at_time_10(tracker)


def test_by_births_deaths_and_adjustments_alone_from_paths_with_no_knot():
    rng = np.random.default_rng(1)
    tracker = Tracker(Settings(PRIOR, COUNT, likelihood=False), rng)
    tracker.paths.table[0, :, 0] = 10
    tracker.move(500, rng, recent=0.2)
    assert_is_the_prior_at_time_10(tracker)


def test_the_moves_keep_a_prior_of_constant_variance_with_its_heights_that_underflow():
    rng, prior = np.random.default_rng(1), RatePrior(0.3, 3, 2, 1.5, jump_variance=1)
    tracker = Tracker(Settings(prior, COUNT, likelihood=False), rng)
    tracker.advance(10, False, rng)
    tracker.move(200, rng, recent=0.2)
    knots, heights = rng.poisson(3, 50_000), rng.gamma(2, 0.75, 50_000)
    for done in range(knots.max()):
        heights = np.where(knots > done, rng.gamma(heights**2, 1 / heights).clip(1e-100), heights)
    assert (heights == 1e-100).mean() > 0.05
    assert stats.ks_2samp(tracker.paths.rates, heights).pvalue > 0.001
    assert tracker.changes.mean() == pytest.approx(3, abs=3.5 * np.sqrt(3 / COUNT))
