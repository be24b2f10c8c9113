import numpy as np
import pytest
from scipy import special, stats

from smc_core import Filter
from tests.support.exact import assert_near, grid_filter, last_estimates

COUNTS = """init x ~ normal(0, 1); state x ~ normal(0.8 * prev(x), 0.6)
observe y ~ poisson(exp(x)); observe z ~ normal(x, 1.5)
"""
PROPOSAL = "propose x ~ normal(0.6 * prev(x) + 0.3 * log(y + 0.5), 0.7)"
READINGS = [(1, 1, 0.3), (2, 4, None), (2, 3, 1.0), (5, None, -1.0), (6, None, None), (7, 0, 0.1)]
READINGS += [(8, 6, 2.0), (10, 2, 0.5)]


def exact_counts():
    grid = np.linspace(-7, 7, 561)
    moves = stats.norm.pdf(grid, 0.8 * grid[:, None], 0.6) * (grid[1] - grid[0])
    likelihoods = np.ones((10, grid.size))
    for t, y, z in READINGS:
        likelihoods[t - 1] *= 1 if y is None else stats.poisson.pmf(y, np.exp(grid))
        likelihoods[t - 1] *= 1 if z is None else stats.norm.pdf(z, grid, 1.5)
    ahead = [*likelihoods[:-1], np.ones(grid.size)]
    start = stats.norm.pdf(grid)
    at_most = [*likelihoods[:-1], stats.poisson.cdf(2, np.exp(grid))]
    at_least = [*likelihoods[:-1], stats.poisson.sf(1, np.exp(grid))]
    rate, spread, before = grid_filter(np.exp(grid), start, moves, ahead)
    tail = min(grid_filter(grid, start, moves, side)[2] for side in (at_most, at_least))
    predicted = rate, np.sqrt(rate + spread**2), min(1, 2 * np.exp(tail - before))
    return grid_filter(grid, start, moves, likelihoods), predicted


@pytest.mark.parametrize(
    "settings",
    [
        {"filter": "bootstrap", "ess_threshold": 0, "particles": 40_000},
        *({"filter": "bootstrap", "ess_threshold": threshold} for threshold in (0.5, 1)),
        *({"resampling": scheme} for scheme in ("multinomial", "residual", "stratified")),
        {"filter": "guided"},
        {"filter": "guided", "source": COUNTS + PROPOSAL},
        {"filter": "auxiliary", "ess_threshold": 1},
        {"filter": "auxiliary", "source": COUNTS + PROPOSAL, "ess_threshold": 0.9},
        {"filter": "bootstrap", "moves": 2, "ess_threshold": 1},
        {"filter": "guided", "moves": 1, "ess_threshold": 1, "lag": 2},
        {"filter": "auxiliary", "moves": 1, "ess_threshold": 1},
    ],
    ids=lambda settings: " ".join(str(value)[:12] for value in settings.values()),
)
def test_every_filter_agrees_with_a_grid_across_gaps_and_missing_readings(settings):
    (mean, sd, loglik), (predicted, spread, tail) = exact_counts()
    config = {"source": COUNTS, "step": 1, "particles": 8000, "tail_probability": True} | settings
    estimates = last_estimates([dict(zip("tyz", row, strict=True)) for row in READINGS], **config)
    assert_near([each.state["x"].mean for each in estimates], mean, 0.06)
    assert_near([each.state["x"].sd for each in estimates], sd, 0.04)
    assert_near([each.loglik for each in estimates], loglik, 0.12)
    assert_near([each.observed["y"].predicted for each in estimates], predicted, 0.3)
    assert_near([each.observed["y"].sd for each in estimates], spread, 0.6)
    assert_near([each.observed["y"].tail_probability for each in estimates], tail, 0.06)


@pytest.mark.parametrize("method", ["auto", "bootstrap", "auxiliary"])
def test_a_hidden_markov_model_agrees_with_the_forward_algorithm(method):
    moves = np.array([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.3, 0.1, 0.6]])
    columns = (f"lookup(moves, prev(s), {j})" for j in range(3))
    source = f"""init s ~ categorical(1, 2, 1); state s ~ categorical({", ".join(columns)})
    observe y ~ poisson(1 + 4 * s)"""
    readings = [0, 2, 7, 9, 4, 1, 5, 11, 6]
    likelihoods = [stats.poisson.pmf(y, [1, 5, 9]) for y in readings]
    mean, sd, loglik = grid_filter(np.arange(3), np.array([1.0, 2, 1]), moves, likelihoods)
    config = {"source": source, "tables": {"moves": moves}, "filter": method, "particles": 10_000}
    estimates = last_estimates(readings, **config)
    assert_near([each.state["s"].mean for each in estimates], mean, 0.02)
    assert_near([each.state["s"].sd for each in estimates], sd, 0.01)
    assert_near([each.loglik for each in estimates], loglik, 0.06)


def test_a_precise_sensor_is_where_guided_and_auxiliary_pay():
    source = "init x ~ normal(0, 1); state x ~ normal(prev(x), 1); observe y ~ normal(x, 0.1)"
    readings = np.cumsum(np.random.default_rng(0).normal(size=40))
    variance = {
        method: np.var([e.loglik for e in last_estimates(readings, source=source, filter=method)])
        for method in ("bootstrap", "guided", "auxiliary")
    }
    assert max(variance["guided"], variance["auxiliary"]) < variance["bootstrap"] / 10


def test_the_fully_adapted_filter_leaves_equal_weights():
    source = "init x ~ normal(0, 1); state x ~ normal(sin(prev(x)), 1); observe y ~ normal(x, 0.5)"
    stream = Filter(source=source, filter="auxiliary", ess_threshold=1)
    assert stream.run([0.3, 1.0, -2.0, 0.5])["ess"] == pytest.approx(1000)


def test_moves_part_the_copies_that_resampling_makes():
    source = "init x ~ normal(0, 1); state x ~ normal(prev(x), 1); observe y ~ normal(x, 0.3)"
    distinct = []
    for moves in (0, 10):
        stream = Filter(source=source, filter="bootstrap", moves=moves, ess_threshold=1, seed=1)
        stream.update_many([{"t": 1, "y": 0}, {"t": 2, "y": 1}, {"t": 2, "y": None}])
        distinct.append(len(set(stream.particles()["state"]["x"])))
    assert distinct[0] < 500 and distinct[1] > 850


def test_an_invalid_argument_costs_a_particle_its_weight():
    source = """init x ~ normal(0, 1); init z = 0; state x = prev(x); state z ~ normal(0, x)
    observe y ~ student_t(5, 0, 1)"""
    estimates = last_estimates([None, None], source=source, filter="bootstrap")
    assert_near([each.state["x"].mean for each in estimates], np.sqrt(2 / np.pi), 0.05)
    assert_near([each.loglik for each in estimates], np.log(0.5), 0.06)


def test_angles_are_summarised_and_predicted_on_the_circle():
    source = """angle x; init x ~ von_mises(3.1, 20); state x ~ von_mises(prev(x), 20)
    observe y ~ von_mises(x, 8)"""
    config = {"source": source, "tail_probability": True, "quantiles": [0.9], "particles": 5000}
    estimates = last_estimates([-2.5], **config)
    resultant = np.prod([special.i1(kappa) / special.i0(kappa) for kappa in (20, 8)])
    offsets = np.linspace(-np.pi, np.pi, 4001)
    away = 2 * np.pi - 5.6
    reading = stats.vonmises(8)
    inside = reading.cdf(away - offsets) - reading.cdf(-away - offsets)
    tail = 1 - np.average(inside, weights=stats.vonmises.pdf(offsets, 20))
    pull = 20 * np.exp(3.1j) + 8 * np.exp(-2.5j)
    channels = [each.observed["y"] for each in estimates]
    assert_near([each.predicted for each in channels], 3.1, 0.01)
    assert_near([each.sd for each in channels], np.sqrt(-2 * np.log(resultant)), 0.01)
    assert_near([each.tail_probability for each in channels], tail, 0.01)
    assert_near([each.state["x"].mean for each in estimates], np.angle(pull), 0.01)
    upper = np.angle(pull) + stats.vonmises.ppf(0.9, abs(pull))
    assert_near([each.state["x"].quantiles["0.9"] for each in estimates], upper, 0.02)


def test_a_report_that_some_particles_lack_is_null_and_a_constant_has_no_spread():
    source = """init x ~ normal(0, 1); state x = prev(x); observe y ~ laplace(x, 1)
    report root = sqrt(x); report steady = 1e9 / 3 + 0 * x + (x > 99)"""
    state = Filter(source=source).update(0.5).state
    assert (state["root"].mean, state["root"].sd) == (None, None)
    assert (state["steady"].mean, state["steady"].sd) == (1e9 / 3, 0)


@pytest.mark.parametrize("scale", [5, 300])
def test_the_derived_proposal_for_counts_agrees_with_a_grid_and_cuts_the_variance(scale):
    source = f"""init x ~ normal(0, 0.1); state x ~ normal(0.8 * prev(x), 0.5)
    observe y ~ poisson({scale} * exp(x))"""
    readings = np.round(scale * np.exp([0, 0.5, 1.4, 0.2, -0.6, -1.2, 0.3, 1.0, 1.9, 0.9]))
    grid = np.linspace(-4, 4, 1201)
    moves = stats.norm.pdf(grid, 0.8 * grid[:, None], 0.5) * (grid[1] - grid[0])
    likelihoods = [stats.poisson.pmf(y, scale * np.exp(grid)) for y in readings]
    mean, _, loglik = grid_filter(grid, stats.norm.pdf(grid, 0, 0.1), moves, likelihoods)
    guided, blind = (
        last_estimates(readings, 32, source=source, filter=f) for f in ("auto", "bootstrap")
    )
    assert_near([each.state["x"].mean for each in guided], mean, 0.01)
    assert_near([each.loglik for each in guided], loglik, 0.1)
    assert np.var([e.loglik for e in guided]) < np.var([e.loglik for e in blind]) / 5
