"""When a stream counts as silent or missing, with the clock given."""

from datetime import UTC, datetime

import pytest

from service.streams.log.vitals import Vitals

NOW, HOUR, DAY = 1_700_000_000, 3600, 86_400


def estimate(t, observed):
    return {"t": t, "observed": observed, "warnings": [], "loglik_increment": -1}


def after(gap, dated, count=30, value=1.0):
    """Readings `gap` seconds apart, each arriving at its own time, the last at `NOW`."""
    vitals, observed = Vitals(), {"y": {"value": value, "predicted": 1.0, "sd": 1.0}}
    for time in range(NOW - gap * (count - 1), NOW + 1, gap):
        t = datetime.fromtimestamp(time, UTC).isoformat() if dated else time
        vitals = vitals.after([estimate(t, observed)], 1, time)
    return vitals


@pytest.mark.parametrize(
    ("vitals", "config", "patience"),
    [
        (after(1, True), {}, 900),
        (after(HOUR, True), {}, 10 * HOUR),
        (after(1, True, count=1), {}, DAY),
        (after(1, True), {"sends": "changes"}, DAY),
        (after(1, False), {}, DAY),
        (after(7 * DAY, False), {}, 70 * DAY),
    ],
)
def test_a_stream_is_silent_after_ten_of_its_gaps_or_a_floor(vitals, config, patience):
    statuses = [vitals.health(30, config, False, NOW + patience + at).status for at in (-1, 1)]
    assert statuses == ["healthy", "silent"]


def test_a_run_of_missing_readings_counts_only_where_a_value_is_expected():
    def status(vitals, is_events=False):
        return vitals.health(100, {}, is_events, NOW).status

    assert [status(after(1, True, count, None)) for count in (19, 20)] == ["healthy", "missing"]
    assert status(after(1, True, 20, None), is_events=True) == "healthy"
    assert status(Vitals().after([estimate(1, {})] * 50, 50, NOW)) == "healthy"
