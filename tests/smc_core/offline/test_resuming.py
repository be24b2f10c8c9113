"""SMC² that goes on from an earlier result, against a grid."""

import json

import numpy as np
import pytest
from scipy import special, stats

from smc_core import ConfigError
from smc_core.engine.particle_system import ParticleSystem
from smc_core.offline import fit
from smc_core.offline.analyses import smc2
from tests.support.posteriors import codes

SOURCE = """param q ~ lognormal(-1, 1)
init x ~ normal(0, 2); state x ~ normal(prev(x), sqrt(q)); observe y ~ normal(x, 1)"""
CONFIG = {"source": SOURCE, "filter": "bootstrap", "seed": 1}
RNG = np.random.default_rng(3)
Y = np.cumsum(RNG.normal(0, 0.7, 40)) + RNG.normal(0, 1, 40)
SMALL = {"chains": 2, "draws": 60, "particles": 40}


def exact(y):
    """The log evidence, and the mean and sd of q."""
    logs, order = np.linspace(-6, 4, 201), np.flatnonzero(np.isfinite(y))
    walk, y = np.minimum.outer(order, order), y[order]
    laws = (stats.multivariate_normal(cov=4 + q * walk + np.eye(len(y))) for q in np.exp(logs))
    density = np.array([law.logpdf(y) for law in laws]) + stats.norm(-1, 1).logpdf(logs)
    mean, square = np.exp([logs, 2 * logs]) @ special.softmax(density)
    return special.logsumexp(density) + np.log(0.05), mean, np.sqrt(square - mean**2)


@pytest.fixture(scope="module")
def earlier():
    return fit("smc2", CONFIG, Y[:30], **SMALL)


@pytest.mark.parametrize("particles", [None, 200], ids=["same filters", "exchanged"])
@pytest.mark.untraced
def test_a_chain_of_runs_has_the_posterior_and_evidence_of_all_the_readings(particles):
    result = fit("smc2", CONFIG, Y[:6], chains=6, draws=150, particles=80)
    for count in (20, 22, 40):
        result = fit("smc2", CONFIG, Y[:count], resume=result, particles=particles)
    evidence, mean, sd = exact(Y)
    assert result.diagnostics["resumed_after"] == 22
    assert result.diagnostics["particles"] == (particles or 80)
    assert result.loglik == pytest.approx(evidence, abs=4 * result.diagnostics["loglik_error"])
    assert result.diagnostics["loglik_error"] < 0.15
    means = result.draws["q"].mean(axis=1)
    assert means.mean() == pytest.approx(mean, abs=min(4 * stats.sem(means), 0.25 * sd))
    assert result.params["q"]["sd"] == pytest.approx(sd, rel=0.2)
    assert len(result.estimates) == 40


def test_the_kept_filters_read_only_the_new_reading(earlier, monkeypatch):
    lengths, advance = [], ParticleSystem.advance
    monkeypatch.setattr(
        ParticleSystem,
        "advance",
        lambda self, rows: (lengths.append(len(rows)), advance(self, rows))[1],
    )
    later = fit("smc2", CONFIG, Y[:31], resume=earlier, particles=40)
    assert later.diagnostics["stages"] == earlier.diagnostics["stages"]
    # Whole runs: 24 measure the noise, and one shows that the new reading is possible.
    assert (lengths.count(1), lengths.count(31)) == (120, 25)


def test_filters_that_are_run_again_give_the_same_bits_as_kept_ones(earlier, monkeypatch):
    before = earlier.to_dict()
    kept = fit("smc2", CONFIG, Y, resume=earlier).to_dict()
    assert fit("smc2", CONFIG, Y, resume=json.loads(json.dumps(before))).to_dict() == kept
    assert fit("smc2", CONFIG, Y, resume=earlier).to_dict() == kept
    monkeypatch.setattr(smc2, "_ROOM", 0)
    assert fit("smc2", CONFIG, Y[:30], **SMALL).to_dict() == before == earlier.to_dict()


def test_filters_grow_with_the_series():
    result = fit("smc2", CONFIG, Y[:3], chains=2, draws=50, particles=8)
    result = fit("smc2", CONFIG, Y, resume=result)
    assert result.diagnostics["particles"] > 8 and result.diagnostics["loglik_sd"] < 1.5


def test_with_no_new_reading_nothing_changes(earlier):
    again = fit("smc2", CONFIG, Y[:30], resume=earlier, particles=40)
    assert (again.params, again.loglik) == (earlier.params, earlier.loglik)


def test_impossible_readings_are_missing_in_the_old_part_and_in_the_new():
    config, wild = CONFIG | {"filter": "auto"}, Y.copy()
    wild[[4, 14]] = 1e30
    result = fit("smc2", config, wild[:10], chains=2, draws=200)
    result = fit("smc2", config, wild[:20], resume=result)
    assert result.details["checkpoint"]["ignored"] == [4, 14]
    assert "impossible_observation" in codes(result)
    evidence = exact(np.where(wild == 1e30, np.nan, wild)[:20])[0]
    assert result.loglik == pytest.approx(evidence, abs=0.2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kind": "pmmh"}, "only 'smc2'"),
        ({"config": CONFIG | {"params": {"q": "gamma(2, 2)"}}}, "another model"),
        ({"observations": Y[:29]}, "found 29 from seq 1"),
        ({"observations": Y[1:]}, "not the earlier run's"),
        ({"first_seq": 2}, "from seq 2"),
        ({"chains": 4}, "had chains 2"),
        ({"resume": {"kind": "pmmh"}}, "not an 'smc2' result"),
        ({"resume": {"checkpoint": {"format": 2}}}, "newer release"),
    ],
)
def test_what_cannot_be_resumed_is_refused(earlier, change, message):
    arguments = {"kind": "smc2", "config": CONFIG, "observations": Y, "resume": earlier} | change
    with pytest.raises(ConfigError, match=message) as refusal:
        fit(**arguments)
    assert refusal.value.pointer == "/resume"


def test_a_checkpoint_that_was_cut_short_is_refused(earlier):
    damaged = earlier.to_dict()
    damaged["checkpoint"]["populations"][1]["seeds"].pop()
    with pytest.raises(ConfigError, match=r"populations\.1 is damaged"):
        fit("smc2", CONFIG, Y, resume=damaged)
