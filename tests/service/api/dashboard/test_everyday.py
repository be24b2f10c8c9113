"""Living with streams on the page: their history, their config, and many of them together."""

import re
from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect

from tests.support.browser import button, drawn, wait_for_trace
from tests.support.server import wait_until

START = datetime(2024, 7, 1, tzinfo=UTC)


def hourly(values):
    times = (START + timedelta(hours=hour) for hour in range(len(values)))
    return [{"t": t.isoformat(), "y": y} for t, y in zip(times, values, strict=True)]


@pytest.mark.untraced
def test_a_long_history_in_local_time(visit, server, stream_id):
    server.create(stream_id, title="Tank", unit="cm", time_unit="h", history=5000)
    values = [0] * 1500 + [3] + [0] * 3998 + [1]
    latest = server.post(stream_id, hourly(values), estimates="last")["estimates"][0]
    page = visit(server, "about:blank", timezone_id="Asia/Tokyo")
    held = []
    page.route("**/estimates?*", lambda route: route.continue_() if held else held.append(route))
    page.goto(f"/#/streams/{stream_id}")

    mean, sd = latest["state"]["level"].values()
    expect(page.locator(".vitals")).to_contain_text(f"{mean:.1f} cm ± {2 * sd:.1f} (2 sd)")
    expect(page.locator(".vitals")).to_contain_text(re.compile("Silent.*2025-02-15 12:00:00"))
    expect(page.locator(".heading .badge")).to_have_text("Loading")
    wait_until(lambda: page.evaluate("1") and held)  # Playwright hears only while it is called
    held[0].continue_()
    expect(page.locator(".heading .badge")).to_have_text("Live")

    expect(page.get_by_text("Those before number 501 are no longer kept.")).to_be_visible()
    wait_until(lambda: (drawn(page, "Tank", "Reading", "x") or [""])[0].startswith("2024-07-22T05"))
    x, y = drawn(page, "Tank", "Reading", "x"), drawn(page, "Tank", "Reading")
    assert (x[y.index(3)], y[-1], len(x) < 1500) == ("2024-09-01T21:00:00.000", 1, True)

    button(page, "Range…").click()
    page.get_by_label("From").fill("2024-09-01T20:00")
    page.get_by_label("To", exact=True).fill("2024-09-01T23:00")
    button(page, "Show").click()
    wait_for_trace(page, "Tank", "Reading", [0, 3, 0, 0])
    button(page, "Show UTC").click()
    hours = [f"2024-09-01T{hour}:00:00.000" for hour in (11, 12, 13, 14)]
    wait_for_trace(page, "Tank", "Reading", hours, "x")
    button(page, "Day").click()
    wait_for_trace(page, "Tank", "Reading", [0] * 24 + [1])

    before = datetime.now(UTC) - timedelta(milliseconds=1)
    page.get_by_label("y", exact=True).fill("2")
    button(page, "Add").click()
    wait_for_trace(page, "Tank", "Reading", [2])
    stamp = server.http.get(f"/v1/streams/{stream_id}").json()["estimate"]["t"]
    assert before <= datetime.fromisoformat(stamp) <= datetime.now(UTC)
    expect(page.locator(".vitals .badge")).to_have_text("Healthy")


@pytest.mark.untraced
def test_edit_retract_export_and_import(visit, server, stream_id):
    url = f"/v1/streams/{stream_id}"
    created = server.create(stream_id, labels={"old": "x"}, seed=2**62 + 1)
    server.post(stream_id, [1, 2, 90, 2])
    page = visit(server, f"/#/streams/{stream_id}", excused=["status of 422"])
    wait_for_trace(page, "level", "Surprising", [3, 4], "x")

    button(page, "Edit").click()
    page.get_by_label("Title").fill("<b>Well")
    page.get_by_label("Labels").fill("site: farm")
    button(page, "Save").click()
    expect(page.get_by_role("heading", level=1)).to_have_text("<b>Well")
    stream = server.http.get(url).json()
    assert stream["config"] == created["config"] | {"title": "<b>Well", "labels": {"site": "farm"}}
    assert stream["epoch"] == created["epoch"]

    wait_until(lambda: drawn(page, "<b>Well", "Estimate"))
    button(page, "Retract…").click()
    button(page, "Retract reading 3").click()
    button(page, "Retract").click()
    wait_for_trace(page, "<b>Well", "Estimate", [1, 2, 4], "x")
    corrected = server.http.get(url).json()["estimate"]["state"]["level"]["mean"]
    assert drawn(page, "<b>Well", "Estimate")[-1] == corrected < 2

    button(page, "Edit").click()
    page.get_by_role("dialog").get_by_text("Model", exact=True).click()
    source = created["config"]["source"]
    page.get_by_label("Model text").fill(source.replace("q = 1", "q = oops"))
    expect(page.get_by_text("Saving filters the kept readings again")).to_be_visible()
    button(page, "Save").click()
    expect(page.locator(".faulty")).to_have_text("2")
    page.get_by_label("Model text").fill(source.replace("q = 1", "q = 9"))
    button(page, "Save").click()
    expect(page.get_by_role("dialog")).to_have_count(0)
    means = [each["state"]["level"]["mean"] for each in server.estimates(stream_id)]
    assert len(means) == 3 and means[-1] != corrected
    wait_for_trace(page, "<b>Well", "Estimate", means)

    with page.expect_download() as download:
        button(page, "Export").click()
    data = download.value.path().read_bytes()
    page.get_by_role("link", name="site:farm").click()
    expect(page.get_by_label("Label", exact=True)).to_have_value("site:farm")
    # As a file of readings, which it is not.
    file = {"name": f"{stream_id}.copy.ndjson", "mimeType": "text/plain", "buffer": data}
    page.locator("input[type=file]").first.set_input_files(file)
    button(page.get_by_role("dialog"), "Import").click()
    expect(page).to_have_url(re.compile(f"#/streams/{stream_id}.copy$"))
    wait_for_trace(page, "<b>Well", "Estimate", means)


def test_sort_filter_compare_and_delete_many(visit, server, stream_id):
    labels = {"test": stream_id}
    a, b, c = (f"{stream_id}.{name}" for name in "abc")
    server.create(a, labels=labels, title="Pump", unit="bar")
    server.create(b, labels=labels)
    server.create(c, labels=labels, model="direction")
    server.create(f"{stream_id}-other")
    server.post(a, [1, 2, 3])
    server.post(b, [5] + [None] * 150)
    server.post(c, [(340 + 2 * turn) % 360 for turn in range(20)])
    page = visit(server, viewport={"width": 360, "height": 900})
    names = page.locator("tbody a.stream")
    page.get_by_label("Label", exact=True).fill(f"test:{stream_id}")
    expect(names).to_have_text(["Pump", b, c])
    expect(page.locator("tbody tr").first).to_contain_text(re.compile(r"\d bar± [\d.]+ \(2 sd\)"))
    path = page.locator("tbody tr").last.locator(".sparkline path").get_attribute("d")
    heights = [float(y) for y in re.findall(r",([\d.]+)", path)]
    assert heights == sorted(heights, reverse=True) and len(heights) == 20
    page.get_by_label("Order").select_option("updated")
    expect(names).to_have_text([c, b, "Pump"])
    page.get_by_label("Order").select_option("health")
    expect(names).to_have_text([b, "Pump", c])
    expect(page.locator("tbody .badge").first).to_have_text("No values")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360

    for each in (a, b):
        page.get_by_label(f"Select {each}").check()
    button(page, "Compare").click()
    for name, each in [("Pump", a), (b, b)]:
        means = [estimate["state"]["level"]["mean"] for estimate in server.estimates(each)]
        wait_for_trace(page, "Estimates", name, means)
    page.go_back()

    page.get_by_label(f"Select {b}").check()
    button(page, "Delete").click()
    button(page.get_by_role("dialog"), "Delete").click()
    expect(names).to_have_text(["Pump", c])
    button(page, "Delete many…").click()
    page.get_by_label("Names that start with").fill(f"{stream_id}.")
    button(page, "Delete 2 streams").click()
    expect(names).to_have_count(0)
    left = server.http.get("/v1/streams", params={"prefix": stream_id}).json()["streams"]
    assert [each["id"] for each in left] == [f"{stream_id}-other"]
