"""A later release must give a row the id that an interrupted send gave it."""

from datetime import UTC, datetime
from hashlib import sha256

from service.files import Reading
from service.files.resuming import RowIds


def digest(text):
    return sha256(text.encode()).hexdigest()[:20]


def test_a_timed_row_is_known_by_its_time_its_values_by_name_and_its_repeats():
    ids, noon = RowIds(["y{0}", "a"], 0), datetime(2026, 3, 14, 12, tzinfo=UTC)
    content = "[('a', None), ('y{0}', 1.5)]"
    assert [ids.next(Reading(1, time, (1.5, None))) for time in (noon, noon, 7)] == [
        f"row-{digest(f'2026-03-14 12:00:00+00:00 {content} 1')}",
        f"row-{digest(f'2026-03-14 12:00:00+00:00 {content} 2')}",
        f"row-{digest(f'7.0 {content} 1')}",
    ]


def test_a_row_with_no_time_is_known_by_all_up_to_it():
    ids = RowIds(["v"], 4)
    ids.next(Reading(1, None, (1.0,)))
    assert ids.next(Reading(2, None, (2.0,))) == "row-4-2-" + digest("[('v', 1.0)][('v', 2.0)]")
