"""The routes behind the page, with no browser."""

import gzip
import re
from dataclasses import fields
from pathlib import Path

import plotly
import pytest

from service.api.dashboard.files import _Asked
from service.api.http.outline import outline_of
from service.files import ReadOptions
from smc_core import Filter
from tests.support.server import problem

CSV = b"time,temp\n1,20.5\n2,21\n4,19\n"


def upload(server, stream_id, data, headers=None, **query):
    path = f"/dashboard/streams/{stream_id}/file"
    return server.http.post(path, content=data, params=query, headers=headers)


def values(server, stream_id):
    estimates = server.estimates(stream_id)
    return [(each["t"], *(c["value"] for c in each["observed"].values())) for each in estimates]


def test_the_page_allows_only_scripts_from_its_own_files(server):
    page = server.http.get("/")
    policy = dict(
        rule.split(" ", 1) for rule in page.headers["content-security-policy"].split("; ")
    )
    assert (policy["default-src"], policy["script-src"]) == ("'none'", "'self'")
    assert re.findall(r"<script[^>]*>", page.text) == [
        '<script type="module" src="static/main.js">'
    ]


def test_plotly_comes_from_its_package_compressed_and_cached(server):
    script = server.http.get("/static/plotly.min.js")
    assert (
        script.content == (Path(plotly.__file__).parent / "package_data/plotly.min.js").read_bytes()
    )
    assert script.num_bytes_downloaded < len(script.content) / 2
    again = server.http.get(
        "/static/plotly.min.js", headers={"If-None-Match": script.headers["etag"]}
    )
    assert (again.status_code, again.content) == (304, b"")
    problem(server.http.get("/static/%2e%2e/assets.py"), 404, "not_found")


@pytest.mark.parametrize(
    ("model", "measures"),
    [
        ("sensor", {"value": "level"}),
        ("direction", {"value": "level"}),
        ("position", {"lat": "lat", "lon": "lon"}),
        ("constant_velocity", {"east": "x", "north": "y"}),
        ("binary_ar1", {"y": "probability"}),
        ("stochastic_volatility", {"y": None}),
        ("poisson_counts", {"count": None}),  # its mean is the rate times an input
        ("change_points", {"event": "rate"}),
    ],
)
def test_a_channel_shares_an_axis_only_with_the_state_that_is_its_mean(model, measures):
    assert outline_of(Filter(model=model).config)["measures"] == measures


def test_the_outline_sees_through_arrays_and_modifiers_and_shows_nothing_hidden():
    source = """
    init x[2] ~ normal(0, 1); state x ~ normal(prev(x), 1)
    observe y ~ mvnormal(x, [[1, 0.5], [0.5, 1]])
    observe z ~ rounded(censored(normal(x[1], 1), 0, inf), 0.5)
    factor -x[0]^2
    """
    outline = outline_of(Filter(source=source, unit={"y": "m"}).config)
    assert outline["measures"] == {"y[0]": "x[0]", "y[1]": "x[1]", "z": "x[1]"}
    assert (outline["inputs"], outline["units"]["state.x[0]"]) == ({}, "m")


def test_the_editor_is_told_the_form_of_every_word(server):
    words = server.http.get("/dashboard/words").json()
    assert words["statements"]["ode"] == "ode NAME = EXPR"
    assert words["distributions"]["truncated"] == "truncated(DIST, low, high)"
    assert words["functions"]["concat"] == "concat(a, ...)"
    forms = [form for group in words.values() for form in group.values()]
    assert [form for form in forms if form.endswith(("()", "(...)"))] == []


@pytest.mark.parametrize("model", ["sensor", "position", "change_points", "hidden_markov", "sir"])
def test_the_outline_offers_a_limit_on_just_what_is_estimated(model):
    filter = Filter(model=model, unit="cm")
    estimate, offered = filter.update({}), outline_of(filter.config)["quantities"]
    assert [each["name"] for each in offered] == [*estimate.state, *estimate.params]
    if model == "sensor":
        assert [each["unit"] for each in offered[:2]] == ["cm", "cm/s"]


def test_the_outline_names_what_comes_round_again():
    compass, longitude = {"low": 0, "period": 360}, {"low": -180, "period": 360}
    circles = {
        model: outline_of(Filter(model=model).config)["circles"]
        for model in ("sensor", "direction", "position")
    }
    assert circles == {
        "sensor": {},
        "direction": {"state.level": compass, "observed.value": compass},
        "position": {"state.lon": longitude, "observed.lon": longitude, "state.heading": compass},
    }


@pytest.mark.parametrize(
    ("model", "unit", "units"),
    [
        ("sensor", "°C", {"observed.value": "°C", "state.level": "°C"}),
        ("stochastic_volatility", "%", {"observed.y": "%"}),
        (
            "constant_velocity",
            {"x": "m", "north": "km", "vx": "m/s"},
            {"state.x": "m", "observed.east": "m", "state.vx": "m/s"}
            | {"state.y": "km", "observed.north": "km"},
        ),
    ],
)
def test_a_unit_passes_only_between_a_channel_and_the_state_that_it_reads(model, unit, units):
    assert outline_of(Filter(model=model, unit=unit).config)["units"] == units


def test_a_file_is_previewed_then_applied_once(server, stream_id):
    preview = upload(server, stream_id, CSV, create=True).json()
    assert (preview["count"], preview["first"][0]["value"]) == (3, 20.5)
    problem(server.http.get(f"/v1/streams/{stream_id}"), 404, "stream_not_found")

    assert upload(server, stream_id, CSV, create=True, apply=True).json()["accepted"] == 3
    problem(upload(server, stream_id, CSV, create=True, apply=True), 409, "stream_exists")
    longer = upload(server, stream_id, gzip.compress(CSV + b"5,18\n"), apply=True).json()
    assert (longer["known"], longer["accepted"]) == (3, 1)
    assert values(server, stream_id) == [(1, 20.5), (2, 21), (4, 19), (5, 18)]


def test_an_ambiguity_is_a_question_and_its_answer_an_option(server, stream_id):
    data = b"t,a,b\n1,10,20\n"
    question = upload(server, stream_id, data, create=True, apply=True).json()["question"]
    assert (question["option"], question["choices"]) == ("value", ["a", "b"])
    upload(server, stream_id, data, create=True, apply=True, value="value=b")
    assert values(server, stream_id) == [(1, 20)]
    problem(upload(server, stream_id, data, max_bytes=1), 422, "invalid_request")


@pytest.mark.parametrize(
    "query",
    [{"header": n} for n in (10**20, -1)] + [{"encoding": e} for e in ("undefined", "a\0", "idna")],
)
def test_an_option_that_means_nothing_is_named(server, stream_id, query):
    question = upload(server, stream_id, CSV, create=True, **query).json()["question"]
    assert [question["option"]] == list(query) and question["option"] in question["detail"]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"[%b[]]" % (b"[]," * 400_000), "over 300,000 rows"),
        (gzip.compress(f'{{"a": [{"1," * 400_000}1]}}'.encode("utf-16")), "over 300,000 rows"),
        (b"t,y\n1,2\n" + b"1," * 200_000, "line 3 has over 100,000 cells"),
    ],
    ids=["arrays", "packed", "one line"],
)
def test_a_file_that_would_be_built_whole_is_measured_first(server, stream_id, data, cause):
    assert cause in upload(server, stream_id, data, create=True).json()["question"]["detail"]


def test_a_stream_for_each_sensor_is_made_whole_or_not_at_all(server, stream_id):
    data = b"time,sensor,v\n2026-01-01,a,1\n2026-01-01,b,5\n2026-01-02,b,6\n"
    each = {"create": True, "each": True, "apply": True}
    assert upload(server, stream_id, data, create=True).json()["question"]["each"]
    future = upload(server, stream_id, data + b"2999-01-01,c,7\n", **each).json()
    assert future["question"]["detail"].startswith("line 5:")
    server.create(f"{stream_id}.b")
    problem(upload(server, stream_id, data, **each), 409, "stream_exists")
    problem(server.http.get(f"/v1/streams/{stream_id}.a"), 404, "stream_not_found")
    server.http.delete(f"/v1/streams/{stream_id}.b")
    assert upload(server, stream_id, data, **each).json()["accepted"] == 3
    assert [value for _, value in values(server, f"{stream_id}.b")] == [5, 6]
    problem(upload(server, f"{stream_id}.b", data, each=True), 422, "invalid_request")


def test_a_track_makes_a_position_stream(server, stream_id):
    point = '<trkpt lat="50" lon="8.{0}"><time>2026-01-01T0{0}:00:00Z</time></trkpt>'.format
    track = f"<gpx><trk><trkseg>{point(1)}{point(2)}</trkseg></trk></gpx>"
    upload(server, stream_id, track, create=True, apply=True)
    assert [row[1:] for row in values(server, stream_id)] == [(50, 8.1), (50, 8.2)]


def test_every_option_of_the_reader_can_be_given():
    options = {field.name for field in fields(ReadOptions)} - {"max_bytes", "merges"}
    assert _Asked.model_fields.keys() - {"apply", "create", "each"} == options


def test_a_file_of_event_times(server, stream_id):
    server.create(stream_id, model="change_points", particles=50)
    data = b"time\n2024-01-13T10:00\n2024-01-15T10:00\n"
    assert upload(server, stream_id, data).json()["question"]["option"] == "events"
    upload(server, stream_id, data, events=True, apply=True)
    assert values(server, stream_id) == [("2024-01-13T10:00:00Z", 1), ("2024-01-15T10:00:00Z", 1)]


def test_a_refused_row_is_named_by_its_line_and_stops_the_whole_file(server, stream_id):
    server.create(stream_id, model="poisson_counts")
    data = b"count\n3\n2.5\n4\n"
    question = upload(server, stream_id, data, apply=True).json()["question"]
    assert (question["detail"][:7], question["option"]) == ("line 3:", "skip_bad")
    assert values(server, stream_id) == []
    answer = upload(server, stream_id, data, apply=True, skip_bad=True).json()
    assert (answer["accepted"], answer["refused"], answer["reasons"][0][:7]) == (2, 1, "line 3:")


@pytest.mark.parametrize("skip_bad", [False, True])
def test_a_file_of_which_nothing_is_accepted_leaves_no_new_stream(server, stream_id, skip_bad):
    future = b"date,temp\n2999-01-01,1\n"
    answer = upload(server, stream_id, future, create=True, apply=True, skip_bad=skip_bad).json()
    assert answer["question"]["detail"].startswith("line 2:")
    problem(server.http.get(f"/v1/streams/{stream_id}"), 404, "stream_not_found")


def test_tokens_and_limits_hold(start_server):
    server = start_server(
        config="""
        limits = {batch = 2, body_bytes = 5000}
        tokens = [{token = "r", right = "read"}, {token = "w", right = "write", prefix = "a."}]
        """
    )
    reader, writer = ({"Authorization": f"Bearer {token}"} for token in "rw")
    session = server.http.get("/dashboard/session").json()
    assert (session["guarded"], session["caller"]) == (True, None)
    caller = server.http.get("/dashboard/session", headers=writer).json()["caller"]
    assert caller == {"right": "write", "prefix": "a."}

    problem(upload(server, "a.1", CSV, create=True), 401, "unauthorized")
    problem(upload(server, "a.1", CSV, reader, create=True), 403, "forbidden")
    problem(upload(server, "b.1", CSV, writer, create=True), 403, "forbidden")
    problem(server.http.get("/dashboard/streams/b.1", headers=writer), 403, "forbidden")
    problem(server.http.post("/dashboard/demo", headers=writer), 403, "forbidden")
    problem(server.http.delete("/dashboard/demo", headers=reader), 403, "forbidden")

    problem(upload(server, "a.1", b"1\n" * 3000, writer, create=True), 413, "body_too_large")
    for data, limit in [(CSV, "limits.batch"), (gzip.compress(b"1\n" * 3000), "5,000 bytes")]:
        assert (
            limit in upload(server, "a.1", data, writer, create=True).json()["question"]["detail"]
        )
