"""A stamp that lies ahead costs that reading only, and an honest sender loses nothing."""

import numpy as np
import pytest

from smc_core import Filter, ObservationError
from smc_core.readings.datetimes import spell
from tests.support.server import LEARNED_LEVEL, LEVEL

NOW, HOUR = 1_700_000_000, 3600
CONFIG = {"source": LEVEL, "seed": 1, "lag": 2}


def dated(second):
    return spell((NOW + second) * 10**9)


def live(leads, start=0):
    """(t, now) of a reading a minute, each stamped so many seconds ahead."""
    return [(dated(60 * i + lead), NOW + 60 * i) for i, lead in enumerate(leads, start)]


def numbers(times):
    return [(t, None) for t in times]


def retractions(arrivals):
    """By the seq that retracts, the seqs retracted. The end must be as if those had never come."""
    f, twin = Filter(**CONFIG, late="merge"), Filter(**CONFIG, late="merge")
    found, kept, log = {}, {}, []
    for seq, (t, now) in enumerate(arrivals, 1):
        kept[seq] = {"t": t, "y": float(np.sin(seq))}
        batch = f.update_many([kept[seq]], now=now)
        f, log, answer = Filter.restore(f.snapshot()), log + batch.readings, batch.estimates[0]
        warned = [w["seq"] for w in answer.to_dict()["warnings"] if w["code"] == "time_outlier"]
        assert warned == list(answer.retracted)
        for wrong in warned:
            del kept[wrong]
            found.setdefault(seq, []).append(wrong)
    assert twin.update_many(log).estimates[-1].to_dict() == answer.to_dict()
    ordered = Filter(**CONFIG).update_many(sorted(kept.values(), key=lambda each: each["t"]))
    for name in ("t", "state", "smoothed", "loglik"):
        assert getattr(answer, name) == getattr(ordered.estimates[-1], name)
    return found


SECONDS = [NOW + 60 * i for i in range(12)]


@pytest.mark.parametrize(
    ("arrivals", "expected"),
    [
        (live([0] * 10 + [3 * HOUR] + [0] * 179), {14: [11]}),
        (live([3 * HOUR, 0, 0, 0]), {4: [1]}),
        (live([0, 0, HOUR, HOUR, 0, 0, 0, 0]), {7: [3, 4]}),
        (live([0, HOUR, 0, 2 * HOUR, 0, 0, 0, 0]), {6: [2], 7: [4]}),
        (live([HOUR] * 9 + [9 * HOUR] + [HOUR] * 4), {13: [10]}),
        (live([600] * 5 + [0] * 120 + [600, 0, 0, 0]), {129: [126]}),
        *(
            (numbers([*SECONDS[:at], SECONDS[at] * 1000, *SECONDS[at + 1 :]]), {at + 4: [at + 1]})
            for at in (0, 1, 2, 8)
        ),
        (numbers([0, 1, 2, 2003, 3, 4, 5]), {7: [4]}),
        (numbers([0, 1, 2, 1e9, 1e9 + 1, 3, 4, 5]), {8: [4, 5]}),
    ],
)
def test_a_wrong_stamp_is_retracted_by_the_third_reading_that_contradicts_it(arrivals, expected):
    assert retractions(arrivals) == expected


def newest_first(lead, buffered):
    """Ten live readings, an outage, and then the newest fix before the buffered ones."""
    seconds = [60 * i for i in (10 + buffered, *range(10, 10 + buffered))]
    return live([lead] * 10) + [(dated(second + lead), NOW + seconds[0]) for second in seconds]


@pytest.mark.parametrize(
    "arrivals",
    [
        live([3 * HOUR] * 30),
        live([0] * 5 + [HOUR] * 8 + [0] * 8),
        live([0, 0, 90, 0, 0, 0, 0]),
        newest_first(0, 50),
        newest_first(59, 50),
        newest_first(600, 50),
        newest_first(3 * HOUR, 50),
        [(dated(HOUR + 60 * i), NOW) for i in np.random.default_rng(1).permutation(60).tolist()],
        numbers([0, 1, 2, 2002, 3, 4, 5]),
        numbers([0, 500, 1, 2, 3, 4]),
        numbers([0, 1, 2, 1e6, 1e6 + 3, 1e6 + 1, 1e6 + 2, 1e6 + 0.5]),
        numbers([5, 6, 7, 1e6, 1, 2, 3]),
    ],
)
def test_an_honest_sender_loses_nothing(arrivals):
    assert retractions(arrivals) == {}


def test_readings_with_no_time_contradict_a_stamp_on_the_arrival_clock():
    f = Filter(**CONFIG, late="merge", clock="arrival")
    f.update(1, now=NOW)
    f.update({"t": dated(HOUR), "y": 1}, now=NOW + 1)
    answers = [f.update(1, now=NOW + second) for second in (2, 3, 4)]
    assert [each.merged for each in answers] == [{"t": dated(2)}, {"t": dated(3)}, None]
    assert (answers[-1].retracted, f.t) == ((2,), dated(4))


def test_a_sender_cannot_give_its_own_lead():
    with pytest.raises(ObservationError, match="unknown field '@ahead'"):
        Filter(**CONFIG, late="merge").update({"t": dated(0), "y": 1, "@ahead": 99}, now=NOW)


@pytest.mark.parametrize("params", [{"q": 1.0, "r": 1.0}, {"q": [1.0, 2.0], "r": [1.0, 2.0]}])
def test_a_wrong_stamp_is_retracted_across_an_adoption(params):
    f, log = Filter(source=LEARNED_LEVEL, particles=50, late="merge"), []
    for t, now in live([0] * 8 + [HOUR]):
        log += f.update_many([{"t": t, "y": 1}], now=now).readings
    f.adopt(params, log)
    answers = [f.update({"t": t, "y": 1}, now=now) for t, now in live([0] * 3, 9)]
    assert answers[-1].retracted == (9,)
