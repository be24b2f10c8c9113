"""`temper`, `optimize` and `rare_event` on model text."""

import json

import numpy as np
import pytest
from scipy import optimize, special, stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

from smc_core import ConfigError
from smc_core.offline import AnalysisError, check, fit
from tests.support import reference

MEAN = "param m ~ normal(0, 2); observe y ~ normal(m, 1); report double = 2 * m"
READINGS = [0.3, 1.9, 1.1, None, 0.7]
#: The posterior of m.
CENTRE, SPREAD = 4 / 4.25, 4.25**-0.5
LEVEL = """
param q ~ inv_gamma(2, 1); param r ~ inv_gamma(2, 1)
init x ~ normal(0, 10); state x ~ normal(prev(x), sqrt(q)); observe y ~ normal(x, sqrt(r))
"""


def run(kind, source, observations=(), **options):
    return fit(kind, {"source": source, "seed": 1}, observations, **options).to_dict()


def test_the_reference_case():
    case = reference.case_named("Nile as independent draws, tempering")
    result = fit("temper", case["config"] | {"seed": 1}, reference.observations(case))
    reference.assert_holds(case, result.to_dict())
    assert result.warnings == []


def test_temper_gives_the_evidence_the_reports_and_draws():
    shares = []
    result = fit("temper", {"source": MEAN, "quantiles": [0.9]}, READINGS, shares.append, seed=1)
    result = json.loads(json.dumps(result.to_dict()))
    evidence = stats.multivariate_normal(cov=np.eye(4) + 4).logpdf([0.3, 1.9, 1.1, 0.7])
    error = result["diagnostics"]["loglik_standard_error"]
    assert error < 0.04
    assert result["loglik"] == pytest.approx(evidence, abs=3.5 * error)
    assert stats.kstest(result["draws"]["m"][0], stats.norm(CENTRE, SPREAD).cdf).pvalue > 0.001
    high = 2 * stats.norm(CENTRE, SPREAD).ppf(0.9)
    assert result["reports"]["double"]["quantiles"]["0.9"] == pytest.approx(high, abs=0.1)
    assert shares == sorted(shares) and shares[-1] == 1 and len(set(shares)) > 2


def test_temper_learns_a_whole_number_and_a_parameter_that_it_bounds():
    source = (
        "param n ~ poisson(12); param p ~ uniform(0, 1 / (1 + n / 10)); observe y ~ binomial(n, p)"
    )
    counts = [5, 7, 4, 6, 8]
    n, share = np.arange(60)[:, None], (np.arange(2000) + 0.5) / 2000
    p = share / (1 + n / 10)
    mass = stats.poisson.pmf(n, 12) * np.prod([stats.binom.pmf(y, n, p) for y in counts], axis=0)
    result = run("temper", source, counts)
    assert result["loglik"] == pytest.approx(np.log(mass.sum() / 2000), abs=0.12)
    assert result["params"]["n"]["mean"] == pytest.approx((mass * n).sum() / mass.sum(), abs=0.15)
    assert result["params"]["p"]["mean"] == pytest.approx((mass * p).sum() / mass.sum(), abs=0.005)


def test_an_absurd_reading_is_left_out_with_a_warning():
    spoiled = run("temper", MEAN, [0.3, 1.9, 1.1, 1e30, 0.7])
    assert [warning["code"] for warning in spoiled["warnings"]] == ["impossible_observation"]
    assert spoiled["params"] == run("temper", MEAN, READINGS)["params"]


def test_a_very_precise_reading_is_not_taken_for_an_absurd_one():
    result = run(
        "temper", "param m ~ normal(0, 1); observe y ~ normal(m, 1e-11)", [0.5], particles=500
    )
    assert result["params"]["m"]["mean"] == pytest.approx(0.5, abs=1e-11)
    assert result["loglik"] == pytest.approx(stats.norm.logpdf(0.5), abs=0.7)


def test_optimize_finds_the_mode_in_the_parameters_as_written():
    result = run("optimize", "param rate ~ gamma(3, 2); observe y ~ poisson(rate)", [2, 0, 4])
    assert result["params"]["rate"] == {"mean": pytest.approx(8 / 5, rel=1e-4), "sd": None}
    assert result["loglik"] == pytest.approx(stats.poisson.logpmf([2, 0, 4], 1.6).sum(), abs=1e-4)


def test_optimize_finds_a_frequency_among_many_local_modes():
    t = np.sort(np.random.default_rng(1).uniform(0, 30, 40))
    source = "param f ~ uniform(0, 10); observe y ~ normal(sin(f * t), 0.3)"
    result = run("optimize", source, {"t": t, "y": np.sin(7.3 * t)})
    assert result["params"]["f"]["mean"] == pytest.approx(7.3, abs=1e-5)


def test_optimize_integrates_out_a_linear_state_whatever_the_stream_uses():
    rng = np.random.default_rng(1)
    y = rng.standard_normal(60).cumsum() + rng.standard_normal(60)
    kalman = UnobservedComponents(y, "local level", loglikelihood_burn=0)
    kalman.ssm.initialize_known(np.zeros(1), np.array([[100.0]]))

    def cost(logs):
        variances = np.exp(logs)
        return -kalman.loglike(variances) - stats.invgamma.logpdf(variances, 2).sum()

    best = optimize.minimize(cost, [0, 0], method="Nelder-Mead", options={"xatol": 1e-7})
    config = {"source": LEVEL, "filter": "bootstrap", "learning": "storvik", "seed": 1}
    result = fit("optimize", config, y, particles=200).to_dict()
    assert [result["params"][name]["mean"] for name in "rq"] == pytest.approx(
        np.exp(best.x), rel=1e-3
    )
    assert result["log_posterior"] == pytest.approx(-best.fun, abs=1e-6)


def test_a_density_with_no_mode_is_an_error():
    with pytest.raises(AnalysisError, match=r"no mode.*'rate' goes to zero"):
        run("optimize", "param rate ~ gamma(0.5, 1); observe y ~ poisson(rate)", [0], particles=100)


@pytest.mark.parametrize(
    ("observations", "expression", "law"),
    [
        ([], "m", stats.norm(0, 2)),
        (READINGS, "double / 2", stats.norm(CENTRE, SPREAD)),
        (READINGS, "y", stats.norm(CENTRE, np.hypot(SPREAD, 1))),
    ],
)
def test_rare_event_under_the_prior_the_posterior_and_for_the_next_reading(
    observations, expression, law
):
    result = run("rare_event", MEAN, observations, expression=expression, threshold=law.isf(1e-9))
    assert result["standard_error"] < 0.12 * result["probability"]
    assert result["probability"] == pytest.approx(1e-9, abs=3 * result["standard_error"])
    assert result["warnings"] == []


def test_rare_event_of_a_count_at_a_given_input():
    source = "input hours; observe faults ~ poisson(0.5 * hours)"
    result = run("rare_event", source, expression="faults", threshold=15, inputs={"hours": 6})
    exact = special.pdtrc(15, 3)
    assert result["standard_error"] < 0.2 * exact
    assert result["probability"] == pytest.approx(exact, abs=3 * result["standard_error"])


def test_an_event_that_cannot_happen_is_an_error():
    source = "param p ~ uniform(0, 1); observe y ~ bernoulli(p)"
    with pytest.raises(AnalysisError, match="no particle scores above 1,"):
        run("rare_event", source, expression="p", threshold=2, particles=100)


@pytest.mark.parametrize(
    ("kind", "config", "options", "message"),
    [
        ("temper", {"model": "stochastic_volatility"}, {}, "needs the exact likelihood.*pmmh"),
        ("temper", {"model": "change_points"}, {}, "Use 'rate'"),
        ("optimize", {"source": MEAN, "params": {"m": 1}}, {}, "no unknown parameter"),
        ("rate", {"source": MEAN}, {}, "it is for the model 'change_points'"),
        ("rare_event", {"source": MEAN}, {"threshold": 1}, "needs the option 'expression'"),
        ("rare_event", {"source": MEAN}, {"expression": "doubel"}, "did you mean 'double'"),
        ("rare_event", {"source": MEAN}, {"expression": "1 + 2"}, "nothing that is unknown"),
        ("rare_event", {"source": MEAN}, {"expression": "m * t"}, "a value for 't'"),
        ("rare_event", {"source": MEAN}, {"expression": "m", "inputs": {"u": 1}}, "unknown input"),
        ("rare_event", {"source": LEVEL}, {"expression": "y"}, "'x', which changes over time"),
    ],
)
def test_what_does_not_apply_is_refused_at_once(kind, config, options, message):
    with pytest.raises(ConfigError, match=message):
        check(kind, config, options | ({"threshold": 1} if kind == "rare_event" else {}))


def test_a_run_can_be_cancelled_from_its_progress():
    def cancel(share):
        if share > 0:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit("temper", {"source": MEAN}, READINGS, cancel)
