"""Whether a channel is doing something that it has not done before: nearest-neighbour novelty.

A channel gives two signals: its value, and the model's error in predicting it. A signal's *state*
z is its last number and its exponential means over 4, 16 and 64 readings. So a state can be new by
a spike, by a level, by a change that is too quick, or by staying where it used only to pass.

Past states are kept as a few prototypes that cover them to within a radius r (online k-centre).
With R the range of the values and R_k that of coordinate k, the novelty of z is

    d = min over prototypes p of |(z - p) / u| - r,    where u_k = sqrt(R_k R),

which is roughly a lower bound on its distance from every past state. It is novel if d exceeds a
margin. Noise also sets records, so the margin is wider while the channel looks like stationary
noise, and wider still after a lone step, if such steps have been heavy-tailed.

Everything is counted in readings. Unless a constant says otherwise, it was set on the series of
benchmarks/sensors/unusual.py, as docs/alarms.md describes.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smc_core.kernels.cache import entry, entry_with_gil, kernel

#: The lengths of the means that make a state.
_LENGTHS = (1, 4, 16, 64)
_DIMENSIONS = len(_LENGTHS)
#: The most prototypes of the value and of the error, and the least radius.
_CAPACITIES, _LEAST_RADIUS = (64, 32), 0.04
#: The ranges are measured this often, and a prototype counts once it is this old. Otherwise a
#: change would become ordinary as it went along.
_BLOCK = 32
#: Nothing is novel in so many first readings.
WARM_UP = 128
#: An incident is over after so many readings in a row that are not novel.
CALM = 50
#: The margins of the value and of the error: in general, and under stationary noise.
_MARGINS = (0.08, 0.24), (0.24, 0.4)
#: After n readings a margin is multiplied by 1 + this / n.
_YOUTH = 200
#: During an incident it is multiplied by this, so that a long one is not taken for several.
_HYSTERESIS = 0.5
#: On a trend every state is new, by a share of the range that falls as 1 / n. So the margin is at
#: least this many times the novelty at the end of the warm-up, carried on in that way.
_DRIFT_FACTOR = 1.5
#: If forgetting cuts the range by this factor, the past was on another scale, and all of it goes.
_SHRINKING = 8.0
#: Under noise the margin is at least `_STEP_FACTOR` times the lesser of the recent step, and the
#: excess of the largest step over `_USUAL_STEPS` mean ones. Normal noise has hardly any excess.
_STEP_FACTOR, _USUAL_STEPS, _STEP_MEMORY = 1.5, 4.0, 16
#: The heavier the tails, the further a record outdoes the last. So that margin is multiplied by the
#: largest step over this many mean ones, if that is over 1, but by no more than the second number.
_HEAVY_STEPS, _HEAVIEST = 8.0, 9.0
#: Each of C channels is another chance of a false alarm. So the margin under noise grows as the
#: largest of C normal draws does, by 1 + a log C, and that from steps as Student's t(3), by C^b.
_PER_LOG_CHANNELS, _POWER_OF_CHANNELS = 0.15, 1 / 3
#: The margin is at least this many of the smallest steps, so one more count or digit is no news.
_RESOLUTIONS = 1.5
#: The test of stationarity takes so many lags. Adjacent steps share a reading, so it starts further
#: back. It fails at this many standard deviations, which noise seldom reaches.
_FIRST_LAG, _LAGS, _CRITICAL = 3, 32, 5.0
#: The mean step, and the mean of its bounded size, follow about this many readings.
_SLOW = 2000
#: An epoch ends whenever the count of readings doubles, and this many are remembered: at least the
#: latest three quarters of the stream. A rare event is not forgotten for good, nor garbage kept.
_EPOCHS = 3
#: No coordinate's unit is over this many of the signal's own ranges. On a trend the values' range
#: grows without end, and would hide the errors.
_WIDEST_UNIT = 1.5
#: For so many readings after an incident, going back to the level before it is not another one.
_RETURN_WITHIN = 1000
#: Numbers are held within these sizes, so that no sum or square is NaN.
_HUGE, _TINY = 1e100, 1e-100

#: In `low` and `high`, the column after the state's: the size of a step that is not 0.
_STEP = _DIMENSIONS
#: In `prototypes`, the rows after the state's: the readings at which it was made and last met.
_BORN, _MET = _DIMENSIONS, _DIMENSIONS + 1


def _signal(capacity: int) -> np.dtype[np.void]:
    numbers = ("size", "radius", "range", "floor", "ceiling", "mean_step", "recent_step")
    return np.dtype(
        [
            *((name, float) for name in (*numbers, "largest_step", "smallest_step", "drift")),
            ("state", float, _DIMENSIONS),
            ("scales", float, _DIMENSIONS),  # 1 / u
            ("low", float, (_EPOCHS, _DIMENSIONS + 1)),
            ("high", float, (_EPOCHS, _DIMENSIONS + 1)),
            ("prototypes", float, (_DIMENSIONS + 2, capacity + 1)),
        ]
    )


_STATIONARITY = np.dtype(
    [
        *((name, float) for name in ("mean_step", "mean_size", "squares", "score")),
        ("sizes", float, _FIRST_LAG + _LAGS - 1),  # the latest first
        ("products", float, _LAGS),
    ]
)
#: A snapshot holds these as doubles, so a change to them needs a higher `snapshot.FORMAT`.
_CHANNEL = np.dtype(
    [
        *((name, float) for name in ("count", "first", "calm", "home", "left_at", "is_returning")),
        ("value", _signal(_CAPACITIES[0])),
        ("error", _signal(_CAPACITIES[1])),
        ("stationarity", _STATIONARITY),
    ]
)


def memories(count: int) -> NDArray[np.float64]:
    """The memories of `count` channels that have had no reading."""
    return np.zeros((count, _CHANNEL.itemsize // 8))


def any_in_incident(memories: NDArray[np.float64]) -> bool:
    """Whether `in_incident` was true of any of these channels at its last reading."""
    channels = memories.view(_CHANNEL)
    is_calm = (channels["calm"] >= CALM) | (channels["count"] == 0)
    return bool((~is_calm & (channels["is_returning"] == 0)).any())


@entry_with_gil
def in_incident(
    memory: NDArray[np.float64], value: float, predicted: float, period: float, channels: int
) -> bool:
    """Take a reading. Returns whether it, or one of the last `CALM`, was novel.

    `predicted` may be NaN. `period` is that of an angle, or else 0. `channels` is how many the
    alarm follows.
    """
    channel = memory.view(_CHANNEL)[0]
    values, errors = channel.value, channel.error
    value = min(max(value, -_HUGE), _HUGE)
    if channel.count == 0:
        channel.first, channel.calm, channel.left_at = value, CALM, -_RETURN_WITHIN
        _start(values)
        _start(errors)
    channel.count += 1
    count, level = channel.count, values.state[-1]
    error = value - predicted if abs(predicted) <= _HUGE else 0.0
    if period:
        value, error = _wrapped(value - channel.first, period), _wrapped(error, period)
    _test_stationarity(channel.stationarity, abs(value - values.state[0]) * (count > 1), count)

    noisy = channels * (channel.stationarity.score < _CRITICAL)
    factor = 1 + _YOUTH / count
    if channel.calm < CALM:
        factor *= _HYSTERESIS
    step = _RESOLUTIONS * values.smallest_step
    is_novel = _is_novel(values, value, count, _MARGINS[0], noisy, factor, step)
    is_novel |= _is_novel(errors, error, count, _MARGINS[1], noisy, factor, step)

    if is_novel and channel.calm >= CALM:
        away = abs(level - channel.home)
        channel.is_returning = (
            count - channel.left_at < _RETURN_WITHIN
            and away > values.range / 4
            and abs(value - channel.home) < away / 2
        )
        channel.home, channel.left_at = level, -_RETURN_WITHIN if channel.is_returning else count
    if is_novel and abs(value - (values.floor + values.ceiling) / 2) > 0.75 * values.range:
        channel.is_returning = False  # It is well outside the range.
    channel.calm = 0 if is_novel else channel.calm + 1

    if count % _BLOCK == 0:
        before = values.range
        _measure(values, 0.0, count)
        _measure(errors, values.range, count)
        if values.range < before / _SHRINKING:
            memory[:] = 0
            return False
    return bool(channel.calm < CALM and not channel.is_returning)


@entry
def in_incidents(
    memory: NDArray[np.float64],
    values: NDArray[np.float64],
    predicted: NDArray[np.float64],
    period: float,
    channels: int,
) -> NDArray[np.bool_]:
    """`in_incident` at each of n readings, all of shape (n,). At a NaN it stays as it was."""
    channel, found = memory.view(_CHANNEL)[0], np.zeros(len(values), np.bool_)
    for at, value in enumerate(values):
        if value == value:
            in_incident(memory, value, predicted[at], period, channels)
        found[at] = channel.count > 0 and channel.calm < CALM and not channel.is_returning
    return found


@kernel
def _start(signal: Any) -> None:
    signal.radius, signal.floor, signal.ceiling = _LEAST_RADIUS, -_HUGE, _HUGE
    for epoch in range(_EPOCHS):
        for k in range(_DIMENSIONS + 1):
            signal.low[epoch, k], signal.high[epoch, k] = math.inf, -math.inf


@kernel
def _wrapped(angle: float, period: float) -> float:
    return (angle + period / 2) % period - period / 2


@kernel
def _test_stationarity(test: Any, step: float, count: float) -> None:
    """Update `score`, which is about standard normal if the steps' sizes come in no pattern.

    Let r_k be the autocorrelations of step / (step + mean step), which is bounded, so that the test
    holds under heavy tails. The score is the greater of the portmanteau statistic n sum_k r_k^2,
    which shows a rhythm, and of sum_k r_k, which shows rough and calm spells; each standardised.
    """
    weight = max(1 / count, 1 / _SLOW)
    is_known = test.mean_step > 0 and count > _BLOCK / 2
    test.mean_step += weight * (
        (min(step, 10 * test.mean_step) if is_known else step) - test.mean_step
    )
    size = step / (step + test.mean_step) if step > 0 else 0.0
    test.mean_size += weight * (size - test.mean_size)
    size -= test.mean_size
    sizes, products, terms = test.sizes, test.products, count - len(test.sizes)
    if terms > 0:
        total = squares = 0.0
        for lag in range(_LAGS):
            products[lag] += size * sizes[_FIRST_LAG - 1 + lag]
            total += products[lag]
            squares += products[lag] ** 2
        test.squares += size**2
        scale = math.sqrt(terms / _LAGS) / (test.squares + _TINY)
        test.score = max((squares * scale**2 - 1) * math.sqrt(_LAGS / 2), total * scale)
    for lag in range(len(sizes) - 1, 0, -1):
        sizes[lag] = sizes[lag - 1]
    sizes[0] = size


@kernel
def _is_novel(
    signal: Any,
    number: float,
    count: float,
    margins: tuple[float, float],
    noisy: int,
    factor: float,
    least: float,
) -> bool:
    """Whether the novelty exceeds `factor` times the margin, and `least` in the signal's unit.

    `noisy` is the alarm's number of channels if this one looks like stationary noise, and else 0.
    """
    novelty, margin = _novelty(signal, number, count), margins[0]
    if count <= WARM_UP:
        if count > WARM_UP - _BLOCK:
            signal.drift = max(signal.drift, min(novelty, 1.0) * count)
        return False
    if noisy:
        step = min(signal.recent_step, signal.largest_step - _USUAL_STEPS * signal.mean_step)
        light, heavy = margins[1], _STEP_FACTOR * step * signal.scales[0]
        tails = signal.largest_step / (_HEAVY_STEPS * signal.mean_step + _TINY)
        heavy *= min(max(tails, 1.0), _HEAVIEST)
        if noisy > 1:
            light *= 1 + _PER_LOG_CHANNELS * math.log(noisy)
            heavy *= noisy**_POWER_OF_CHANNELS
        margin = max(light, heavy)
    margin = max(factor * margin, _DRIFT_FACTOR * signal.drift / count, least * signal.scales[0])
    return bool(novelty > margin)


@kernel
def _novelty(signal: Any, number: float, count: float) -> float:
    """Move the state by a reading's `number`, learn it, and return its novelty d.

    A number is learned as if it were at most one range beyond the others, so garbage does little.
    """
    state, prototypes = signal.state, signal.prototypes
    kept = min(max(number, signal.floor), signal.ceiling)
    step = abs(kept - state[0]) * (count > 1)
    signal.mean_step += max(1 / count, 1 / _SLOW) * (step - signal.mean_step)
    signal.recent_step = max(step, signal.recent_step * (1 - 1 / _STEP_MEMORY))
    state[0] = kept
    for k in range(1, _DIMENSIONS):
        state[k] += max(1 / count, 1 / _LENGTHS[k]) * (kept - state[k])
    if count > _BLOCK / 2:  # The first means are of too few readings to show their range.
        for k in range(_DIMENSIONS):
            signal.low[0, k] = min(signal.low[0, k], state[k])
            signal.high[0, k] = max(signal.high[0, k], state[k])
        if step > 0:
            signal.low[0, _STEP] = min(signal.low[0, _STEP], step)
            signal.high[0, _STEP] = max(signal.high[0, _STEP], step)
    if count <= _BLOCK:
        return 0.0

    size, scales, radius = int(signal.size), signal.scales, signal.radius
    nearest, least, least_of_old = 0, math.inf, math.inf
    for j in range(size):
        squares = 0.0
        for k in range(_DIMENSIONS):
            squares += ((state[k] - prototypes[k, j]) * scales[k]) ** 2
        if squares < least:
            nearest, least = j, squares
        if squares < least_of_old and prototypes[_BORN, j] <= count - _BLOCK:
            least_of_old = squares
    if least <= radius**2:
        prototypes[_MET, nearest] = count
    else:
        for k in range(_DIMENSIONS):
            prototypes[k, size] = state[k]
        prototypes[_BORN, size] = prototypes[_MET, size] = count
        signal.size += 1
        if signal.size == prototypes.shape[1]:
            _merge_nearest(signal)
    return float(math.sqrt(least_of_old) + abs(number - kept) * scales[0] - radius)


@kernel
def _merge_nearest(signal: Any) -> None:
    """Drop the younger of the two nearest prototypes. Their distance becomes the radius."""
    prototypes, scales = signal.prototypes, signal.scales
    least, younger, older = math.inf, 1, 0
    for i in range(int(signal.size)):
        for j in range(i):
            squares = 0.0
            for k in range(_DIMENSIONS):
                squares += ((prototypes[k, i] - prototypes[k, j]) * scales[k]) ** 2
            if squares < least:
                least, younger, older = squares, i, j
    if prototypes[_BORN, younger] < prototypes[_BORN, older]:
        younger, older = older, younger
    signal.radius = min(max(math.sqrt(least), _LEAST_RADIUS), 1.0)
    prototypes[_MET, older] = max(prototypes[_MET, older], prototypes[_MET, younger])
    _drop(signal, younger)


@kernel
def _drop(signal: Any, index: int) -> None:
    signal.size -= 1
    for row in range(_DIMENSIONS + 2):
        signal.prototypes[row, index] = signal.prototypes[row, int(signal.size)]


@kernel
def _measure(signal: Any, values_range: float, count: float) -> None:
    """At the end of a block: forget the oldest epoch if one ends, and take the ranges anew."""
    low, high = signal.low, signal.high
    if count >= WARM_UP and int(count) & (int(count) - 1) == 0:
        for k in range(_DIMENSIONS + 1):
            for epoch in range(_EPOCHS - 1, 0, -1):
                low[epoch, k], high[epoch, k] = low[epoch - 1, k], high[epoch - 1, k]
            low[0, k], high[0, k] = math.inf, -math.inf
        for j in range(int(signal.size) - 1, -1, -1):
            if signal.prototypes[_MET, j] <= count / 2 ** (_EPOCHS - 1):
                _drop(signal, j)
    before = signal.scales[0]
    for k in range(_DIMENSIONS + 1):
        least, most = math.inf, -math.inf
        for epoch in range(_EPOCHS):
            least, most = min(least, low[epoch, k]), max(most, high[epoch, k])
        if k == _STEP:
            signal.smallest_step, signal.largest_step = least if most > 0 else 0.0, max(most, 0.0)
            break
        if k == 0:
            signal.range = most - least
            reach = signal.range if signal.range > 0 and count >= WARM_UP else _HUGE
            signal.floor, signal.ceiling = max(least - reach, -_HUGE), min(most + reach, _HUGE)
        unit = math.sqrt((most - least) * max(signal.range, values_range))
        signal.scales[k] = 1 / (min(unit, _WIDEST_UNIT * signal.range) + _TINY)
    if signal.scales[0] < before:
        signal.radius = max(signal.radius * signal.scales[0] / before, _LEAST_RADIUS)
