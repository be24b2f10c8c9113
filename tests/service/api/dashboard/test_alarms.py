"""Alarms on the page: their form, the charts' marks, and the list."""

import re
from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect

from tests.support.browser import button, drawn, wait_for_trace

pytestmark = pytest.mark.untraced

MARKUP = "<img src=x>"
#: A level that follows its readings closely, so that each one decides an alarm.
CLOSE = """
init level ~ normal(0, 100); state level ~ normal(prev(level), 100)
observe y ~ normal(level, 0.1)
"""
WARM = {"when": "above", "value": 8}


def alarms_of(server, stream_id):
    return server.http.get(f"/v1/streams/{stream_id}").json()["config"].get("alarms", {})


def save(page, **fields):
    """Fill the open form by its fields' keys, and wait for it to close."""
    fill(page, **fields)
    button(page, "Save").click()
    expect(page.get_by_role("dialog")).to_have_count(0)


def fill(page, **fields):
    for key, text in fields.items():
        control = page.locator(f"#alarm-{key.rstrip('_')}")
        (control.select_option if key in ("when", "of", "probability") else control.fill)(text)


def test_the_form_makes_every_kind_and_shows_each_fault_at_its_field(visit, server, stream_id):
    exact = {"when": "below", "value": 1e-7, "for": 90.5, "probability": 0.975, "of": "level"}
    server.create(stream_id, model="sensor", unit=MARKUP, alarms={"by-api": exact})
    server.post(
        stream_id, {"t": (datetime.now(UTC) - timedelta(seconds=1)).isoformat(), "value": 5}
    )
    size = {"width": 360, "height": 700}
    page = visit(server, f"/#/streams/{stream_id}", excused=["status of 422"], viewport=size)
    add, dialog = button(page, "Add an alarm"), page.get_by_role("dialog")

    def is_blamed(label, text):
        button(page, "Save").click()
        control = page.get_by_label(label, exact=True)
        expect(control).to_have_accessible_description(re.compile(f"^{text}"))
        expect(control).to_be_focused()
        expect(dialog.locator("[aria-invalid=true]")).to_have_count(1)

    add.click()
    is_blamed("Limit", "Type the limit")
    fill(page, value="8,5")
    is_blamed("Limit", "Limit: “8,5” is not a number")
    fill(page, value="8.5", within="0")
    is_blamed("Warn ahead by", "This should be over 0")
    fill(page, within="", name="too warm")
    is_blamed("Name", "An alarm's name should be")
    fill(page, name="by-api")
    is_blamed("Name", "Another alarm has this name")
    assert dialog.evaluate("(dialog) => dialog.scrollWidth <= dialog.clientWidth")
    assert alarms_of(server, stream_id) == {"by-api": exact}
    save(page, name="warm", for_="10")
    expect(page.locator(".alarm-rules")).to_contain_text(f"above 8.5 {MARKUP} for 10 minutes.")

    expect(add).to_be_focused()
    page.keyboard.press("Enter")
    page.keyboard.type("Some")  # the menu has the focus, and goes to "Something unusual happens"
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(dialog).to_have_count(0)
    for fields in (
        {"when": "below", "of": "rate", "value": "-2e-3", "within": "1.5", "probability": "0.8"},
        {"when": "stuck", "for_": "30"},
        {"when": "silent"},
    ):
        add.click()
        save(page, **fields)
    button(page, "Edit by-api").click()
    save(page)
    leak = {"when": "below", "of": "rate", "value": -0.002, "within": "1.5min", "probability": 0.8}
    wanted = {
        "by-api": exact,
        "warm": {"when": "above", "value": 8.5, "for": "10min"},
        "unusual": {"when": "unusual"},
        "too-low": leak,
        "stuck": {"when": "stuck", "for": "30min"},
        "silent": {"when": "silent"},
    }
    assert alarms_of(server, stream_id) == wanted

    button(page, "Edit too-low").click()
    save(page, when="silent", for_="5")
    button(page, "Edit warm").click()
    save(page, name="__proto__")
    button(page, "Remove stuck").click()
    button(page, "Remove").click()
    expect(page.locator(".alarm-rules li")).to_have_count(5)
    expect(add).to_be_focused()
    wanted |= {"too-low": {"when": "silent", "for": "5min"}, "__proto__": wanted["warm"]}
    del wanted["warm"], wanted["stuck"]
    assert alarms_of(server, stream_id) == wanted
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_an_alarm_is_shown_live_marked_on_the_chart_and_listed_first(visit, server, stream_id):
    server.create(stream_id, source=CLOSE, title=MARKUP, unit="°C", alarms={"warm": WARM})
    server.post(stream_id, [5, 9, 9, 5, 5])
    page = visit(server, f"/#/streams/{stream_id}")
    raised = page.get_by_role("region", name="Raised alarms")
    wait_for_trace(page, MARKUP, "Alarm", [2, 2, 4, 4, None], "x")
    assert drawn(page, MARKUP, "Limit") == [8, 8, None]
    expect(raised).to_be_hidden()

    server.post(stream_id, [10, 10])
    expect(raised).to_contain_text(f"warm {MARKUP}: level is 10 °C, above 8 °C.")
    expect(page.locator(".alarm-rules .badge")).to_have_text("Raised")
    expect(page.locator(".vitals .badge")).to_have_text("Alarm")
    wait_for_trace(page, MARKUP, "Raised", [2, 6], "x")
    page.get_by_text("What has happened").click()
    expect(page.locator(".alarm-events td:nth-child(2)")).to_have_text(
        ["warm raised", "warm cleared", "warm raised"]
    )

    # Filtering again makes a new epoch, whose past has no events.
    patch = {"seed": 5, "alarms": {"warm": {"value": 9.5}}}
    server.http.patch(f"/v1/streams/{stream_id}", json=patch).raise_for_status()
    wait_for_trace(page, MARKUP, "Limit", [9.5, 9.5, None])
    wait_for_trace(page, MARKUP, "Raised", [6], "x")

    page.goto("/#/?contains=no-such-stream")
    raised.get_by_role("link", name=f"{stream_id} · warm").click()
    expect(page.locator(".heading .badge")).to_have_text("Live")
    server.post(stream_id, 5)
    expect(raised).to_be_hidden()
    patch = {"alarms": {"dead": {"when": "silent", "for": "200ms"}}}
    server.http.patch(f"/v1/streams/{stream_id}", json=patch).raise_for_status()
    expect(raised).to_contain_text("dead")
    expect(page.locator(".alarm-rules .badge")).to_have_text(["Watching", "Raised"])
    wait_for_trace(page, MARKUP, "Raised", [6, 8], "x")
    assert page.locator("main img").count() == 0
    server.http.delete(f"/v1/streams/{stream_id}")


def test_a_token_sees_its_own_streams_alarms_and_edits_none_without_admin(visit, start_server):
    tokens = '[[tokens]]\ntoken = "sender"\nright = "write"\nprefix = "a."'
    server = start_server(config=tokens, env={"MOTES_TOKEN": "key"}, token="key")
    for name, count in (("a.1", 7), ("b.1", 1)):
        server.create(name, source=CLOSE, alarms={f"warm{n}": WARM for n in range(count)})
        server.post(name, 9)
    page = visit(server)
    page.get_by_label("Token").fill("sender")
    page.keyboard.press("Enter")
    raised = page.get_by_role("region", name="Raised alarms")
    expect(raised.get_by_role("status")).to_have_text("7 alarms raised")
    expect(page.locator(".streams .badge")).to_have_text("Alarm")
    expect(raised.get_by_role("link")).to_have_count(5)
    button(raised, "Show all 7").click()
    expect(raised.get_by_role("link")).to_have_count(7)

    raised.get_by_role("link").first.click()
    expect(page.locator(".alarm-rules li")).to_have_count(7)
    expect(page.get_by_role("button", name=re.compile("alarm|Edit|Remove"))).to_have_count(0)
