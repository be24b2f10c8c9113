"""What a user does on the page, in Chromium against a real server."""

import csv
import re
import shlex
import subprocess

import pytest
from playwright.sync_api import expect

from tests.support.browser import button, drawn, wait_for_trace
from tests.support.programs import program
from tests.support.server import LEARNED_LEVEL, LEVEL, wait_until

pytestmark = pytest.mark.untraced


def test_create_a_stream_type_a_reading_and_see_the_chart_follow(visit, server, stream_id):
    page = visit(server, "/#/new")
    expect(page.get_by_text("Scroll for more")).to_be_visible()
    page.get_by_label("Name").fill(stream_id)
    page.get_by_role("radio", name=re.compile("^local_level")).check()
    expect(page.get_by_label("Model text")).to_have_value(re.compile("observe y"))
    page.get_by_label("Name").press("Enter")

    expect(page).to_have_url(re.compile(f"#/streams/{stream_id}$"))
    reading = page.get_by_label("y", exact=True)
    reading.fill("1,5")
    reading.press("Enter")
    expect(page.get_by_text("“1,5” is not a number")).to_be_visible()
    reading.fill("1.5")
    reading.press("Enter")
    wait_for_trace(page, "level", "Reading", [1.5])

    server.post(stream_id, [2, None, 1, 40])
    estimates = server.estimates(stream_id)
    means = [each["state"]["level"]["mean"] for each in estimates]
    wait_for_trace(page, "level", "Estimate", means)
    assert drawn(page, "level", "Reading", "x") == [1, 2, 4]
    assert drawn(page, "level", "Surprising", "customdata") == [40]
    top = [each["state"]["level"]["mean"] + 2 * each["state"]["level"]["sd"] for each in estimates]
    assert drawn(page, "level", "Range")[:5] == pytest.approx(top[::-1])
    assert wait_until(lambda: drawn(page, "level", "Forecast", "x"))[-1] > 5
    wait_for_trace(page, "q", "Estimate", [each["params"]["q"]["mean"] for each in estimates])
    # For about one seed in a hundred, the points are renewed only some readings after the jump.
    while len(estimates) < 30 and not any(each["resampled"] for each in estimates):
        estimates.append(server.post(stream_id, 40))
    ess = [each["ess"] for each in estimates]
    wait_for_trace(page, "Particles at work", "Effective particles", ess)
    resampled = [each["t"] for each in estimates if each["resampled"]]
    assert drawn(page, "Particles at work", "Resampled", "x") == resampled != []
    fits = [each["loglik_increment"] for each in estimates]
    wait_for_trace(page, "Fit to the readings", "Log-likelihood", fits)
    shares = wait_until(lambda: drawn(page, "Particle cloud", "Particles"))
    assert sum(shares) == pytest.approx(1, abs=0.003)


def test_a_fault_in_the_model_is_shown_at_its_line_while_typing(visit, server, stream_id):
    page = visit(server, "/#/new")
    page.get_by_text("Edit the model's text").click()
    expect(page.get_by_text("Ready", exact=True)).to_be_visible()
    text = page.get_by_label("Model text")
    text.fill(LEVEL.replace("normal(level, 1)", "normal(levl, 1)"))
    expect(page.get_by_role("alert")).to_contain_text("did you mean 'level'?")
    expect(page.locator(".faulty")).to_have_text("5")

    text.fill("def f(total) = erf(total) # ode\node x = f(x); observe y ~ cauchy(x, 1)")
    coloured = ["def", "erf", "# ode", "ode", "observe", "cauchy"]
    expect(page.locator(".editor pre span")).to_have_text(coloured)

    text.fill(LEVEL)
    expect(page.locator(".faulty")).to_have_count(0)
    page.get_by_label("Name").fill(stream_id)
    button(page, "Create stream").click()
    expect(page.get_by_text("Live", exact=True)).to_be_visible()
    config = server.http.get(f"/v1/streams/{stream_id}").json()["config"]
    assert config["source"] == LEVEL
    page.get_by_text("The model and its settings").click()
    expect(page.get_by_role("row", name=re.compile("^seed"))).to_contain_text(str(config["seed"]))


def test_a_dropped_file_is_filtered_once_its_ambiguities_are_settled(visit, server, stream_id):
    text = "date;temp;damp\n01/02/2024;20,5;1\n02/02/2024;21,25;2\n03/02/2024;19,75;3\n"
    server.create(f"{stream_id}-other")
    page = visit(server, timezone_id="Asia/Tokyo")
    expect(page.get_by_label("Search streams")).to_be_visible()
    page.evaluate(
        """([name, text]) => {
          const dataTransfer = new DataTransfer();
          dataTransfer.items.add(new File([text], name));
          document.body.dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true}));
        }""",
        [f"{stream_id}.csv", text],
    )
    button(page, "temp").click()
    expect(page.get_by_role("dialog")).to_contain_text("is 01 February 2024 or 02 January 2024,")
    button(page, "Day first").click()
    expect(button(page, "Filter 3 readings")).to_be_enabled()
    assert stream_id not in [
        each["id"] for each in server.http.get("/v1/streams").json()["streams"]
    ]
    button(page, "Filter 3 readings").click()

    wait_for_trace(page, "level", "Reading", [20.5, 21.25, 19.75])
    days = [f"2024-02-0{day}T09:00:00.000" for day in (1, 2, 3)]
    assert drawn(page, "level", "Reading", "x") == days

    more = {"name": "more.csv", "mimeType": "text/csv", "buffer": b"date,temp\n2024-02-04,20\n"}
    page.locator("input[type=file]").set_input_files(more)
    button(page, "Filter 1 reading").click()
    wait_for_trace(page, "level", "Reading", [20.5, 21.25, 19.75, 20])


def test_sign_in_and_outlive_a_restart(visit, start_server):
    tokens = '[[tokens]]\ntoken = "lösen"\nright = "read"'
    server = start_server(durable=True, config=tokens, env={"MOTES_TOKEN": "key"}, token="key")
    server.create("tank")
    server.post("tank", [1, 2])
    page = visit(server, "/#/streams/tank", excused=["net::ERR_", "WebSocket connection to"])
    page.get_by_label("Token").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_have_text("This server does not know that token.")
    page.get_by_label("Token").fill("lösen")
    page.keyboard.press("Enter")
    wait_for_trace(page, "level", "Reading", [1, 2])
    expect(button(page, "Delete")).to_have_count(0)
    expect(button(page, "Add")).to_have_count(0)

    server.kill()
    expect(page.get_by_text("Reconnecting")).to_be_visible()
    server.start()
    server.post("tank", [3, 3.5])
    wait_for_trace(page, "level", "Reading", [1, 2, 3, 3.5])
    expect(page.get_by_text("Live", exact=True)).to_be_visible()

    with page.expect_download() as download:
        button(page, "Download CSV").click()
    rows = csv.DictReader(download.value.path().read_text().splitlines())
    assert [float(row["observed.y.value"]) for row in rows] == [1, 2, 3, 3.5]

    button(page, "Sign out").click()
    expect(page.get_by_label("Token")).to_be_visible()
    page.reload()
    expect(page.get_by_label("Token")).to_be_visible()


def test_pause_zoom_reset_and_delete(visit, server, stream_id):
    server.create(stream_id, source=LEARNED_LEVEL)
    server.post(stream_id, [0] * 40)
    # A forecast or a cloud may be on its way at the moment of the deletion.
    page = visit(server, f"/#/streams/{stream_id}", excused=["status of 404"])
    wait_for_trace(page, "level", "Reading", [0] * 40)

    button(page, "Pause").click()
    server.post(stream_id, [1, 1])
    expect(page.get_by_text("Paused, with 2 new readings since")).to_be_visible()
    assert drawn(page, "level", "Reading") == [0] * 40
    button(page, "Resume").click()
    wait_for_trace(page, "level", "Reading", [0] * 40 + [1, 1])

    box = page.locator(".large .plot").bounding_box()
    page.mouse.move(box["x"] + 0.4 * box["width"], box["y"] + 100)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.6 * box["width"], box["y"] + 100, steps=4)
    page.mouse.up()
    wait_until(lambda: 8 < len(drawn(page, "level", "Reading")) < 16)
    wait_for_trace(page, "q", "Estimate", drawn(page, "level", "Reading", "x"), "x")

    button(page, "Reset").click()
    page.keyboard.press("Enter")  # the safe answer has the focus
    expect(page.get_by_role("dialog")).to_have_count(0)
    assert len(server.estimates(stream_id)) == 42
    button(page, "Reset").click()
    button(page.get_by_role("dialog"), "Reset").click()
    expect(page.get_by_text("No readings yet.")).to_be_visible()
    server.post(stream_id, 7)
    wait_for_trace(page, "level", "Reading", [7])

    button(page, "Delete").click()
    button(page.get_by_role("dialog"), "Delete").click()
    expect(page).to_have_url(re.compile("#/$"))
    assert server.http.get(f"/v1/streams/{stream_id}").status_code == 404


def test_the_empty_page_offers_a_demo_and_a_curl_line_that_both_work(visit, start_server):
    server = start_server()
    page = visit(server)
    button(page, "Start the demo").click()
    expect(page.get_by_role("link", name=re.compile("^simulated"))).to_have_count(4)
    button(page, "Stop the demo").click()

    line = page.get_by_text(re.compile("^curl"))
    expect(line).to_be_visible()
    name, *arguments = shlex.split(line.inner_text())
    subprocess.run([program(name), *arguments, "--noproxy", "*", "-sSf"], check=True)
    expect(page.get_by_role("row", name="tank")).to_contain_text("21.5")
    page.get_by_role("link", name="tank").click()
    wait_for_trace(page, "level", "Reading", [21.5])
    expect(page.get_by_role("region", name="level").locator("output")).to_have_text("21.5")


def test_the_list_pages_and_searches(visit, server, stream_id):
    for number in range(52):
        server.create(f"{stream_id}.{number:02}", particles=10)
    server.post(f"{stream_id}.51", [0, 0, 1e30])
    page = visit(server)
    names = page.locator("tbody a")
    page.get_by_label("Search streams").fill(stream_id.upper())
    expect(names).to_have_text([f"{stream_id}.{number:02}" for number in range(50)])
    button(page, "Next").click()
    expect(names).to_have_text([f"{stream_id}.50", f"{stream_id}.51"])
    expect(page.locator("tbody .badge")).to_have_text(["Waiting", "Needs a look"])
    page.get_by_label("Search streams").fill("<b>none")
    expect(page.get_by_text("No stream has “<b>none” in its name.")).to_be_visible()


def test_a_file_of_several_sensors_offers_one_or_a_stream_for_each(visit, server, stream_id):
    rows = [f"{t},{r},{q},{t + len(r)}" for t in (1, 2) for r in ("shed", "<b>") for q in "TH"]
    data = "\n".join(["t,device,metric,v", *rows]).encode()
    server.create(f"{stream_id}-other")
    page = visit(server)
    file = {"name": f"{stream_id}.csv", "mimeType": "text/csv", "buffer": data}
    for answers in (["<b>", "H", "Filter 2 readings"], ["A stream for each"]):
        page.goto("/")
        page.locator("input[type=file]").first.set_input_files(file)
        for answer in answers:
            button(page, answer).click()
        if answers[1:]:
            wait_for_trace(page, "level", "Reading", [4, 5])
    page.get_by_label("Start of the new streams' names").fill(f"{stream_id}x")
    expect(page.get_by_role("cell", name=f"{stream_id}x.shed.T")).to_be_visible()
    button(page, "Filter 8 readings in 4 streams").click()
    expect(page.get_by_role("dialog")).to_have_count(0)
    estimates = server.estimates(f"{stream_id}x.shed.T")
    assert [each["observed"]["value"]["value"] for each in estimates] == [5, 6]
