"""`ode` against SciPy's integrator, and the warnings that a text calls for."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from smc_core import Filter, ObservationError
from tests.support.cli import motes

FORCED = """
input push = 0
init x = [1, 0]; init heat = 0
let drag = 0.3 * x[1]
ode x = [x[1], cos(2 * t) - sin(x[0]) - drag + push]
ode heat = drag * x[1]
observe y ~ normal(x[0], 1)
"""
TIMES, PUSHES = [3, 3.5, 4.25, 6], [9, 0.5, -1, 0]


def error(**config):
    def slope(t, z, push):
        return [z[1], np.cos(2 * t) - np.sin(z[0]) - 0.3 * z[1] + push, 0.3 * z[1] ** 2]

    z = [1, 0, 0]
    for start, end, push in zip(TIMES, TIMES[1:], PUSHES[1:], strict=False):
        z = solve_ivp(slope, (start, end), z, args=(push,), rtol=1e-12, atol=1e-13).y[:, -1]
    columns = Filter(source=FORCED, **config).run({"t": TIMES, "push": PUSHES})
    return abs([columns[f"state.{name}.mean"][-1] for name in ("x[0]", "x[1]", "heat")] - z).max()


def test_the_error_falls_with_the_fourth_power_of_the_step():
    coarse, fine = error(substeps=16), error(substeps=32)
    assert fine < 1e-6 and coarse / fine == pytest.approx(16, rel=0.15)
    assert error(substeps=1, step=1 / 64) < fine


def test_a_random_let_is_held_over_the_transition():
    source = "init x = 0; let e ~ normal(0, 1); ode x = e; observe y ~ normal(x, 1)"
    stream = Filter(source=source)
    assert stream.plan["filter"] == "kalman"
    assert stream.run({"t": [0, 3]})["state.x.sd"][-1] == pytest.approx(3)


def codes(source, readings, **config):
    estimates = Filter(source=source, seed=1, **config).update_many(readings).estimates
    return [[warning["code"] for warning in each.warnings] for each in estimates]


@pytest.mark.parametrize(
    "rate", ["param k = 2", "param k ~ uniform(1.9, 2.1)", "let k ~ gamma(900, 450)"]
)
def test_a_transition_with_too_few_substeps_warns(rate):
    source = f"{rate}; init x = 1; ode x = -k * x; observe y ~ normal(x, 1)"
    readings = [{"t": t, "y": 0} for t in (0, 0.5, 6.5)]
    assert codes(source, readings) == [[], [], ["ode_inaccurate"]]
    assert codes(source, readings, step=0.5) == [[], [], []]


@pytest.mark.parametrize(
    "choice",
    ["let k ~ bernoulli(0.4)", "init k = 0; state k ~ bernoulli(0.4)", "param k ~ bernoulli(0.4)"],
)
def test_a_rate_that_is_picked_by_an_index_is_checked(choice):
    source = f"{choice}; init x = 1; ode x = -[2, 2.01][k] * x; observe y ~ normal(x, 1)"
    assert codes(source, [{"t": t, "y": 0} for t in (0, 0.5, 6.5)]) == [[], [], ["ode_inaccurate"]]


@pytest.mark.parametrize(
    ("source", "times"),
    [
        ("init x = 1; ode x = x^2", (0, 0.45, 0.9)),
        ("init x ~ uniform(1, 2); ode x = -50 * x", range(27)),
        (
            "init on = 0; state on = 1; init x[2] = 1e160\n"
            "ode x = where(prev(on), x * x - x * roll(x, 1) / 2, 0)",
            (0, 1),
        ),
    ],
    ids=["in finite time", "until its sd overflows", "to inf - inf"],
)
def test_an_ode_that_blows_up_warns_until_it_fails(source, times):
    stream = Filter(source=f"{source}; observe y ~ cauchy(sum(x), 1)", seed=1)
    found = stream.run({"t": list(times), "y": [0] * len(times)})["warnings"]
    assert all("ode_inaccurate" in codes for codes in found[1:])
    with pytest.raises(ObservationError, match="as an `ode` does with too few `substeps`"):
        stream.update({"t": 99})


def test_an_ode_that_is_undefined_at_the_means_is_not_said_to_blow_up():
    source = "let k ~ cauchy(0, 1); init x = 1; ode x = tanh(k); observe y ~ normal(x, 1)"
    assert codes(source, [1, 1, 1]) == [[], [], []]


def test_particles_that_an_ode_overflows_are_blamed_on_its_steps():
    source = "init x ~ normal(3, 0.1)\node x = -x^3\nobserve y ~ student_t(3, x, 1)"
    [warning] = Filter(source=source, seed=1).update_many([0.5, 0.5]).estimates[1].warnings
    assert (warning["code"], warning["line"]) == ("invalid_particles", 2)
    assert warning["message"].endswith("raise `substeps`")


HEADING = "init h ~ normal(3, 1); state h ~ normal(prev(h), 0.1); angle h; observe y ~ "


@pytest.mark.parametrize(
    ("law", "remedy"),
    [
        ("normal(h, 0.1)", "von_mises(mean"),
        ("student_t(4, wrap(h + 0.1), 0.1)", "von_mises(mean"),
        ("mixture(9, normal(h % (2 * pi), 0.1), 1, uniform(-4, 4))", "von_mises(mean"),
        ("normal(h * 180 / pi, 200)", "circular_t(30, mean, sd, 360)"),
    ],
)
def test_an_angle_read_on_a_line_warns_in_check_the_plan_and_estimates(law, remedy, tmp_path):
    assert codes(HEADING + law, [3.1, None]) == [["angle_not_circular"], []]
    assert remedy in Filter(source=HEADING + law).plan["reasons"][-1]
    (path := tmp_path / "heading.motes").write_text(HEADING + law)
    assert "Warning: 'y' reads the angle 'h' on a line" in motes("check", path).stdout


@pytest.mark.parametrize(
    "law", ["von_mises(h, 100)", "normal(cos(h), 2)", "circular_t(4, h, 1, 2 * pi)"]
)
def test_an_angle_that_is_read_properly_does_not_warn(law):
    assert codes(HEADING + law, [3.1, -3.1]) == [[], []]
    assert "Warning" not in " ".join(Filter(source=HEADING + law).plan["reasons"])


def test_a_bearing_on_a_line_warns_when_it_crosses_the_cut():
    assert codes("observe y ~ normal(atan2(0.1, -t), 9)", [3, -3.1]) == [[], ["angle_not_circular"]]


def test_degrees_warn_in_a_reading_and_in_a_constant():
    assert codes(HEADING + "von_mises(h, 1)", [6.2, 350]) == [[], ["angle_in_degrees"]]
    source = HEADING.replace("normal(3, 1)", "uniform(0, 360)") + "von_mises(h, 1)"
    assert "write 360 * pi / 180" in Filter(source=source).plan["reasons"][-1]
