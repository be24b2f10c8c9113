import csv
import io
import json
import subprocess
import sys

import matplotlib.image
import numpy as np
import pytest

from service.cli.watch import describe
from smc_core import Filter
from tests.support.cli import motes
from tests.support.server import environment

CART = """
param q = 1
input push = 0
init x ~ normal(0, 5)
state x ~ normal(prev(x) + push * dt, sqrt(q * dt))
observe near ~ normal(x, 1)
observe far ~ normal(2 * x, 3)
"""


@pytest.fixture
def cart(tmp_path):
    (path := tmp_path / "cart.motes").write_text(CART, encoding="utf-16")
    return path


def test_filter_gives_the_numbers_of_the_library_and_of_the_service(cart, server, stream_id):
    table = "Time;Near;radar;Push\n1;0,5;1;\n3;;4,5;1\n4;3;6;-0,5\n"
    flags = ("--model", cart, "--value", "far=radar", "--seed", 3, "--param", "q=.25")
    printed = motes("filter", "-", *flags, stdin=table).stdout
    reference = Filter(source=CART, seed=3, params={"q": 0.25})
    expected = [
        reference.update({"t": 1, "near": 0.5, "far": 1}),
        reference.update({"t": 3, "far": 4.5, "push": 1}),
        reference.update({"t": 4, "near": 3, "far": 6, "push": -0.5}),
    ]
    rows = list(csv.DictReader(io.StringIO(printed)))
    assert [float(row["state.x.mean"]) for row in rows] == [e.state["x"].mean for e in expected]
    motes("send", "-", *flags, "--stream", stream_id, "--url", server.url, stdin=table)
    served = server.http.get(f"/v1/streams/{stream_id}/estimates?format=csv").text
    assert served.splitlines() == printed.splitlines()


def test_the_plot_shows_the_band(tmp_path):
    table = "date,$\\bad{$\n" + "".join(f"2026-01-{d:02},{20 + d % 3}\n" for d in range(1, 29))
    motes("filter", "-", "--plot", png := tmp_path / "plot.png", stdin=table)
    red, _, blue = matplotlib.image.imread(png)[..., :3].T
    assert np.mean(blue - red > 0.1) > 0.02
    refused = motes("filter", "-", "--plot", tmp_path / "no" / "p.png", stdin=table, status=1)
    assert "no such directory" in refused.stderr and not refused.stdout


def test_check_points_at_the_error_or_shows_the_plan(cart):
    assert "near, far" in motes("check", cart).stdout
    flags = ("--param", "q=inv_gamma(2, 1)", "--learning", "liu_west", "--json")
    assert json.loads(motes("check", cart, *flags).stdout)["plan"]["learning"] == "liu_west"
    cart.write_text(CART.replace("2 * x", "2 * xx"))
    message, text, caret = motes("check", cart, status=1).stderr.splitlines()
    assert "line 7" in message and text[caret.index("^") :].startswith("xx")
    assert "cannot read" in motes("check", "absent.motes", status=1).stderr
    assert "did you mean" in motes("check", "ar1", "--set", "particels=5", status=1).stderr


def test_a_printed_model_is_the_built_in_one():
    assert "\nlocal_level " in motes("models").stdout
    assert motes("models", "local_level").stdout == Filter(model="local_level").config["source"]
    assert "did you mean 'local_level'" in motes("models", "local_levl", status=1).stderr


def test_a_copy_of_a_model_keeps_its_settings_unless_a_flag_overrides_them(tmp_path):
    (copy := tmp_path / "sir.motes").write_text(motes("models", "sir").stdout)
    checked = json.loads(motes("check", copy, "--seed", 1, "--particles", 50, "--json").stdout)
    assert checked["config"] == Filter(model="sir", seed=1, particles=50).config
    copy.write_text("# settings: {step: 1}\nobserve y ~ normal(0, 1)")
    assert "settings line is not JSON" in motes("check", copy, status=1).stderr


@pytest.mark.parametrize(
    ("mean", "sd", "shown"),
    [(1e9 + 0.5, 0.01234, "1000000000.5 +/- 0.0123"), (801.23, 66.94, "801.2 +/- 66.9")],
)
def test_a_line_keeps_the_digits_that_the_spread_allows(mean, sd, shown):
    estimate = {"seq": 1, "t": 1, "observed": {}, "params": {}, "ess": None, "warnings": []}
    assert describe(estimate | {"state": {"x": {"mean": mean, "sd": sd}}}).endswith(
        f"{shown} (1 sd)"
    )


def test_the_commands_start_without_the_engine():
    code = "import sys, service.cli; print({'numba', 'numpy', 'fastapi'} & set(sys.modules))"
    assert (
        subprocess.check_output([sys.executable, "-c", code], env=environment()).strip() == b"set()"
    )
