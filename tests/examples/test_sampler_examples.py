"""What the scripts print, on a smaller scale, against answers that are worked out here."""

import re
import sys

import annealing
import calibration
import change_points
import evidence
import mixture_labels
import numpy as np
import pytest
import rare_event
from scipy import special, stats

pytestmark = pytest.mark.untraced


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    """Runs an example, which must plot. Gives a function from a pattern to its printed numbers."""

    def run(example, **constants):
        for constant, value in constants.items():
            monkeypatch.setattr(example, constant, value)
        plot = tmp_path / "plot.png"
        monkeypatch.setattr(sys, "argv", [example.__name__, "--seed", "1", "--plot", str(plot)])
        example.main()
        assert plot.read_bytes().startswith(b"\x89PNG")
        printed = capsys.readouterr().out

        def numbers(pattern):
            found = re.search(
                re.escape(pattern).replace(r"\#", r"\s*(-?[\d.]+(?:e-?\d+)?)"), printed
            )
            assert found, printed
            return [float(number) for number in found.groups()]

        return numbers

    return run


def test_annealing_prints_the_global_minimum(run):
    value, *point = run(annealing)("# at [#####")
    assert value < 1e-8
    assert point == pytest.approx(annealing.BEST, abs=1e-5)


def calibration_posterior(readings, bent):
    """The log evidence, means and sds of (offset, gain, bend, noise), by importance sampling."""
    x, y = np.array([(each["reference"], each["shown"]) for each in readings]).T
    design = np.vander(x, 2 + bent, increasing=True)
    fit = np.linalg.lstsq(design, y)[0]
    spread = np.std(y - design @ fit)
    rng = np.random.default_rng(0)
    near_fit = stats.multivariate_t(fit, spread**2 * np.linalg.inv(design.T @ design), df=4)
    near_spread = stats.lognorm(0.25, scale=0.8 * spread)
    b, noise = near_fit.rvs(40_000, rng), near_spread.rvs(40_000, rng)
    prior = stats.norm([0, 1, 0][: 2 + bent], [2, 0.2, 0.01][: 2 + bent])
    log_weights = stats.t(4, b @ design.T, noise[:, None]).logpdf(y).sum(axis=1)
    log_weights += prior.logpdf(b).sum(axis=1) + stats.halfnorm.logpdf(noise)
    log_weights -= near_fit.logpdf(b) + near_spread.logpdf(noise)
    weights, draws = special.softmax(log_weights), np.column_stack([b, noise])
    assert 1 / (weights @ weights) > 3000
    means = weights @ draws
    log_evidence = special.logsumexp(log_weights) - np.log(len(weights))
    return log_evidence, means, np.sqrt(weights @ (draws - means) ** 2)


def test_calibration_prints_the_posterior_and_the_evidence_of_both_curves(run):
    numbers, readings = run(calibration), calibration.simulate(np.random.default_rng(1))
    bent, means, sds = calibration_posterior(readings, bent=True)
    straight, _, _ = calibration_posterior(readings, bent=False)
    for name, mean, sd in zip(calibration.TRUE, means, sds, strict=True):
        # Four decimals are printed.
        assert numbers(f"{name} # with sd #") == pytest.approx([mean, sd], abs=0.2 * sd + 5e-5)
    assert numbers("ibis: log evidence #") == pytest.approx([bent], abs=0.5)
    for name, exact in (("bent", bent), ("straight", straight)):
        found, error = numbers(f"temper, {name}: log evidence # with error #")
        assert abs(found - exact) < 4 * error < 1


def test_change_points_prints_the_year_and_the_rates_that_were_simulated(run):
    numbers, times = run(change_points), change_points.simulate(np.random.default_rng(1))
    count, year = numbers("# events; the rate is half way down in #")
    assert count == len(times)
    assert year == pytest.approx(1891, abs=5)
    early, late = numbers("mean rate # until five years before that, # from five years after")
    for rate, start, end in ((early, 1851, year - 5), (late, year + 5, 1963)):
        events = np.count_nonzero((start <= times) & (times < end))
        # Within one Poisson sd of the events that were counted.
        assert rate * (end - start) == pytest.approx(events, abs=np.sqrt(events))


def test_evidence_prints_an_error_within_the_reported_one(run):
    error, spread, reported = run(evidence, KERNELS={"default": None})("| default | # | # | # |")
    assert abs(error) < 4 * reported / np.sqrt(10)
    assert 0 < reported / 2 < spread < 2 * reported < 0.5


def test_mixture_labels_prints_many_labellings_for_tempering_and_one_for_gibbs(run):
    numbers = run(mixture_labels, PARTICLES=400, RUNS=2, FEWER_PARTICLES=200, MOVES=(2,))
    assert numbers("Tempering: # of 24")[0] > 12
    found, *means = numbers("Gibbs: # of 24 labellings; means [####")
    assert found == 1
    clusters = mixture_labels.simulate().reshape(-1, 4).mean(axis=0)
    assert sorted(means) == pytest.approx(clusters, abs=0.2)
    assert (
        numbers("AIS, 2 moves: # stages, ESS #")[1]
        < 20
        < numbers("SMC, 2 moves: # stages, ESS #")[1]
    )


def test_rare_event_prints_one_in_a_billion(run):
    numbers = run(rare_event, RUNS=4)
    (mean,), (error,) = numbers("mean #, spread"), numbers("mean reported error #")
    assert abs(mean - 1e-9) < 4 * error / np.sqrt(4) < 5e-10
