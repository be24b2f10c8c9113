"""The forward filter, against forward and backward algorithms written in NumPy."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from smc_core import ConfigError, Filter
from smc_core.offline import fit

SWITCH = """param up = 0.1; param down = 0.2; param high = 1.5
init on ~ bernoulli(0.3); state on ~ bernoulli(where(prev(on), 1 - down, up))
observe y ~ normal(high * on, 0.7)"""
MOVES = np.array([[0.9, 0.1], [0.2, 0.8]])
Y = np.random.default_rng(0).normal(1.5 * (np.arange(40) // 7 % 2), 0.7)


def forward(start, moves, densities):
    """Log probabilities at each reading and the loglik, given a matrix before each later one."""
    with np.errstate(divide="ignore"):
        belief, found, loglik = np.log(start), [], 0.0
        for move, density in zip([None, *moves], densities, strict=False):
            if move is not None:
                belief = logsumexp(belief[:, None] + np.log(move), axis=0)
            joint = belief + np.nan_to_num(density, nan=0, neginf=-np.inf)
            loglik, belief = loglik + logsumexp(joint), joint - logsumexp(joint)
            found.append(belief)
    return np.array(found), loglik


def smoothed(start, moves, densities, lag):
    later = np.ones(len(start))
    for back in range(1, lag + 1):
        later = moves[len(densities) - 1 - back] @ (np.exp(np.nan_to_num(densities[-back])) * later)
    joint = np.exp(forward(start, moves, densities)[0][-1 - lag]) * later
    return joint / joint.sum()


def switching(y, high=1.5, moves=MOVES):
    return [0.7, 0.3], [moves] * len(y), stats.norm.logpdf(np.c_[y], [0, high], 0.7)


def last(source, readings, **config):
    return (
        Filter(source=source, filter="grid", seed=1, **config).update_many(readings).estimates[-1]
    )


def assert_summary(summary, chances, values):
    values = np.asarray(values, float)
    mean, order = chances @ values, np.argsort(values)
    assert summary.mean == pytest.approx(mean, rel=1e-9, abs=1e-12)
    assert summary.sd == pytest.approx(np.sqrt(chances @ (values - mean) ** 2), rel=1e-8)
    for level, found in summary.quantiles.items():
        at = np.searchsorted(np.cumsum(chances[order]), float(level))
        assert found == pytest.approx(values[order][at], rel=1e-12)


def test_states_predictions_tails_forecasts_and_draws_are_exact():
    f = Filter(source=SWITCH, filter="grid", tail_probability=True, particles=20_000, seed=1)
    assert (f.plan["filter"], f.plan["particles"]) == ("grid", 1)
    assert Filter(source=SWITCH).plan["filter"] == "guided"
    y = np.append(Y, 0.8)
    estimates, (logs, loglik) = f.update_many(y.tolist()).estimates, forward(*switching(y))
    assert estimates[-1].loglik == pytest.approx(loglik, rel=1e-12)
    assert [e.state["on"].mean for e in estimates] == pytest.approx(np.exp(logs[:, 1]), rel=1e-10)
    ahead, seen = np.exp(logs[-2]) @ MOVES, estimates[-1].observed["y"]
    below = ahead @ stats.norm.cdf(y[-1], [0, 1.5], 0.7)
    assert (seen.predicted, seen.sd, seen.tail_probability) == pytest.approx(
        (1.5 * ahead[1], np.sqrt(0.49 + 2.25 * ahead.prod()), 2 * min(below, 1 - below))
    )
    now = np.exp(logs[-1])
    assert f.forecast(2)[1]["state"]["on"]["mean"] == pytest.approx((now @ MOVES @ MOVES)[1])
    assert f.particles()["state"]["on"].mean() == pytest.approx(now[1], abs=4 * 0.5 / 20_000**0.5)


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("back", ["0", "u"])
def test_a_regime_comes_back_from_far_below_the_smallest_double(back, count):
    third = ", 0.1" * (count - 2)
    source = f"""input u = 0; init k ~ categorical(1, 0{", 0" * (count - 2)})
    state k ~ categorical(where(prev(k), {back}, 0.8), where(prev(k), 0.9, 0.1){third})
    observe y ~ normal(k, 0.1)"""
    y = [0.0] + [1.0] * 100 + [-100.0] * 2
    moves = np.array([[0.8, 0.1, 0.1], [0, 0.9, 0.1], [0, 0.9, 0.1]])[:count, :count]
    moves /= moves.sum(axis=1, keepdims=True)
    densities = stats.norm.logpdf(np.c_[y], range(count), 0.1)
    logs, loglik = forward(np.eye(count)[0], [moves] * len(y), densities)
    assert logs[100, 0] < -4000
    estimate = last(source, y)
    assert estimate.loglik == pytest.approx(loglik, rel=1e-12)
    assert estimate.state["k"].mean == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("step", [None, 1])
def test_times_inputs_missing_readings_and_lag(step):
    source = """input u; init on ~ bernoulli(0.3)
    state on ~ bernoulli(where(prev(on), exp(-0.2 * dt), 0.1 * u))
    init age = 0; state age = prev(age) + dt
    init load = 0; state load = on * u + age
    observe y ~ normal(1.5 * on, 0.7)"""
    generator = np.random.default_rng(1)
    gaps, u = generator.integers(0, 4, 30), generator.uniform(0.5, 2, 30)
    gaps[-5:] = 2, 3, 0, 1, 2
    t, y = np.cumsum(gaps), np.where(np.arange(30) % 4 == 3, np.nan, Y[:30])

    def move(dt, u):
        one = np.array([[1 - 0.1 * u, 0.1 * u], [-np.expm1(-0.2 * dt), np.exp(-0.2 * dt)]])
        return one if dt else np.eye(2)

    moves = [
        np.linalg.matrix_power(move(1, each), gap) if step else move(gap, each)
        for gap, each in zip(gaps[1:], u[1:], strict=True)
    ]
    readings = [
        {"t": int(a), "u": b, "y": None if np.isnan(c) else c}
        for a, b, c in zip(t, u, y, strict=True)
    ]
    estimate = last(source, readings, step=step, lag=4, quantiles=[0.02, 0.5, 0.98])
    start, _, densities = switching(y)
    logs, loglik = forward(start, moves, densities)
    assert estimate.loglik == pytest.approx(loglik, rel=1e-12)
    assert_summary(estimate.state["load"], np.exp(logs[-1]), t[-1] - t[0] + np.array([0, u[-1]]))
    past = smoothed(start, moves, densities, 4)
    assert_summary(estimate.smoothed["on"], past, [0, 1])
    assert_summary(estimate.smoothed["load"], past, t[-5] - t[0] + np.array([0, u[-5]]))


def test_a_queue_with_lets_mixtures_formulas_and_a_memory():
    source = """input closed = 0; input p = 0.3
    let arrive ~ mixture(3, bernoulli(0.4), 1, binomial(2, 0.5)); let leave ~ binomial(prev(n), p)
    init n = 0; state n = where(closed, 0, min(prev(n) - leave + arrive, 4))
    init old = 0; state old = prev(n)
    memory before = 0; update before = y
    report change = (n - old)^3
    observe y ~ poisson(0.5 + n + 0.1 * before)"""
    pairs = list(itertools.product(range(5), repeat=2))
    n, old = np.transpose(pairs)
    arrivals = 0.75 * np.array([0.6, 0.4, 0]) + 0.25 * np.array([0.25, 0.5, 0.25])

    def move(closed):
        matrix = np.zeros((25, 25))
        for i, arrive, leave in itertools.product(range(25), range(3), range(5)):
            if leave <= n[i]:
                new = 0 if closed else min(n[i] - leave + arrive, 4)
                chance = arrivals[arrive] * stats.binom.pmf(leave, n[i], 0.3)
                matrix[i, pairs.index((new, n[i]))] += chance
        return matrix

    y = np.random.default_rng(2).poisson(2.5, 12)
    closed = np.arange(12) == 6
    densities = stats.poisson.logpmf(np.c_[y], 0.5 + n + 0.1 * np.c_[np.append(0, y[:-1])])
    logs, loglik = forward(np.eye(25)[0], [move(each) for each in closed[1:]], densities)
    readings = [{"y": int(a), "closed": int(b)} for a, b in zip(y, closed, strict=True)]
    estimate = last(source, readings, quantiles=[0.1, 0.5, 0.9])
    assert estimate.loglik == pytest.approx(loglik, rel=1e-12)
    for name, values in {"n": n, "old": old, "change": (n - old) ** 3}.items():
        assert_summary(estimate.state[name], np.exp(logs[-1]), values)


def chains(count):
    lines = [
        f"init s{i} ~ bernoulli(0.3); state s{i} ~ bernoulli(where(prev(s{i}), 0.8, 0.1))"
        for i in range(count)
    ]
    return "\n".join(
        [*lines, f"observe y ~ normal({' + '.join(f's{i}' for i in range(count))}, 1)"]
    )


def test_six_chains_reach_the_limit():
    start, moves, sums = np.ones(1), np.ones((1, 1)), np.zeros(1)
    for _ in range(6):
        start, moves = np.kron(start, [0.7, 0.3]), np.kron(moves, MOVES)
        sums = np.add.outer(sums, [0, 1]).ravel()
    loglik = forward(start, [moves] * 40, stats.norm.logpdf(np.c_[Y], sums))[1]
    assert last(chains(6), Y.tolist()).loglik == pytest.approx(loglik, rel=1e-12)


def test_a_configuration_with_an_invalid_argument_loses_its_probability():
    source = SWITCH.replace("0.7)", "0.7 - on)")
    start, moves, densities = switching(Y)
    densities[:, 1] = -np.inf
    assert last(source, Y.tolist()).loglik == pytest.approx(forward(start, moves, densities)[1])


def test_each_particle_filters_under_its_own_parameters():
    source = SWITCH + "\nreport level = high * on + 0.1 * high"
    config = {"params": {"high": "uniform(1, 2)"}, "learning": "direct", "ess_threshold": 0}
    f = Filter(source=source, filter="grid", particles=20, quantiles=[0.2, 0.8], seed=1, **config)
    y = np.append(Y, 0.8)
    estimate, high = f.update_many(y.tolist()).estimates[-1], f.particles()["params"]["high"]
    runs = [forward(*switching(y, each)) for each in high]
    joint = np.array([logs[-1] + loglik for logs, loglik in runs])
    assert estimate.loglik == pytest.approx(logsumexp(joint) - np.log(20), rel=1e-10)
    chances = np.exp(joint - logsumexp(joint)).ravel()
    assert_summary(estimate.state["level"], chances, np.outer(high, [0.1, 1.1]).ravel())
    assert_summary(estimate.state["on"], chances, [0, 1] * 20)


@pytest.fixture(scope="module")
def posterior():
    grid = np.linspace(0.005, 2.995, 100)
    weights = np.exp([forward(*switching(Y, each))[1] for each in grid])
    mean = np.average(grid, weights=weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights))


UNKNOWN = {"source": SWITCH, "filter": "grid", "params": {"high": "uniform(0, 3)"}, "seed": 1}


@pytest.mark.parametrize("learning", ["auto", "ibis"])
def test_learners_snapshots_and_adoption(learning, posterior):
    f = Filter(**UNKNOWN, learning=learning)
    readings = f.update_many(Y[:-1].tolist()).readings
    twin = Filter.restore(f.snapshot())
    estimate = f.update(Y[-1])
    assert twin.update(Y[-1]).to_dict() == estimate.to_dict()
    assert estimate.params["high"].mean == pytest.approx(posterior[0], abs=0.25 * posterior[1])
    assert estimate.params["high"].sd == pytest.approx(posterior[1], rel=0.2)
    for adopted in (1.5, [1.5] * 5):
        f.reset()
        f.update_many(readings)
        f.adopt({"high": adopted}, readings)
        on = Filter.restore(f.snapshot()).update(Y[-1]).state["on"].mean
        assert on == pytest.approx(np.exp(forward(*switching(Y))[0][-1, 1]))


def test_jobs_name_the_filter_that_they_used(posterior):
    exact = fit("likelihood", UNKNOWN, Y, params={"high": 1.5})
    assert exact.diagnostics["filter"] == "grid"
    assert exact.loglik == pytest.approx(forward(*switching(Y))[1], rel=1e-12)
    chain = fit("pmmh", UNKNOWN, Y)
    assert chain.diagnostics["filter"] == "grid"
    assert chain.params["high"]["mean"] == pytest.approx(posterior[0], abs=0.25 * posterior[1])
    asked, auto = (
        fit("smooth", UNKNOWN | {"filter": name}, Y, particles=200) for name in ("grid", "auto")
    )
    assert asked.diagnostics["filter"] == "guided"
    assert asked.to_dict()["estimates"] == auto.to_dict()["estimates"]


@pytest.mark.parametrize(
    ("config", "reason"),
    [
        ({"source": chains(7)}, "more than 64 joint configurations"),
        ({"source": chains(40)}, "joint outcomes"),
        ({"source": chains(6), "lag": 5}, "`lag` can be at most 4"),
        ({"source": SWITCH + "\ninit n = 0; state n = prev(n) + on"}, "'n' has the most values"),
        ({"source": SWITCH + "\ninit n = 0; state n = prev(n) + on * dt"}, "depends on 'dt'"),
        ({"source": SWITCH + "\ninit n = 0; state n ~ poisson(2)"}, "drawn from poisson"),
        ({"source": SWITCH + "\ninit n = 0; state n ~ binomial(1e9, 0.5)"}, "trials"),
        ({"source": "observe y ~ normal(0, 1)"}, "no random state"),
        ({"source": SWITCH, "moves": 1}, "no state is sampled"),
        (UNKNOWN | {"learning": "score"}, "nor their derivatives"),
    ],
)
def test_what_it_cannot_do_is_refused_with_the_reason(config, reason):
    with pytest.raises(ConfigError, match=reason):
        Filter(**config | {"filter": "grid"})
