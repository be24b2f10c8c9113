"""Where an observation falls in time, and the transitions that lead to it."""

import math
from collections.abc import Sequence
from datetime import date
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from smc_core.config import Config
from smc_core.errors import ConfigError, ObservationError
from smc_core.graph.program import Array
from smc_core.language.wording import shown
from smc_core.readings import datetimes
from smc_core.readings.fields import as_float
from smc_core.readings.row import (
    CHANNELS,
    DT,
    FIRST,
    GAP_TOO_LONG,
    SAME_INSTANT,
    TRANSITIONS,
    T,
    channel_fields,
)

NUMBER, DATE_TIME = "number", "date-time"
#: From here on, t + 1 == t in floating point.
TOO_LARGE = 2**53


class Position(NamedTuple):
    """A stream's last time. `Position(*json.loads(json.dumps(position)))` is the same."""

    #: "number", "date-time", or None before the first reading.
    kind: str | None
    #: The number, or whole nanoseconds since 1970.
    time: Any
    #: `t` as estimates show it.
    echo: float | str | None

    def is_at(self, other: "Position") -> bool:
        """Whether both are the same instant, however it was spelled."""
        return (self.kind, self.time) == (other.kind, other.time)


START = Position(None, 0, None)

#: (transitions, t, dt), with times in the model's unit.
Crossing = tuple[float, float, float]


class Timeline:
    """A config's rules for time. It holds no state."""

    def __init__(self, config: Config) -> None:
        self.counts = config.clock == "count"
        self.step = config.step
        #: What the counting clock adds. A whole number stays an int, so that t is echoed as one.
        self.tick = _tidy(config.step or 1.0)
        #: The nanoseconds in one unit of a model's time.
        self.unit = datetimes.NANOSECONDS[config.time_unit]
        self._max_transitions = config.max_transitions
        #: The config's `start_time`, or `START` if it has none.
        self.start = START
        if config.start_time is not None:
            self.start = self._start(config.start_time)

    def _start(self, time: float | str) -> Position:
        try:
            start = self.stamped(time if isinstance(time, str) else _tidy(time), None)
        except ObservationError as error:
            raise ConfigError(f"start_time is a t, and {error}", pointer="/start_time") from None
        if start.kind == NUMBER and not self.counts:
            raise ConfigError(
                "on the 'arrival' clock, start_time must be a date-time", pointer="/start_time"
            )
        return start

    def stamped(self, t: object, now: float | None) -> Position:
        """The position of an observation that carries `t`."""
        if not isinstance(t, str | date | np.datetime64):
            number = as_float(t)
            if number is None:
                raise _not_a_time(t)
            return _numbered(int(t) if isinstance(t, Integral) else number)
        text = t.isoformat() if isinstance(t, date) else str(t)
        time = datetimes.parse(text)
        if time is None:
            raise _not_a_time(t)
        if now is not None and time > (now + 86_400) * 1e9:
            raise ObservationError(
                f"t = {text} is over a day ahead of the server's clock, "
                f"{_dated(_instant(now)).echo}, and would make every later reading late",
                pointer="/t",
            )
        return Position(DATE_TIME, time, text) if isinstance(t, str) else _dated(time)

    def unstamped(self, last: Position, arrival: int | None, now: float | None) -> Position:
        """The position of an observation with no `t`.

        On the counting clock it is `last` plus a tick, starting at 1 or a tick after `start_time`.
        Otherwise it is `arrival`, or else `now`, but never earlier than `last`.
        """
        if self.counts and not last.kind:
            last = self.start
        if self.counts:
            return self.after(last, self.tick) if last.kind else _numbered(1)
        if last.kind == NUMBER:
            raise ObservationError(
                "t is missing: this stream's times are numbers, so the time of arrival cannot "
                "stand in",
                pointer="/t",
            )
        if arrival is None:
            if now is None:
                raise ObservationError(
                    "t is missing: on the 'arrival' clock, give t or pass now=time.time()",
                    pointer="/t",
                )
            arrival = _instant(now)
        return last if last.kind and arrival <= last.time else _dated(arrival)

    def after(self, last: Position, span: float) -> Position:
        """The position `span` units of time after `last`."""
        if last.kind == DATE_TIME:
            position = _dated(last.time + round(span * self.unit))
        else:
            position = _numbered(last.time + _tidy(span))
        if position.time == last.time:
            raise ObservationError(
                f"adding {span} to t = {last.echo} does not change it, at the precision of t",
                pointer="/t",
            )
        return position

    def arrivals(self, count: int, last: Position, now: float | None) -> Sequence[int | None]:
        """The times of arrival of a batch's `count` readings, in nanoseconds since 1970.

        They are evenly spaced after `last` and end at `now`; in a first batch, one time unit apart.
        Each is None where the time of arrival is not used.
        """
        if self.counts or now is None or last.kind == NUMBER:
            return [None] * count
        end = _instant(now)
        span = max(0, end - last.time) if last.kind else count * self.unit
        # Whole microseconds, which any client's date-time type can hold.
        return [end - span * later // count // 1000 * 1000 for later in range(count - 1, -1, -1)]

    def cross(self, last: Position, new: Position) -> Crossing:
        """The (transitions, t, dt) that take the state from `last` to `new`.

        For a gap g, transitions = max(1, round(g / step)), or 1 with no `step`, and dt = g /
        transitions. In place of the count stand `FIRST`, `SAME_INSTANT` if g = 0, and
        `GAP_TOO_LONG`, with dt = g, past `max_transitions`. A time that is earlier than `last`, or
        of the other kind, raises `ObservationError`.
        """
        unit = self.unit if new.kind == DATE_TIME else 1
        t = new.time / unit
        if last.kind is None:
            return FIRST, t, self._since_start(new) / unit
        if new.kind != last.kind:
            raise ObservationError(
                f"t = {new.echo} is a {new.kind}, but this stream's times are {last.kind}s "
                f"(the last was {last.echo})",
                pointer="/t",
            )
        if new.time < last.time:
            raise ObservationError(
                f"t = {new.echo} is earlier than the last reading's, {last.echo}; if that clock "
                "was wrong, reset?keep=params starts time again and keeps what was learned",
                code="late",
                pointer="/t",
                last_t=last.echo,
            )
        return self._crossing(t, (new.time - last.time) / unit)

    def cross_all(self, last: Position, times: NDArray[Any], out: Array) -> Position | None:
        """`cross` into each row of `out`, for the `times` that follow `last`, and the position of
        the last of them. None if one would be refused, or is too far from the others for int64.

        `times` are numbers below 2^53, or NumPy's date-times in nanoseconds.
        """
        is_dated = times.dtype.kind == "M"
        if last.kind != (DATE_TIME if is_dated else NUMBER):
            return None
        times = times.view(np.int64) if is_dated else times
        first, final = times[0].item(), times[-1].item()
        if first < last.time or final - last.time >= 2**63 or (times[1:] < times[:-1]).any():
            return None
        gaps = np.append(first - last.time, np.diff(times))
        if is_dated:
            times, gaps = _divided(times, self.unit), _divided(gaps, self.unit)
        counts = np.ones(len(gaps))
        if self.step is not None:
            with np.errstate(over="ignore"):
                counts = np.maximum(np.rint(gaps / self.step), 1)
        is_too_long = counts > self._max_transitions
        out[:, TRANSITIONS] = np.where(
            is_too_long, GAP_TOO_LONG, np.where(gaps, counts, SAME_INSTANT)
        )
        out[:, T], out[:, DT] = times, gaps / np.where(is_too_long, 1, counts)
        return _dated(final) if is_dated else _numbered(final)

    def _since_start(self, first: Position) -> float:
        start = self.start
        if start.kind and (first.kind != start.kind or first.time < start.time):
            fault = "earlier than" if first.kind == start.kind else f"a {first.kind}, unlike"
            raise ObservationError(
                f"t = {first.echo} is {fault} the config's start_time, {start.echo}", pointer="/t"
            )
        gap: float = first.time - start.time if start.kind else 0
        return gap

    def with_start(self, rows: Array, channels: int) -> Array:
        """`rows`; and if the first `follows_start`, a row with no reading for the start itself.

        The start has the first reading's inputs. `channels` counts hidden ones too.
        """
        if not (len(rows) and follows_start(rows[0])):
            return rows
        longer, (t, gap) = np.concatenate([rows[:1], rows]), rows[0, [T, DT]].tolist()
        unit = self.unit if self.start.kind == DATE_TIME else 1
        longer[0, :CHANNELS] = FIRST, self.start.time / unit, 0
        longer[0, channel_fields(channels)] = np.nan
        longer[1, :CHANNELS] = self._crossing(t, gap)
        return longer

    def _crossing(self, t: float, gap: float) -> Crossing:
        if gap == 0:
            return SAME_INSTANT, t, 0.0
        if self.step is None:
            return 1.0, t, gap
        transitions = max(1, round(min(gap / self.step, self._max_transitions + 1)))
        if transitions > self._max_transitions:
            return GAP_TOO_LONG, t, gap
        return float(transitions), t, gap / transitions


def follows_start(row: Sequence[float] | Array) -> bool:
    """Whether this is a first reading that is later than the config's `start_time`."""
    return bool(row[TRANSITIONS] == FIRST and row[DT] > 0)


def _divided(nanoseconds: NDArray[np.int64], unit: int) -> Array:
    """As Python divides integers, with one rounding. NumPy would first round those past 2^53."""
    common = math.gcd(unit, int(np.gcd.reduce(nanoseconds)))
    if np.abs(whole := nanoseconds // common).max() < TOO_LARGE:
        return np.asarray(whole / (unit // common))
    return np.array([each / unit for each in nanoseconds.tolist()])


def _tidy(span: float) -> float:
    return int(span) if span == int(span) else span


def _instant(now: float) -> int:
    return round(now * 1e6) * 1000


def _numbered(t: float) -> Position:
    if not -TOO_LARGE < t < TOO_LARGE:
        raise ObservationError(
            f"t must be finite and smaller than 2^53, where t + 1 equals t; found {shown(t)}. "
            "Send a date-time, or use a coarser unit",
            pointer="/t",
        )
    return Position(NUMBER, t, t)


def _dated(time: int) -> Position:
    try:
        return tuple.__new__(Position, (DATE_TIME, time, datetimes.spell(time)))
    except OverflowError:
        raise ObservationError("t falls outside the years 1 to 9999", pointer="/t") from None


def _not_a_time(t: object) -> ObservationError:
    return ObservationError(
        f"t must be a number or an RFC 3339 date-time such as 2026-03-01T12:00:00Z, "
        f"found {shown(t)}",
        pointer="/t",
    )
