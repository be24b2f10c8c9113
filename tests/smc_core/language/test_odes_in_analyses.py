"""An analysis of an `ode` model says when its Runge-Kutta steps are too long."""

import math

import pytest

from smc_core.offline import fit

DECAY = "param k[1] ~ uniform(0.1, 3); init x = 1; ode x = -k[0] * x; observe y ~ normal(x, 0.01)"
READINGS = [{"t": t, "y": math.exp(-2 * t)} for t in (0.25, 0.5, 3.5)]


def warned(kind, options, **config):
    result = fit(kind, {"source": DECAY, "seed": 1, "start_time": 0} | config, READINGS, **options)
    return [each["message"] for each in result.warnings if each["code"] == "ode_inaccurate"]


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("likelihood", {"params": {"k[0]": 2}}),
        ("smooth", {"particles": 100}),
        ("pmmh", {"chains": 2, "warmup": 30, "draws": 30}),
    ],
)
def test_an_analysis_warns_of_too_few_substeps(kind, options):
    (message,) = warned(kind, options)
    assert message.startswith("at t = 3.5, over dt = 3, 4 Runge-Kutta substeps")
    assert not warned(kind, options, step=0.25)


def test_the_check_is_at_the_values_that_were_used():
    assert not warned("likelihood", {"params": {"k[0]": 0.2}})
