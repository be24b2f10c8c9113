"""Annealed importance sampling and adaptive resampling, against a conjugate normal."""

import numpy as np
import pytest
from scipy import stats

from smc_core import ConfigError
from smc_core.offline import fit
from smc_core.samplers import SamplerError, Unadjusted, minimize, rare_event, sample, temper

#: One reading of 3 with an sd of 0.3, under a standard normal prior.
EVIDENCE, MEAN = stats.norm(0, np.sqrt(1.09)).pdf(3), 3 / 1.09


def log_likelihood(x):
    return -0.5 * ((x[:, 0] - 3) / 0.3) ** 2 - np.log(0.3 * np.sqrt(2 * np.pi))


@pytest.mark.parametrize("threshold", [0, 0.5])
def test_the_weights_carry_the_evidence_and_the_mean(threshold):
    options = {"particles": 1000, "keep": 0.9, "max_moves": 2, "ess_threshold": threshold}
    runs = [temper(stats.norm(), log_likelihood, **options, seed=seed) for seed in range(20)]
    found = np.array([[np.exp(run.log_normaliser), run.mean[0]] for run in runs])
    np.testing.assert_array_less(
        np.abs(found.mean(axis=0) - [EVIDENCE, MEAN]), 4 * stats.sem(found)
    )
    reported = np.mean([run.standard_error for run in runs])
    assert 0.6 < reported / np.log(found[:, 0]).std(ddof=1) < 1.6
    stages = [stage for run in runs for stage in run.stages]
    assert all(stage.resampled == (stage.ess < 1000 * threshold) for stage in stages)
    assert any(stage.resampled for stage in stages) == (threshold > 0)


def test_with_one_target_and_no_resampling_it_is_importance_sampling():
    def target(x):
        return stats.norm(0.5, 0.8).logpdf(x[:, 0])

    stay = Unadjusted(lambda x, *_: x, lambda x, *_: 0 * x[:, 0], lambda x, *_: 0 * x[:, 0])
    run = sample(stats.norm(), [target], kernel=stay, ess_threshold=0, seed=1)
    ratios = np.exp(target(run.values) - stats.norm.logpdf(run.values[:, 0]))
    np.testing.assert_allclose(run.weights, ratios / ratios.sum())
    assert run.log_normaliser == pytest.approx(np.log(ratios.mean()))


def test_a_job_resamples_its_weighted_draws():
    config = {"source": "param m ~ normal(0, 1); observe y ~ normal(m, 0.3)", "seed": 1}
    result = fit("temper", config, [3], ess_threshold=0)
    ess, error = result.diagnostics["ess"], result.diagnostics["loglik_standard_error"]
    assert not any(stage["resampled"] for stage in result.diagnostics["stages"])
    assert result.loglik == pytest.approx(np.log(EVIDENCE), abs=4 * error)
    assert result.params["m"]["mean"] == pytest.approx(MEAN, abs=4 * 0.29 / np.sqrt(ess))
    assert len(np.unique(result.draws["m"])) < 4000
    with pytest.raises(ConfigError, match="ess_threshold"):
        fit("temper", config, [3], ess_threshold=2)


def test_what_cannot_do_without_resampling_is_refused():
    with pytest.raises(SamplerError, match="must resample at every stage"):
        rare_event(stats.norm(), log_likelihood, 0, ess_threshold=0)
    with pytest.raises(SamplerError, match="must resample at every stage"):
        minimize(stats.norm(), log_likelihood, ess_threshold=0.5)
    for wrong in (-0.1, 1.5, float("nan"), "0"):
        with pytest.raises(SamplerError, match="from 0 to 1"):
            temper(stats.norm(), log_likelihood, ess_threshold=wrong)
