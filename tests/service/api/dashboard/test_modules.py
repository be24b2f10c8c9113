"""The page's numerics and parsers, run in Chromium against answers worked out in Python."""

import json
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pytest


@pytest.fixture
def run(visit, server):
    page = visit(server, timezone_id="America/St_Johns")

    def evaluate(module, function, argument):
        script = f"async (given) => ({function})(await import('/static/{module}'), given)"
        return page.evaluate(script, argument)

    return evaluate


def test_times_are_placed_as_python_places_them(run):
    random = np.random.default_rng(1)
    texts, expected = [], []
    for seconds, minutes in zip(
        random.integers(-6e10, 6e10, 200), random.integers(-900, 900, 200), strict=True
    ):
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=int(seconds) + 0.25)
        local = moment.astimezone(timezone(timedelta(minutes=int(minutes))))
        naive = moment.replace(tzinfo=None).isoformat()
        texts += [local.isoformat(), naive, naive.replace("T", " "), naive.lower() + "z"]
        expected += [1000 * int(seconds) + 250] * 4
    assert run("format.js", "({position}, texts) => texts.map(position)", texts) == expected


def test_local_times_are_those_of_the_zone_database_and_typed_text_is_read_strictly(run):
    zone, random = ZoneInfo("America/St_Johns"), np.random.default_rng(3)
    seconds = [*random.integers(0, 2e9, 100).tolist(), *range(1710040000, 1710070000, 1800)]
    moments = [datetime.fromtimestamp(each, zone) for each in seconds]
    clocks = [moment.replace(tzinfo=None).isoformat(timespec="milliseconds") for moment in moments]
    assert (
        run("zone.js", "({wallClock}, all) => all.map((s) => wallClock(1e3 * s))", seconds)
        == clocks
    )

    script = """(parse, all) => all.map(([name, ...given]) => {
      try { return parse[name](...given) } catch { return "refused" }
    })"""
    cases = [(["instant", text, ""], 1000 * s) for text, s in zip(clocks, seconds, strict=True)]
    cases += [
        (["instant", "1970-01-01 01:00+01:00", ""], 0),
        *((["instant", text, ""], "refused") for text in ("2026-02-30", "2026-01-01 24:00", "1/2")),
        (["numbers", "[[1, 2e1], [null, -.5]]", "", 4], [1, 20, None, -0.5]),
        (["numbers", "1,,3", "", 3], [1, None, 3]),
        (["numbers", "1,5 2,5", "", 2], "refused"),
        (["labelLines", "a: b:c\n\nd:"], {"a": "b:c", "d": ""}),
        (["labelLines", "cellar"], "refused"),
    ]
    assert run("parse.js", script, [given for given, _ in cases]) == [found for _, found in cases]

    old = {"a": 1, "b": {"c": 1, "d": [1]}, "e": None, "f": {"g": 1}, "h": "x"}
    wanted = {"a": 1, "b": {"d": [2], "constructor": 3}, "f": {"g": 1}, "h": {"i": 1}}
    patch = run(
        "stream/edit.js",
        "({mergePatch}, both) => JSON.stringify(mergePatch(...both))",
        [old, wanted],
    )
    assert json.loads(patch) == {"b": {"c": None, "d": [2], "constructor": 3}, "h": {"i": 1}}


def test_an_estimate_is_shown_to_the_digits_that_its_sd_allows(run):
    cases = [
        (1234.5678, 0.0123, ["1,234.568", "± 0.025"]),
        (-0.001, 1, ["0.0", "± 2.0"]),
        (801.2, 66.9, ["801", "± 134"]),
        (1.23456e-12, 1e-14, ["1.235e-12", "± 2.0e-14"]),
        (21.5, None, ["21.5", ""]),
        (None, None, ["\N{EN DASH}", ""]),
    ]
    given = [{"mean": mean, "sd": sd} for mean, sd, _ in cases]
    shown = run("format.js", "({plusMinus}, all) => all.map(plusMinus)", given)
    assert shown == [text for _, _, text in cases]


def test_thinning_keeps_the_order_the_ends_and_the_extremes(run):
    random = np.random.default_rng(2)
    cases = []
    for _ in range(40):
        values = random.standard_cauchy(random.integers(2, 400))
        values[1:][random.random(len(values) - 1) < 0.2] = np.nan
        cases.append([values.tolist(), 0, len(values), *random.integers(1, 40, 2).tolist()])
    results = run("charts/thin.js", "({thin}, all) => all.map((each) => thin(...each))", cases)
    for (values, _, end, buckets, _), rows in zip(cases, results, strict=True):
        assert rows == sorted(set(rows))
        assert {0, end - 1, np.nanargmin(values), np.nanargmax(values)} <= set(rows)
        assert len(rows) <= 3 * buckets + 4


def test_a_series_holds_the_latest_rows_in_fixed_memory_and_marks_a_gap(run):
    script = """({Series}, seqs) => {
      const series = new Series(8);
      let frozen;
      return seqs.map((seq) => {
        series.push({seq, t: seq, state: {a: {mean: seq % 5 ? seq : null}}});
        if (seq === 11) frozen = series.copy();
        const a = series.column("state.a.mean");
        const gaps = [...series.column("seq")].filter((_, at) => series.column("after_gap")[at]);
        return [[...a].map((x) => x || 0), gaps, a.buffer.byteLength, frozen?.column("x").at(-1)];
      });
    }"""
    seqs = [*range(1, 30), *range(40, 70)]
    for at, (values, gaps, size, frozen) in enumerate(run("stream/series.js", script, seqs)):
        kept = seqs[: at + 1][-8:]
        assert values == [seq if seq % 5 else 0 for seq in kept]
        assert gaps == ([40] if 40 in kept else [])
        assert (size, frozen) == (80, 11 if at >= 10 else None)


def test_the_histogram_is_weighted(run):
    script = "({histogram}, [values, weights]) => histogram(values, weights, '', 'accent')"
    bars = run("charts/histogram.js", script, [[0, 2, 2, 1], [0.1, 0.2, 0.3, 0.4]])
    assert (bars["x"], bars["y"]) == ([0, 1, 2], pytest.approx([0.1, 0.4, 0.5]))


def test_a_vague_start_and_a_wild_reading_do_not_flatten_a_chart_but_a_peak_is_shown(run):
    path = [{"mean": 0, "sd": 1000}, *[{"mean": 500, "sd": 1}] * 9, {"mean": 600, "sd": 30}]
    script = "({verticalRange}, path) => verticalRange(path, [499], [1e30, 450])"
    low, high = run("charts/range.js", script, path)
    assert 430 < low < 450
    assert 600 < high < 680
