"""A result says which filter and resampling each of its parts ran with, and that is true."""

import pytest

from smc_core.offline import fit

SOURCE = """param q ~ inv_gamma(3, 1)
init x ~ normal(0, 1); state x ~ normal(prev(x), sqrt(q)); observe y ~ student_t(5, x, 1)"""
LINEAR = SOURCE.replace("student_t(5, ", "normal(")
Y = [0.3, 1.2, 0.7, 2.9, 1.4, 2.2]


def used(kind, source, options, **config):
    result = fit(kind, {"source": source, "seed": 1, "particles": 50} | config, Y, **options)
    return {part: tuple(each.values()) for part, each in result.diagnostics["used"].items()}


def test_each_part_names_what_it_ran_with():
    config, chains = {"filter": "auxiliary", "resampling": "residual"}, {"draws": 20, "warmup": 20}
    likelihood = {"likelihood": ("auxiliary", "residual", 0.5)}
    assert used("likelihood", LINEAR, {}, **config) == likelihood
    assert used("smooth", LINEAR, {}, **config) == likelihood | {"paths": ("guided", "residual", 1)}
    assert used("pgas", SOURCE, chains, **config)["paths"] == ("bootstrap", "multinomial", 1)
    assert used("smooth", LINEAR, {}) == dict.fromkeys(
        ("likelihood", "paths"), ("kalman", None, None)
    )
    assert used("temper", LINEAR, {"particles": 50}, **config) == {
        "likelihood": ("kalman", None, None),
        "parameters": (None, "residual", 1),
    }


@pytest.mark.parametrize(
    ("kind", "source", "options"),
    [("smooth", SOURCE, {"params": {"q": 1}}), ("smc2", LINEAR, {"draws": 50, "chains": 2})],
)
def test_the_configs_resampling_reaches_the_smoother_and_smc2(kind, source, options):
    """Here no other part resamples, or none that bears on the states."""
    schemes = ("systematic", "multinomial", "stratified", "residual")
    results = [fit(kind, {"source": source, "resampling": s}, Y, **options) for s in schemes]
    assert len({each.estimates[0]["state"]["x"]["mean"] for each in results}) == 4
