"""Separate modes, rare events, global minima and bounded supports."""

import annealing
import mixture_labels
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from smc_core.samplers import Prior, SamplerError, minimize, rare_event, temper

pytestmark = pytest.mark.untraced


def normal(dimensions):
    return Prior(
        lambda rng, n: rng.standard_normal((n, dimensions)), lambda x: -0.5 * (x * x).sum(axis=1)
    )


def test_tempering_finds_all_24_labellings_where_gibbs_keeps_one():
    data = mixture_labels.simulate()
    means = mixture_labels.by_tempering(data).values[:, :4]
    assert len(mixture_labels.labellings(means)) == 24
    # By symmetry each is the mean of the components, which lie 3 apart.
    assert means.mean(axis=0) == pytest.approx([data.mean()] * 4, abs=0.5)
    chain = mixture_labels.by_gibbs(data)
    assert len(mixture_labels.labellings(chain)) == 1
    assert np.sort(means).mean(axis=0) == pytest.approx(np.sort(chain).mean(axis=0), abs=0.08)


def test_a_normal_tail_of_one_in_a_billion():
    dimensions = 3
    threshold = stats.norm.isf(1e-9)
    runs = [
        rare_event(normal(dimensions), lambda x: x.mean(1) * dimensions**0.5, threshold, seed=seed)
        for seed in range(6)
    ]
    assert np.mean([run.probability for run in runs]) == pytest.approx(1e-9, rel=0.2)
    errors = [(run.probability - 1e-9) / run.standard_error for run in runs]
    assert 0.35 < np.sqrt(np.mean(np.square(errors))) < 2
    beyond = runs[0].draws.mean.mean() * dimensions**0.5
    assert beyond == pytest.approx(stats.norm.pdf(threshold) / 1e-9, abs=0.02)


def test_a_score_with_ties_is_not_miscounted():
    run = rare_event(normal(12), lambda x: (x > special.ndtri(0.7)).sum(axis=1), 10, seed=1)
    assert run.standard_error < 0.2 * run.probability
    assert run.probability == pytest.approx(stats.binom.sf(10, 12, 0.3), abs=3 * run.standard_error)


def test_a_common_event_takes_one_stage():
    run = rare_event(stats.norm(), lambda x: x, -1, seed=1)
    assert len(run.draws.stages) == 1
    assert run.standard_error == pytest.approx((0.8413 * 0.1587 / 2000) ** 0.5, rel=0.1)
    assert run.probability == pytest.approx(0.8413, abs=3 * run.standard_error)


@pytest.mark.parametrize("score", [lambda x: np.minimum(x, 1), lambda x: x > 7])
def test_a_threshold_that_cannot_be_reached_is_an_error_and_not_a_zero(score):
    with pytest.raises(SamplerError, match="out of reach"):
        rare_event(stats.norm(), score, 1, particles=200, seed=1)


def test_annealing_finds_the_global_minimum_of_rastrigin():
    found = minimize(annealing.BOX, annealing.rastrigin, particles=500, seed=1)
    assert found.value < 1e-8
    assert found.point == pytest.approx(annealing.BEST, abs=1e-5)


def test_a_minimum_at_the_edge_of_the_support():
    found = minimize(stats.uniform(2, 1), lambda x: x, particles=100, seed=1)
    assert 2 <= found.value < 2 + 1e-8


def test_the_likelihood_is_only_asked_inside_the_prior():
    def log_likelihood(p):
        assert ((p > 0) & (p < 1)).all()
        return 3 * np.log(p) + 200 * np.log1p(-p)

    run = temper(stats.beta(2, 2), log_likelihood, seed=1)
    exact = special.betaln(5, 202) - special.betaln(2, 2)
    assert run.log_normaliser == pytest.approx(exact, abs=4 * run.standard_error)
    assert run.warnings == []


def test_a_likelihood_that_is_zero_on_most_of_the_prior():
    run = temper(stats.uniform(), lambda x: np.where(x < 0.1, -100 * x, -np.inf), seed=1)
    exact = np.log(-np.expm1(-10) / 100)
    assert run.log_normaliser == pytest.approx(exact, abs=4 * run.standard_error)


@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.floats(-9, 9), st.floats(-5, 0), st.floats(-1e6, 1e6))
def test_the_units_and_the_origin_do_not_matter(log_scale, log_sharpness, offset):
    scale, noise = 10**log_scale, 10 ** (log_scale + log_sharpness)
    centre = offset * scale
    prior = Prior(
        lambda rng, n: rng.normal(centre, scale, n), lambda x: -0.5 * ((x - centre) / scale) ** 2
    )
    run = temper(prior, lambda x: -0.5 * ((x - centre) / noise) ** 2, particles=500, seed=1)
    sd = (scale**-2 + noise**-2) ** -0.5
    assert run.log_normaliser == pytest.approx(np.log(sd / scale), abs=4 * run.standard_error)
    assert run.sd[0] == pytest.approx(sd, rel=0.15)
