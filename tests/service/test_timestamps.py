from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service.timestamps import WallClock, find_zone, from_epoch, split_stamp

OSLO = ZoneInfo("Europe/Oslo")


@pytest.mark.parametrize(
    ("text", "order", "expected"),
    [
        ("2026-03-14T15:09:26.535897932Z", "", "2026-03-14T15:09:26.535897+00:00"),
        ("2026/3/14 3:09 pm", "", "2026-03-14T15:09:00"),
        ("14.03.2026 15:09:26,5", "", "2026-03-14T15:09:26.500000"),
        ("04.03.2026", "", "2026-03-04T00:00:00"),
        ("04/03/2026 12:00 AM", "dmy", "2026-03-04T00:00:00"),
        ("04/03/2026 12:00 PM", "mdy", "2026-04-03T12:00:00"),
        ("14-Mar-26 15:09", "", "2026-03-14T15:09:00"),
        ("March 14th, 2026 at 3 PM", "", "2026-03-14T15:00:00"),
        ("Sat, 14 Mar 2026 15:09:26 -0430", "", "2026-03-14T15:09:26-04:30"),
        ("Sat Mar 14 15:09:26 UTC 2026", "", "2026-03-14T15:09:26+00:00"),
        ("20260314T150926Z", "", "2026-03-14T15:09:26+00:00"),
        ("2026-03-14 24:00", "", "2026-03-15T00:00:00"),
        ("1970-01", "", "1970-01-01T00:00:00"),
        ("2026年3月14日 15:09", "", "2026-03-14T15:09:00"),
        ("2025-10-26 02:30 CET", "", "2025-10-26T01:30:00+00:00"),
        ("2025-10-26 02:30 CEST", "", "2025-10-26T00:30:00+00:00"),
    ],
)
def test_spellings(text, order, expected):
    assert split_stamp(text).read(order, OSLO).isoformat() == expected


@pytest.mark.parametrize("text", ["20.5", "1e5", "1 2 3", "v1.2.3", "2026-03-14 25:00", "may", ""])
def test_other_text_is_no_stamp(text):
    assert split_stamp(text) is None


def test_an_abbreviation_needs_its_zone():
    with pytest.raises(ValueError, match="'CST' needs a timezone"):
        split_stamp("2026-01-01 12:00 CST").read("", OSLO)


@pytest.mark.parametrize("name", ["Mars/Olympus", "../etc", "+25:00", "", "Europe"])
def test_unknown_zones(name):
    with pytest.raises(ValueError, match="unknown timezone"):
        find_zone(name)


def test_nanoseconds_do_not_pass_through_a_float():
    assert from_epoch(1767225600_000001_400, "ns") == datetime(2026, 1, 1, 0, 0, 0, 1, UTC)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.sampled_from(
        [
            ("Europe/Oslo", datetime(2025, 10, 26, 1, tzinfo=UTC)),
            ("America/New_York", datetime(2025, 11, 2, 6, tzinfo=UTC)),
            ("Europe/Dublin", datetime(2025, 10, 26, 1, tzinfo=UTC)),
        ]
    ),
    st.integers(1, 60),
    st.integers(0, 59),
)
def test_the_repeated_hour_is_settled_by_order(change, cadence, phase):
    zone, moment = ZoneInfo(change[0]), change[1]
    truth = [moment + timedelta(minutes=m) for m in range(-240 + phase, 180, cadence)]
    clock = WallClock(zone)
    local = [instant.astimezone(zone).replace(tzinfo=None, fold=0) for instant in truth]
    assert [clock.instant(time) for time in local] == truth


def test_a_live_feed_does_not_take_a_resent_stamp_for_the_second_pass():
    clock, now = WallClock(OSLO), datetime(2025, 10, 26, 0, 21, tzinfo=UTC)
    clock.instant(datetime(2025, 10, 26, 2, 20), now)
    assert clock.instant(datetime(2025, 10, 26, 2, 19), now) == now - timedelta(minutes=2)
    restarted, later = WallClock(OSLO), now + timedelta(hours=1)
    assert restarted.instant(datetime(2025, 10, 26, 2, 21), later) == later


def test_a_time_that_spring_skipped_is_refused():
    with pytest.raises(ValueError, match="skipped in Europe/Oslo"):
        WallClock(OSLO).instant(datetime(2026, 3, 29, 2, 30))
