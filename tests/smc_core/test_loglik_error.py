"""`loglik_error` against the scatter of `loglik` over seeds, and `ancestors` against the paths."""

import numpy as np
import pytest
from scipy import stats

from smc_core import Filter, SnapshotError, snapshot

LEVEL = """
init level ~ normal(0, 2); state level ~ normal(prev(level), sqrt(q))
observe y ~ normal(level, sqrt(r))
"""
KNOWN = LEVEL + "param q = 0.1; param r = 1"
LEARNED = LEVEL + "param q ~ inv_gamma(3, 0.2); param r ~ inv_gamma(3, 2)"
SAMPLED = {"source": KNOWN, "filter": "bootstrap", "particles": 500}


def simulated(count):
    rng = np.random.default_rng(5)
    return (np.cumsum(rng.normal(0, 0.1**0.5, count)) + rng.normal(size=count)).tolist()


def last(config, readings, seed=1):
    return Filter(**config, seed=seed).update_many(readings, keep=1).estimates[0]


@pytest.mark.parametrize(
    ("settings", "count"),
    [
        ({}, 60),
        ({"particles": 200}, 1500),  # long after all descend from one first particle
        ({"ess_threshold": 0}, 6),
        ({"ess_threshold": 1}, 60),
        ({"ess_threshold": 1, "resampling": "multinomial"}, 60),
        ({"resampling": "residual"}, 60),
        ({"filter": "auxiliary", "ess_threshold": 1}, 60),
        ({"filter": "guided"}, 60),
        ({"moves": 1}, 60),
        ({"source": LEARNED, "filter": "auto", "learning": "storvik"}, 60),
        ({"source": LEARNED, "filter": "auto", "learning": "liu_west"}, 60),
        ({"source": LEARNED, "filter": "auto", "learning": "direct"}, 60),
        ({"source": LEARNED, "filter": "auto", "learning": "random_walk"}, 60),
        ({"source": LEARNED, "filter": "auto", "learning": "ibis", "history": 30}, 60),
    ],
    ids=lambda value: str(list(value.values())[-2:]) if isinstance(value, dict) else value,
)
def test_it_is_within_a_factor_of_two_of_the_sd_over_seeds(settings, count):
    """With 40 seeds the sd itself is known to 11%."""
    runs = [last(SAMPLED | settings, simulated(count), seed) for seed in range(40)]
    ratios = np.array([run.loglik_error for run in runs], float)
    ratios /= np.std([run.loglik for run in runs], ddof=1)
    assert np.mean((ratios > 0.5) & (ratios < 2)) >= 0.85
    assert 0.65 < np.nanmedian(ratios) < 1.5


def test_change_points_tell_theirs_too():
    events = np.cumsum(np.random.default_rng(2).exponential([1] * 8 + [4] * 7))
    readings = [{"t": t, "event": 1} for t in events]
    runs = [last({"model": "change_points", "particles": 200}, readings, s) for s in range(25)]
    sd = np.std([run.loglik for run in runs], ddof=1)
    assert 0.5 < np.median([run.loglik_error for run in runs]) / sd < 2


@pytest.mark.parametrize(
    "config",
    [
        {"source": KNOWN},
        {"source": KNOWN + "; report size = exp(level)", "ess_threshold": 1},
        {"source": KNOWN, "filter": "grid"},
        {"source": LEARNED, "learning": "score"},
    ],
)
def test_an_exact_filter_has_none(config):
    assert set(Filter(**config).run(simulated(8))["loglik_error"]) == {0}


@pytest.mark.parametrize(
    ("config", "readings"),
    [
        (SAMPLED, [0, 1, 30, 30, 30]),
        (SAMPLED | {"ess_threshold": 0}, simulated(200)),
        (SAMPLED | {"particles": 1}, [0]),
        (SAMPLED | {"source": LEARNED, "learning": "online_em"}, [0, 1]),
        ({"source": LEARNED, "learning": "replay"}, [0, 1]),
        (SAMPLED | {"source": LEARNED, "learning": "direct"}, simulated(1000)),
    ],
    ids=["outlier", "degenerate", "one particle", "point estimates", "replay", "parameters"],
)
def test_where_it_cannot_be_told_it_is_none(config, readings):
    assert last(config, readings).to_dict()["loglik_error"] is None


def test_a_state_that_remembers_longer_than_the_families_last_gives_none():
    """The level can barely follow this ramp. The ESS is high, and the spans would say 0.5."""
    config = SAMPLED | {"params": {"q": 0.001}, "particles": 1000}
    runs = [last(config, np.linspace(0, 3, 100).tolist(), seed) for seed in range(20)]
    assert np.std([run.loglik for run in runs]) > 1.5
    assert min(run.ess for run in runs) > 100
    assert [run.loglik_error for run in runs] == [None] * 20


@pytest.mark.parametrize(
    "config",
    [
        SAMPLED,
        SAMPLED | {"filter": "auxiliary", "step": 0.5, "particles": 20},
        {"source": LEARNED, "learning": "ibis", "particles": 100, "history": 30},
    ],
)
def test_batches_and_snapshots_change_no_digit_or_ancestor(config):
    readings = [{"t": t, "y": y} for t, y in enumerate(simulated(40))]
    readings[20]["y"] = 1e300
    singly, batched = (Filter(**config, seed=3) for _ in range(2))
    for start in range(0, 40, 4):
        errors = [singly.update(each).loglik_error for each in readings[start : start + 4]]
        batch = batched.update_many(readings[start : start + 4])
        batched = Filter.restore(batched.snapshot())
        assert [each.loglik_error for each in batch.estimates] == errors
        assert batched.snapshot() == singly.snapshot()
        assert np.array_equal(batched.particles()["ancestors"], singly.particles()["ancestors"])


def test_a_snapshot_from_before_it_was_kept_goes_on_without_it_until_a_reset():
    stream = Filter(**SAMPLED, seed=1)
    stream.update_many(simulated(20))
    header, arrays = snapshot.decode(stream.snapshot())
    older = {name: each for name, each in arrays.items() if "lineage" not in name}
    restored = Filter.restore(snapshot.encode(header, older))
    old, new = (each.update_many(simulated(20)).estimates[-1] for each in (restored, stream))
    assert old.to_dict() == new.to_dict() | {"loglik_error": None} != new.to_dict()
    restored.reset(keep_params=True)
    assert restored.update(0).loglik_error > 0

    arrays["@lineage"] = arrays["@lineage"] * 1000
    with pytest.raises(SnapshotError, match="lineage is not of 500 particles"):
        Filter.restore(snapshot.encode(header, arrays))


def test_an_adopted_filter_does_not_vouch_for_the_total_that_it_took_over():
    stream = Filter(source=LEARNED, learning="liu_west", seed=1)
    readings = stream.update_many(simulated(10)).readings
    stream.adopt({"q": 0.1, "r": 1}, readings)
    stream = Filter.restore(stream.snapshot())
    assert stream.update(0).loglik_error is None
    stream.reset(keep_params=True)
    assert Filter.restore(stream.snapshot()).update(0).loglik_error == 0


@pytest.mark.parametrize("filter", ["bootstrap", "auxiliary"])
@pytest.mark.parametrize("resampling", ["systematic", "multinomial"])
def test_a_particle_goes_on_from_its_ancestor(filter, resampling):
    source = KNOWN + "; init before = 0; state before = prev(level)"
    stream = Filter(source=source, filter=filter, resampling=resampling, particles=77, seed=1)
    assert stream.particles()["ancestors"] is None
    stream.update(0)
    distinct = []
    for y in simulated(25):
        old = stream.particles()["state"]["level"]
        stream.update(y)
        new = stream.particles()
        assert np.array_equal(new["state"]["before"], old[new["ancestors"]])
        distinct.append(len(set(new["ancestors"])))
    assert min(distinct) < max(distinct) == 77


def test_ibis_names_the_particles_that_were_moved():
    source = "param m ~ normal(0, 1); observe y ~ normal(m, 1)"
    stream = Filter(source=source, learning="ibis", seed=1)
    stream.update(None)
    old = stream.particles()["params"]["m"]
    assert stream.update(2).resampled
    chosen = old[stream.particles()["ancestors"]]
    assert stats.ttest_1samp(chosen, 0).statistic > 10  # the prior's mean was 0


@pytest.mark.parametrize("source", [KNOWN, LEARNED])
def test_draws_from_an_exact_filter_and_replays_points_have_no_ancestors(source):
    stream = Filter(source=source)
    stream.update_many([0, 1])
    assert stream.particles()["ancestors"] is None
