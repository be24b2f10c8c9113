"""A stream's health. Its signs are carried in each record, so that judging it reads no history."""

import math
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, Literal, NamedTuple, Self

from smc_core.readings import datetimes

#: How many of the latest readings count.
RECENT = 100
_RECENT_BITS = (1 << RECENT) - 1
#: A reading is a surprise if the model expects the like less often than this, or, with no tail
#: probability, if it is this many sds out.
_RARE, _FAR_SDS = 0.001, 3.5
#: So many missing readings in a row are an outage, and not a sensor that now and then drops one.
_MISSING_RUN = 20
#: A stream is silent after this many of its usual gaps, but never within the first of these
#: seconds; the second holds where it has no known rhythm, or need not send at all.
_SILENT_GAPS, _BRIEF_SECONDS, _DAY_SECONDS = 10, 900, 86_400
#: The usual gap is an exponential average over about this many.
_GAPS_AVERAGED = 20

Status = Literal[
    "alarm", "damaged", "silent", "missing", "warning", "poor_fit", "waiting", "healthy"
]


class Health(NamedTuple):
    status: Status
    message: str


class Vitals(NamedTuple):
    """`Vitals(*json.loads(json.dumps(tuple(vitals))))` is the same. Times are Unix seconds."""

    #: When the last reading arrived, and the stream's time then if that is a date-time.
    arrived: float | None = None
    time: float | None = None
    #: The usual seconds between readings; 0 while that is unknown.
    gap: float = 0.0
    #: How many readings in a row had no value, up to `RECENT`.
    missing: int = 0
    #: In hex, a bit for each of the recent readings, the latest lowest.
    warned: str = "0"
    surprised: str = "0"

    def after(
        self,
        estimates: Sequence[Mapping[str, Any]],
        count: int,
        arrived: float | None,
        time: float | None = None,
    ) -> Self:
        """After `count` more readings, of which at least the last `RECENT` gave `estimates`.

        `time` is the last one's date-time, from a caller that need not parse it.
        """
        was_arrived, was_time, gap, missing, warned, surprised = self
        warnings = surprises = 0
        for estimate in (recent := estimates[-RECENT:]):
            observed = estimate["observed"]
            missing = missing + (missing < RECENT) if observed else 0
            warnings += warnings + (1 if estimate["warnings"] else 0)
            surprises += surprises
            for channel in observed.values():
                if channel["value"] is not None:
                    missing = 0
                    if _is_surprising(channel, estimate):
                        surprises |= 1
        if warnings or warned != "0":
            warned = _followed(warned, len(recent), warnings)
        if surprises or surprised != "0":
            surprised = _followed(surprised, len(recent), surprises)
        if time is None:
            time = _seconds(estimates[-1]["t"])
        if time is None:  # a batch is then one arrival
            span, gaps = (arrived - was_arrived, 1) if arrived and was_arrived else (0, 0)
        elif was_time is None:
            span, gaps = time - (_seconds(estimates[0]["t"]) or 0), len(estimates) - 1
        else:
            span, gaps = time - was_time, count
        if span > 0:
            weight = gaps / _GAPS_AVERAGED if gap and gaps < _GAPS_AVERAGED else 1
            # To the millisecond. `round(x, 3)` goes through a decimal string.
            gap = round(1000 * (gap + weight * (span / gaps - gap))) / 1000
        return tuple.__new__(type(self), (arrived, time, gap, missing, warned, surprised))

    @property
    def updated(self) -> float | None:
        """Release 0.1.0 kept no time of arrival, so a date-time stands in for it."""
        return self.time if self.arrived is None else self.arrived

    def health(
        self,
        seq: int,
        config: Mapping[str, Any],
        is_events: bool,
        now: float,
        alarm_patience: float | None = None,
    ) -> Health:
        """The worst that can be said of a stream that has had `seq` readings, and no raised alarm.

        If it has a `silent` alarm, only that says that it is silent. Readings that are old all the
        same, by their own times or because the server was down, are then a warning.
        """
        if not seq:
            return Health("waiting", "No readings yet.")
        known = [each for each in (self.time, self.arrived) if each is not None]
        rhythmic = self.gap and self.time is not None and config.get("sends") != "changes"
        patience = max(_SILENT_GAPS * self.gap, _BRIEF_SECONDS if rhythmic else _DAY_SECONDS)
        if known and now - min(known) > max(patience, alarm_patience or 0):
            since = spelled(min(known), "seconds")
            if alarm_patience is None:
                return Health("silent", f"No reading since {since}.")
            return Health("warning", f"The latest reading is from {since}.")
        seen = min(seq, RECENT)
        last = "the only reading" if seen == 1 else f"the last {seen} readings"
        # To a change-point model, a reading with no value says that nothing has happened.
        if not is_events and self.missing >= min(_MISSING_RUN, seq):
            run = "The only reading had" if seen == 1 else f"The last {self.missing} readings had"
            return Health("missing", f"{run} no value.")
        if warnings := int(self.warned, 16).bit_count():
            return Health("warning", f"{_counted(warnings, 'warning')} in {last}.")
        # The count of events in an interval is not what a change-point model predicts.
        surprises = 0 if is_events else int(self.surprised, 16).bit_count()
        if surprises > max(2, 0.1 * seen):
            fit = f"{surprises} of {last} surprised the model. It may not suit this data."
            return Health("poor_fit", fit)
        return Health("healthy", f"{_counted(surprises, 'surprise')} in {last}.")


def signs_of(estimate: dict[str, Any]) -> dict[str, Any]:
    """Empty an estimate of its summaries, which may be large and which `Vitals` does not read."""
    estimate["state"] = estimate["params"] = estimate["smoothed"] = None
    return estimate


def spelled(seconds: float, precision: str = "milliseconds") -> str:
    """Unix seconds in RFC 3339, within the years that it can write."""
    since = timedelta(seconds=min(max(seconds, -62_135_596_800), 253_402_300_799))
    moment = datetime(1970, 1, 1, tzinfo=UTC) + since
    return moment.isoformat(timespec=precision).replace("+00:00", "Z")


def _followed(bits: str, count: int, new: int) -> str:
    """The bits of the recent readings, in hex, after `count` more whose bits are `new`."""
    return hex((int(bits, 16) << count | new) & _RECENT_BITS)[2:]


def _is_surprising(channel: Mapping[str, Any], estimate: Mapping[str, Any]) -> bool:
    if (tail := channel.get("tail_probability")) is not None:
        return bool(tail < _RARE)
    value, predicted, sd = channel["value"], channel["predicted"], channel["sd"]
    if predicted is None or sd is None or abs(value - predicted) <= _FAR_SDS * sd:
        return False
    # A count of 1 where 0.05 was expected is many sds out, and yet not rare.
    likely = (estimate["loglik_increment"] or -math.inf) > math.log(_RARE)
    return not (value % 1 == 0 and likely and not estimate["warnings"])


def _seconds(t: float | str) -> float | None:
    return (datetimes.parse(t) or 0) / 1e9 if isinstance(t, str) else None


def _counted(count: int, noun: str) -> str:
    return f"{count or 'No'} {noun}{'s' * (count != 1)}"
