"""What all kinds share: refusals, options, progress and the shape of a result."""

import json
import re

import pytest

from smc_core import ConfigError, ObservationError, WorkLimitError
from smc_core.offline import AnalysisError, adoption_of, check, fit
from smc_core.offline.fitting import refusals
from smc_core.offline.kinds import KINDS

LEVEL = {"model": "local_level", "params": {"q": "gamma(4, 4)", "r": "gamma(4, 4)"}, "seed": 1}
Y = [1.0, 2.5, None, 2.0, 4.5, 3.0, 5.5, 4.0]
BRIEF = {"draws": 50, "warmup": 20}
QUICK = {
    "smooth": {},
    "likelihood": {},
    "em": {"iterations": 5},
    "score": {},
    "smc2": {"draws": 50},
}
QUICK |= dict.fromkeys(("pmmh", "particle_gibbs", "pgas"), BRIEF)

WALK = "init x ~ normal(0, 1)\nstate x ~ normal(prev(x), 1)\n"
PINNED = WALK + "init s = 0\nstate s = prev(s) + sin(x)\n"
SCALE = "param a ~ gamma(2, 2)\n"
REFUSALS = [
    ("pgas", PINNED + "observe y ~ normal(s, 1)", "no density"),
    *(
        (k, SCALE + PINNED + "observe y ~ normal(s, a)", "no density")
        for k in ("em", "score", "pgas")
    ),
    *(
        (k, SCALE + WALK + "init z = a\nstate z = x\nobserve y ~ poisson(exp(z))", "formula")
        for k in ("em", "score", "particle_gibbs")
    ),
    ("em", SCALE + "init x = a\nstate x ~ normal(prev(x), 1)\nobserve y ~ normal(x, 1)", "formula"),
    ("score", SCALE + WALK + "observe y ~ uniform(x - 9 * a, x + 9 * a)", "range of a uniform"),
    ("score", SCALE + WALK + "observe y ~ normal(x > a, 1)", "compared"),
    ("em", "param n ~ poisson(3)\nobserve y ~ normal(n, 1)", "discrete"),
    *(
        (k, WALK + "observe y ~ normal(x, 1)", "no unknown")
        for k in ("em", "score", "pmmh", "smc2")
    ),
    *((k, SCALE + "observe y ~ normal(0, a)", "no `state`") for k in ("smooth", "pgas")),
]


@pytest.mark.parametrize(("kind", "source", "reason"), REFUSALS)
@pytest.mark.untraced
def test_a_refusal_gives_the_reason_and_names_kinds_that_work(kind, source, reason):
    with pytest.raises(ConfigError, match=reason) as refusal:
        check(kind, {"source": source})
    assert (refusal.value.code, refusal.value.pointer) == ("method_not_applicable", "/kind")
    others = [name for name in re.findall(r"'(\w+)'", str(refusal.value))[1:] if name in KINDS]
    assert others
    for other in others:
        result = fit(other, {"source": source, "seed": 1}, [1, 0, 2, 1], **QUICK[other])
        assert result.params or result.estimates or result.loglik


@pytest.mark.parametrize("kind", QUICK)
def test_change_points_are_left_to_their_own_kind(kind):
    with pytest.raises(ConfigError, match="Use 'rate'"):
        check(kind, {"model": "change_points"})


@pytest.mark.parametrize(
    ("kind", "options", "pointer", "message"),
    [
        ("pmh", {}, "/kind", "did you mean 'pmmh'"),
        ("pmmh", {"drows": 100}, "/drows", "did you mean 'draws'"),
        ("pmmh", {"chains": 1}, "/chains", "greater than or equal to 2"),
        ("pmmh", {"draws": "100"}, "/draws", "valid integer"),
        ("smooth", {"particles": 10**9}, "/particles", "less than or equal to"),
        ("smooth", {"params": {"nope": 1}}, "/params", "not an unknown parameter"),
        ("smooth", {"params": {"q": float("nan")}}, "/params/q", "finite"),
        ("likelihood", {"profile": "level"}, "/profile", "not an unknown parameter"),
        ("likelihood", {"values": [1.0]}, "/values", "needs 'profile'"),
    ],
)
def test_bad_options_are_named(kind, options, pointer, message):
    with pytest.raises(ConfigError, match=message) as refusal:
        check(kind, LEVEL, options)
    assert refusal.value.pointer == pointer


@pytest.mark.parametrize("kind", QUICK)
@pytest.mark.untraced
def test_a_result_is_plain_json_and_follows_from_the_seed(kind):
    config, shares = LEVEL | {"filter": "bootstrap", "quantiles": [0.1]}, []
    options = QUICK[kind] | {"particles": 300 if kind in ("em", "score") else 50}
    result = fit(kind, config, Y, shares.append, first_seq=11, **options).to_dict()
    assert json.loads(json.dumps(result, allow_nan=False)) == result
    assert shares == sorted(shares) and (shares[0], shares[-1]) == (0, 1) and len(set(shares)) > 2
    assert result["readings"] == {"count": 8, "first_seq": 11, "last_seq": 18}
    assert "history_trimmed" in [warning["code"] for warning in result["warnings"]]
    if kind != "likelihood":
        assert [(e["seq"], e["t"]) for e in result["estimates"]] == [
            (11 + i, 1 + i) for i in range(8)
        ]
        assert result["estimates"][0]["state"]["level"].keys() == {"mean", "sd", "quantiles"}
    assert fit(kind, config, Y, first_seq=11, **result["options"]).to_dict() == result
    assert fit(kind, config, Y, seed=2, **options).params != result["params"]
    if kind in ("smooth", "likelihood"):
        with pytest.raises(ConfigError, match="no fitted parameters"):
            adoption_of(result)
    else:
        assert adoption_of(result).keys() == result["params"].keys()


@pytest.mark.parametrize("kind", QUICK)
def test_an_exception_from_progress_cancels(kind):
    def cancel(share):
        if 0 < share < 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(kind, LEVEL, Y, cancel, **QUICK[kind])


@pytest.mark.parametrize("kind", QUICK)
@pytest.mark.parametrize("readings", [[1.5], [None, None]])
def test_next_to_no_data_gives_an_answer(kind, readings):
    result = fit(kind, LEVEL, readings, **QUICK[kind])
    assert result.readings["count"] == len(readings)
    if kind in ("em", "score"):
        assert result.warnings


def test_bad_readings_are_refused_with_their_index():
    with pytest.raises(ObservationError, match="at least one reading"):
        fit("smooth", LEVEL, [])
    with pytest.raises(ObservationError, match="earlier") as refusal:
        fit("smooth", LEVEL, [{"t": 2, "value": 1}, {"t": 1, "value": 1}])
    assert refusal.value.details["index"] == 1


@pytest.mark.parametrize("kind", ["smooth", "em", "pgas"])
def test_too_much_memory_is_refused_before_any_work(kind):
    shares = []
    with pytest.raises(WorkLimitError, match="GiB"):
        fit(kind, LEVEL | {"filter": "bootstrap"}, Y * 100, shares.append, particles=1_000_000)
    assert shares == [0]


def test_a_model_that_fails_names_the_reading():
    source = "input sd\ninit x = 0\nstate x ~ normal(prev(x), sd)\nobserve y ~ poisson(exp(x))"
    with pytest.raises(AnalysisError, match="at t = 3"):
        fit("smooth", {"source": source}, {"y": [1, 1, 1, 1], "sd": [1, 1, -1, 1]})


@pytest.mark.parametrize("config", [LEVEL, {"model": "hidden_markov"}, {"model": "change_points"}])
def test_kinds_that_share_a_model_are_refused_as_each_is_alone(config):
    alone = {}
    for kind in KINDS:
        try:
            check(kind, config)
        except ConfigError as error:
            alone[kind] = error.code, str(error)
    assert 0 < len(alone) < len(KINDS)
    assert {kind: (error.code, str(error)) for kind, error in refusals(config).items()} == alone
