"""`motes check --program`: the printed programs compute the filter, and the internals page is true.

`python -m tests.smc_core.test_listing` writes that page's outputs again.
"""

import io
import json
import re
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

from smc_core import Filter
from smc_core.listing import listing
from tests.support.cli import motes
from tests.support.server import ROOT

PAGE = ROOT / "docs/internals.md"
NAME = re.compile(r"prev\([^()]*\)|(?<![\w.])[%@.]?[A-Za-z_][\w.]*(?![\w.(])")


def programs(text):
    """The lines of each program, by the words before its title's colon."""
    parts = (part.splitlines() for part in text.split("\n\n") if part.startswith("== "))
    return {title[3:].partition(":")[0]: lines for title, *lines in parts}


def run(lines, given, size=1, noise=None):
    """A listing's values, by NumPy and the notation of the internals page. It is all one tile."""
    values, everyone = {"inf": np.inf, "nan": np.nan} | given, np.ones(size)
    meanings = {name: getattr(np, name) for name in dir(np) if not name.startswith("_")}
    meanings |= {
        "gammaln": special.gammaln,
        "max": np.maximum,
        "min": np.minimum,
        "count": lambda: size,
        "normal": lambda mean, sd: mean + sd * noise,
        "guard": lambda a, b: np.where(np.isfinite(b), a, np.nan),
        "finite_or": lambda a, b: np.where(np.isfinite(a), a, b),
        "nonnegative": lambda a: np.where(a >= 0, a, np.nan),
        "weight": lambda a, b: np.exp(a - b),
        "sum": lambda x: np.sum(x * everyone),
        "moments": lambda w, x, c: [np.sum(everyone * w * (x - c) ** k) for k in range(3)],
        "largest": np.max,
        "join": float,
        "join_largest": float,
        "values": values,
    }
    for line in lines:
        target, _, formula = line.partition("#")[0].strip().partition(" = ")
        if formula:
            found = eval(NAME.sub(lambda name: f"values[{name[0]!r}]", formula), meanings)
            values[target] = found if target.startswith("%p") else np.asarray(found, float)
    return values


def before(**entries):
    fixed = {"@steps": 4, "@loglik": -7.0, "@log_total": 0.0, ".weight": 1.0, ".log_weight": 0.0}
    return {f"prev({name})": x for name, x in (fixed | entries).items()} | {".believed": 1}


def test_the_printed_step_is_the_bootstrap_filter():
    source = """init x ~ normal(0, 1); state x ~ normal(0.8 * prev(x) + t, 0.4 * sqrt(dt))
        observe n ~ poisson(exp(x / 3)); observe y ~ student_t(4, x, 2)"""
    step = programs(listing(Filter(source=source, filter="bootstrap")))["step"]
    old, noise, log_weights = np.random.default_rng(1).normal(size=(3, 50))
    weights = np.exp(log_weights)
    cloud = {".weight": weights, ".log_weight": log_weights, "@log_total": np.log(weights.sum())}
    found = run(step, before(x=old, **cloud) | {"t": 1.5, "dt": 4, "n": 3, "y": 0.7}, 50, noise)

    x = 0.8 * old + 1.5 + 0.8 * noise
    after = weights * stats.poisson.pmf(3, np.exp(x / 3)) * stats.t.pdf(0.7, 4, x, 2)
    mean = np.average(x, weights=after)
    expected = {
        "x": x,
        "@steps": 5,
        "record.loglik": np.log(after.sum() / weights.sum()) - 7,
        "record.ess": after.sum() ** 2 / (after**2).sum(),
        "record.state.x.mean": mean,
        "record.state.x.sd": np.average((x - mean) ** 2, weights=after) ** 0.5,
        "record.observed.y.mean": np.average(x, weights=weights),
    }
    for name, value in expected.items():
        assert found[name] == pytest.approx(value, rel=1e-9), name


def test_the_printed_step_is_the_kalman_filter():
    source = (
        "init x ~ normal(0, 1); state x ~ normal(0.9 * prev(x), 2); observe y ~ normal(3 * x, 5)"
    )
    printed = programs(listing(Filter(source=source)))
    found = run(printed["step"], before(**{"x": 1.0, "x.root.x": 0.5}) | {"y": 6.0})
    mean, variance = 0.9, 0.81 * 0.25 + 4
    gain = 3 * variance / (9 * variance + 25)
    density = stats.norm.logpdf(6, 3 * mean, (9 * variance + 25) ** 0.5)
    assert found["x"] == pytest.approx(mean + gain * (6 - 3 * mean))
    assert found["x.root.x"] ** 2 == pytest.approx((1 - 3 * gain) * variance)
    assert found["record.increment"] == pytest.approx(density)
    assert list(printed) == ["start", "first step", "step"]


def test_a_grids_printed_programs_are_the_models_densities():
    source = """param a ~ uniform(0, 1); param s ~ half_normal(1); init x ~ normal(0, 1)
        state x ~ student_t(5, a * prev(x), 0.3); observe y ~ normal(x, s)"""
    text = listing(Filter(source=source))
    printed, nodes = programs(text), np.linspace(-2, 2, 9)
    given = {".node": nodes, "a": 0.6, "s": 1.7, "y": 0.4, ".believed": 1}
    given |= {".source": 1.2, ".offset": 0, ".stretch": 1}
    likelihood = run(printed["reading"], given)[".log_likelihood"]
    assert likelihood == pytest.approx(stats.norm.logpdf(0.4, nodes, 1.7))
    density = run(printed["transition"], given)[".log_density"]
    assert density == pytest.approx(stats.t.logpdf(nodes, 5, 0.72, 0.3))
    assert "`replay` runs around" in text and "loop of its own" in text


LEVEL = "param q ~ inv_gamma(2, 1); init x ~ normal(0, 1); state x ~ normal(prev(x), sqrt(q)); "
LEVEL += "observe y ~ normal(x, 1)"
CHAIN = "init x[3] ~ normal(0, 1); state x ~ normal(prev(x) + roll(prev(x), 1), 1); "
CHAIN += "observe y ~ normal(x[0], 1)"
TABLE = "memory m[4] = 0; update m[t % 4] = y; observe y ~ normal(m[t % 4] + lookup(z, t), 1)"


@pytest.mark.parametrize(
    ("config", "expected"),
    [
        ({"source": CHAIN}, ["whole matrices", r"\.wide\(.* = filter_step\(prev\(\.wide\("]),
        ({"source": TABLE, "tables": {"z": [1, 2]}}, [r"= cell\(%s\d+\)", r"= recall\(.*, 0, 4\)"]),
        ({"source": LEVEL, "learning": "ibis"}, ["`ibis` runs around", r"= gamma\(2\)  # q"]),
        (
            {"source": LEVEL, "learning": "storvik", "filter": "auxiliary", "step": 1},
            ["== drift", "== first stage", r"= prev\(x\)\[\.ancestor\]"],
        ),
        (
            {"source": LEVEL, "filter": "bootstrap", "moves": 1, "resampling": "residual"},
            [r"(?s)== resample.* = ancestors\(prev\(\.weight\), 'residual'\).* = normal\("],
        ),
        (
            {"source": LEVEL, "quantiles": [0.25], "tail_probability": True},
            [
                r"record\.params\.q\.q0\.25 = ",
                r"= quantile\(\.weight, prev\(q\), \S+, 0\.25\)",
                r"record\.observed\.y\.tail_probability = ",
            ],
        ),
        ({"model": "change_points"}, ["^# No compiled program runs[^=]*$"]),
    ],
)
def test_each_kind_of_method_is_listed(config, expected):
    text = listing(Filter(**config))
    assert [pattern for pattern in expected if not re.search(pattern, text)] == []


def test_json_has_the_listing_only_if_it_is_asked_for():
    assert "program" not in json.loads(motes("check", "local_level", "--json").stdout)
    answer = json.loads(motes("check", "local_level", "--json", "--program").stdout)
    assert "reads `cadence`" in answer["program"]
    assert motes("check", "local_level", "--program").stdout.endswith(f"\n{answer['program']}\n")


def with_todays_outputs(page):
    """A `text` block is the step's listing, or else what the Python before it prints."""
    names, printed = {}, io.StringIO()

    def filled(block):
        language, body = block.groups()
        if language == "python":
            printed.seek(printed.truncate(0))
            with redirect_stdout(printed):
                exec(body, names)
            Path("volatility.motes").write_text(names["source"])
        elif language == "console":
            command = body.splitlines()[0]
            body = f"{command}\n{motes(*command.split()[2:]).stdout}"
        elif body.startswith("== step"):
            parts = motes("check", "volatility.motes", "--program").stdout.split("\n\n")
            body = next(part for part in parts if part.startswith("== step")) + "\n"
        else:
            body = printed.getvalue()
        return f"```{language}\n{body}```"

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        return re.sub(r"^```(\w+)\n(.*?)^```$", filled, page, flags=re.MULTILINE | re.DOTALL)


def test_the_internals_page_shows_todays_outputs():
    page = PAGE.read_text("utf-8")
    assert "\n== step" in page
    assert with_todays_outputs(page) == page, "run python -m tests.smc_core.test_listing"


if __name__ == "__main__":
    PAGE.write_text(with_todays_outputs(PAGE.read_text("utf-8")), "utf-8")
