"""Every kind of stream gets its charts, on a phone, with nothing broken or spilling over."""

import re

import pytest
from playwright.sync_api import expect

from tests.support.browser import drawn, wait_for_trace, watched_page
from tests.support.server import wait_until

pytestmark = pytest.mark.untraced

MARKUP = "<img src=x onerror=alert(1)><b>%{y}</b>"
FIT, CLOUD, ESS, PLAIN = (
    "Fit to the readings",
    "Particle cloud",
    "Particles at work",
    "Plausible values",
)
PHONE = {"width": 360, "height": 4000}

KINDS = {
    "no state": (
        {"source": "param mu ~ normal(0, 5); observe y ~ normal(mu, 1)"},
        [1, 2, None],
        ["y", "mu", CLOUD, ESS, FIT],
    ),
    "nothing unknown": ({"source": "observe y ~ normal(0, 1)"}, [1], ["y", PLAIN, FIT]),
    "null numbers": ({"model": "sensor"}, [None, 5, 5], ["level", "rate", PLAIN, FIT]),
    "several channels": (
        {"model": "constant_velocity"},
        [{"t": "2026-01-01T00:00:00", "east": 1}, {"t": "2026-01-01T01:00:01+01:00", "north": 2}],
        ["Track", "x", "y", "vx", "vy", PLAIN, FIT],
    ),
    "change points": (
        {"model": "change_points", "particles": 100},
        [{"t": 0}, {"t": 1, "event": 1}, {"t": 1.001, "event": 1}, {"t": 9}],
        ["rate", "changes", CLOUD, ESS, FIT],
    ),
    "lost particles": (
        {"source": "init x ~ normal(1, 1); state x ~ normal(prev(x), 1); observe y ~ poisson(x)"}
        | {"filter": "bootstrap", "seed": 1},
        [1, 2],
        ["x", CLOUD, ESS, FIT],
    ),
    "an input, and awkward names": (
        {
            "source": f"# {MARKUP}\ninput u\nparam constructor ~ normal(0, 1) # {MARKUP}\n"
            "observe __proto__ ~ normal(constructor * u, 1)"
        },
        [{"u": 1, "__proto__": 2}],
        ["__proto__", "constructor", CLOUD, ESS, FIT],
    ),
}


@pytest.fixture(scope="module")
def phone(browser, server):
    """One page for many tests, since loading plotly.js takes longer than any of them."""
    page, faults = watched_page(browser, server.url, viewport=PHONE, timezone_id="UTC")
    yield page, faults
    page.context.close()


@pytest.fixture
def show(phone):
    page, faults = phone

    def open_stream(stream_id):
        page.goto(f"/#/streams/{stream_id}")
        expect(page.get_by_role("heading", level=1)).to_have_text(stream_id)
        return page

    faults.clear()
    yield open_stream
    assert faults == []


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_stream_is_drawn(show, server, stream_id, kind):
    config, readings, titles = KINDS[kind]
    server.create(stream_id, **config)
    server.post(stream_id, readings)
    page = show(stream_id)
    expect(page.locator(".chart h3")).to_have_text(titles)
    expect(page.get_by_role("region", name=FIT).locator(".main-svg").first).to_be_visible()
    for title in set(titles) - {CLOUD, PLAIN}:
        expect(
            page.get_by_role("region", name=title, exact=True).locator(".main-svg").first
        ).to_be_visible()
    expect(page.locator("main")).not_to_contain_text(
        re.compile("NaN|undefined|null|Infinity"), use_inner_text=True
    )
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    expect(page.locator("main img")).to_have_count(0)
    if MARKUP in config.get("source", ""):
        expect(page.get_by_text(MARKUP, exact=True)).to_have_count(2)
        expect(page.get_by_text("A forecast needs the future values of u.")).to_be_visible()
    if kind == "lost particles":
        expect(page.get_by_text("Some particles met a value")).to_be_visible()
        error = server.estimates(stream_id)[-1]["loglik_error"]
        total = page.get_by_role("region", name=FIT).locator("output")
        expect(total).to_contain_text(re.compile(rf"± {2 * error:.2g}0? \(2 sd\) in all"))
    if kind == "change points":
        assert drawn(page, "rate", "Event", "x") == [1, 1.001]
    if kind == "several channels":
        times = ["2026-01-01T00:00:00.000", "2026-01-01T00:00:01.000"]
        wait_for_trace(page, "x", "Estimate", times, "x")


def test_a_late_reading_is_drawn_at_its_time_and_a_retracted_one_goes(show, server, stream_id):
    server.create(stream_id, late="merge")
    server.post(stream_id, [{"t": t, "y": t} for t in (1, 3, 4, 2)])
    page = show(stream_id)
    wait_for_trace(page, "level", "Reading", [1, 2, 3, 4])
    assert drawn(page, "level", "Reading", "x") == [1, 2, 3, 4]
    assert drawn(page, "level", "Estimate", "x") == [1, 3, 4]
    latest = server.estimates(stream_id)[-1]["state"]["level"]["mean"]
    assert drawn(page, "level", "Estimate")[-1] == latest
    server.post(stream_id, [{"t": t, "y": 5} for t in (5e6, 5, 6, 7)])
    wait_for_trace(page, "level", "Reading", [1, 2, 3, 4, 5, 6, 7], "x")
    assert drawn(page, "level", "Estimate", "x") == [1, 3, 4, 7]
    expect(page.get_by_text("A reading with a wrong time was taken back")).to_be_visible()


def test_a_direction_crosses_north_without_a_jump(show, server, stream_id):
    server.create(stream_id, model="direction")
    server.post(stream_id, [(330 + turn + 8 * (turn % 2)) % 360 for turn in range(60)])
    page = show(stream_id)
    wait_until(lambda: drawn(page, "level", "Forecast"))
    for trace in ("Estimate", "Reading", "Forecast"):
        assert min(heights := drawn(page, "level", trace)) > 329 and 380 < max(heights) < 400
    assert drawn(page, "level", "Reading", "customdata")[-1] == 37
    labels = page.get_by_role("region", name="level").locator(".ytick").all_text_contents()
    assert "0" in labels and max(map(float, labels)) < 360


def test_a_position_is_a_track_that_crosses_the_date_line_and_leaves_out_a_lost_fix(
    show, server, stream_id
):
    fixes = [{"lat": 60, "lon": (359.995 + 0.0003 * step) % 360 - 180} for step in range(40)]
    fixes[30] = {"lat": 0, "lon": 0}
    server.create(stream_id, model="position")
    server.post(stream_id, fixes)
    page = show(stream_id)
    titles = ["Track", "lat", "lon", "speed", "heading", PLAIN, FIT]
    expect(page.locator(".chart h3")).to_have_text(titles)
    wait_until(lambda: drawn(page, "Track", "Track"))
    assert drawn(page, "Track", "Track", "x") == pytest.approx([180] * 40, abs=0.01)
    assert drawn(page, "Track", "Reading") == [60] * 30 + [None] + [60] * 9


def test_forty_states_take_two_charts_and_one_field(show, server, stream_id):
    source = "init x[40] ~ normal(0, 3); state x ~ normal(prev(x), 1); observe y ~ normal(x, 1)"
    server.create(stream_id, source=source)
    server.post(stream_id, {"y": [0] * 40})
    page = show(stream_id)
    page.get_by_label("y", exact=True).fill("1, 2")
    page.keyboard.press("Enter")
    expect(page.get_by_text("y: expected 40 values, found 2.")).to_be_visible()
    page.get_by_label("y", exact=True).fill(", ".join(["", *map(str, range(1, 40))]))
    page.keyboard.press("Enter")
    wait_until(lambda: drawn(page, "All of x", "Estimate", "x") == [1, 2])
    estimates = server.estimates(stream_id)
    assert [each["value"] for each in estimates[1]["observed"].values()] == [None, *range(1, 40)]
    means = [[each["state"][f"x[{n}]"]["mean"] for each in estimates] for n in range(40)]
    assert drawn(page, "All of x", "Estimate", "z") == means
    page.get_by_label("Quantity shown").select_option("x[7]")
    wait_for_trace(page, "x[7]", "Estimate", means[7])
    expect(page.locator(".chart")).to_have_count(4)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
