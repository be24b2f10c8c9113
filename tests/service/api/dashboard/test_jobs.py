"""Jobs, from the page."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.support.browser import button, drawn, wait_for_trace
from tests.support.server import LEARNED_LEVEL, wait_until


def start(page, kind, **options):
    page.get_by_label("Analysis").select_option(kind)
    page.get_by_text("Options", exact=True).click()
    for name, text in options.items():
        page.get_by_label(re.compile(f"^{name}", re.I)).and_(page.locator("input")).fill(text)
    button(page, "Start").click()


def finished(page, server, stream_id, kind):
    """The latest job's result, once the page shows it."""
    expect(page.get_by_role("region", name="Result")).to_contain_text(f"({kind})", timeout=200_000)
    job = server.http.get(f"/v1/streams/{stream_id}/jobs").json()["jobs"][0]
    return server.http.get(f"/v1/jobs/{job['id']}").json()["result"]


@pytest.mark.untraced
def test_cancel_one_job_then_draw_and_adopt_another(visit, server, stream_id):
    random = np.random.default_rng(1)
    server.create(stream_id, source=LEARNED_LEVEL, seed=1)
    server.post(stream_id, (random.normal(size=30).cumsum() + random.normal(size=30)).tolist())
    page = visit(server, f"/#/streams/{stream_id}")

    page.get_by_label("Analysis").select_option("rate")
    expect(button(page, "Start")).to_be_disabled()
    start(page, "pgas", draws="100000", chains="16")
    expect(page.locator(".job .badge")).to_contain_text("%", timeout=200_000)
    button(page, "Cancel").click()
    expect(page.locator(".job .badge")).to_have_text("Cancelled")

    start(page, "pmmh", draws="200", warmup="100")
    result = finished(page, server, stream_id, "pmmh")
    smoothed = [each["state"]["level"]["mean"] for each in result["estimates"]]
    wait_for_trace(page, "level, with hindsight", "Hindsight", smoothed)
    wait_for_trace(page, "level", "Hindsight", smoothed)
    wait_for_trace(page, "q", "Hindsight", [result["params"]["q"]["mean"]] * 2)
    chart = "Plausible values of r"
    live = server.estimates(stream_id)[-1]["params"]["r"]
    for trace, summary in [("Hindsight", result["params"]["r"]), ("Live", live)]:
        shares = wait_until(lambda: drawn(page, chart, trace))  # noqa: B023
        mean = np.average(drawn(page, chart, trace, "x"), weights=shares)
        assert mean == pytest.approx(summary["mean"], abs=0.1 * summary["sd"])

    button(page, "Use in the live stream").click()
    button(page, "Use it").click()
    expect(page.get_by_text("In use", exact=True)).to_be_visible()
    assert server.http.get(f"/v1/streams/{stream_id}").json()["plan"]["adopted"]["kind"] == "pmmh"
    server.post(stream_id, [None])
    wait_for_trace(page, "level", "Estimate", list(range(1, 32)), "x")


def test_a_rare_event_and_a_profile(visit, server, stream_id):
    server.create(stream_id, source="param mu ~ normal(0, 1); observe y ~ normal(mu, 1)", seed=1)
    page = visit(server, f"/#/streams/{stream_id}")
    start(page, "rare_event", expression="mu", threshold="2", particles="500")
    result = finished(page, server, stream_id, "rare_event")
    shown = page.locator(".findings dd").first.inner_text().split(" ± ")
    expected = [result["probability"], 2 * result["standard_error"]]
    assert list(map(float, shown)) == pytest.approx(expected, rel=0.05)
    expect(button(page, "Use in the live stream")).to_have_count(0)

    server.post(stream_id, [1, 2])
    start(page, "likelihood", profile="mu", values="[0, 1, 2]", runs="2")
    profile = finished(page, server, stream_id, "likelihood")["profile"]
    wait_for_trace(page, "Fit at each value of mu", "Log-likelihood", profile["loglik"])


@pytest.mark.untraced
def test_the_rate_over_the_past(visit, server, stream_id):
    server.create(stream_id, model="change_points", particles=100, seed=1)
    server.post(
        stream_id, [{"t": f"2020-01-{day:02}T00:00:00Z", "event": 1} for day in range(1, 9)]
    )
    page = visit(server, f"/#/streams/{stream_id}")
    start(page, "rate", points="12", particles="100")
    curve = finished(page, server, stream_id, "rate")["rate"]
    wait_for_trace(page, "rate, with hindsight", "Hindsight", [each["mean"] for each in curve])
    chances = [each["change_probability"] for each in curve]
    wait_for_trace(page, "When the rate changed", "Chance", chances)
