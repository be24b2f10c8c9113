"""A later release must give a row the id that an interrupted send gave it."""

from datetime import UTC, datetime
from hashlib import sha256

from hypothesis import given, settings
from hypothesis import strategies as st

from service.files import Reading
from service.files.parts import ReadingPart
from service.files.resuming import RowIds, resume


def digest(text):
    return sha256(text.encode()).hexdigest()[:20]


def test_a_timed_row_is_known_by_its_time_its_values_by_name_and_its_repeats():
    ids, noon = RowIds(["y{0}%", "a"], 0), datetime(2026, 3, 14, 12, tzinfo=UTC)
    content = "[('a', None), ('y{0}%', 1.5)]"
    assert [ids.next(Reading(1, time, (1.5, None))) for time in (noon, noon, 7)] == [
        f"row-{digest(f'2026-03-14 12:00:00+00:00 {content} 1')}",
        f"row-{digest(f'2026-03-14 12:00:00+00:00 {content} 2')}",
        f"row-{digest(f'7.0 {content} 1')}",
    ]


def test_a_row_with_no_time_is_known_by_all_up_to_it():
    ids = RowIds(["v"], 4)
    ids.next(Reading(1, None, (1.0,)))
    assert ids.next(Reading(2, None, (2.0,))) == "row-4-2-" + digest("[('v', 1.0)][('v', 2.0)]")


TIMES = [
    st.datetimes(timezones=st.just(UTC)),
    st.integers(0, 9).map(lambda seconds: datetime(2026, 3, 14, 12, 0, seconds, tzinfo=UTC)),
    st.integers(-(2**63), 2**64),
    st.integers(0, 9),
    st.floats(-1e17, 1e17),
    st.none(),
]
VALUES = st.sampled_from([None, 1.0, -0.0]) | st.floats(allow_nan=False, allow_infinity=False)


@st.composite
def files(draw):
    names = draw(st.lists(st.sampled_from(["y", "%r", "é'{0}"]), unique=True))
    times = draw(st.lists(draw(st.sampled_from(TIMES)), min_size=1, max_size=12))
    times = times if None in times or draw(st.booleans()) else sorted(times)
    rows = [Reading(1, time, tuple(draw(VALUES) for _ in names)) for time in times]
    size = draw(st.integers(1, 6))
    parts = [ReadingPart.of(rows[at : at + size], len(names)) for at in range(0, len(rows), size)]
    return names, rows, parts


@settings(max_examples=200, derandomize=True, deadline=None)
@given(files(), st.data())
def test_rows_have_the_same_ids_in_parts_and_after_resuming(file, data):
    names, rows, parts = file
    expected = list(map(RowIds(names, 3).next, rows))
    ids = RowIds(names, 3)
    assert [each for part in parts for each in ids.of(part)] == expected
    sent = expected.index(data.draw(st.sampled_from(expected))) + 1
    count, ids = resume(parts, names, expected[sent - 1])
    assert (count, list(map(ids.next, rows[sent:]))) == (sent, expected[sent:])
    assert resume(parts, names, "row-of-another-file") is None


def test_a_row_that_comes_again_after_a_later_one_has_the_same_id():
    rows = [Reading(1, time, (5.0,)) for time in (10, 11, 10)]
    first, _, again = RowIds(["y"], 0).of(ReadingPart.of(rows, 1))
    assert first == again
