"""A rate of events over the whole past, given all the readings.

The stream's sampler runs again and forgets nothing. Resampling leaves few versions of the early
past, so MCMC moves over the whole of each path follow.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import Field

from smc_core.errors import WorkLimitError
from smc_core.estimators.change_points.paths import Paths
from smc_core.estimators.change_points.stream import MAX_PARTICLES, is_too_long, settings_for
from smc_core.estimators.change_points.tracker import Settings, Tracker
from smc_core.offline.kind import Count, Kind, Options
from smc_core.offline.problem import Problem
from smc_core.offline.result import Result
from smc_core.readings.row import CHANNELS, DT
from smc_core.readings.timeline import Timeline
from smc_core.samplers.weighted_sample import Array, described

#: The most knots in all the particles' paths, which are three numbers each.
MAX_KNOTS = 2_000_000
SWEEPS_A_KNOT = 30
BAND = [0.05, 0.95]


class RateOptions(Options):
    particles: Count = Field(default=2000, ge=2, le=MAX_PARTICLES)
    points: Count = Field(
        default=200, ge=2, le=10_000, description="At how many even times to give the rate."
    )


@dataclass(frozen=True)
class _Stretch:
    """Readings with no gap too long to cross. `times` count from the first of them."""

    times: Array
    paths: Paths
    loglik: float


def check(problem: Problem, options: RateOptions) -> None:
    if not problem.model.change_points:
        raise problem.refusal("it is for the model 'change_points'; for a state, use 'smooth'")
    if problem.config.step is not None:
        raise problem.refusal("change points run in continuous time; leave `step` out")


def _check_size(knots: float, particles: int) -> None:
    if knots * particles > MAX_KNOTS:
        raise WorkLimitError(
            f"{particles:,} paths of about {knots:,.0f} changes each are over the limit of "
            f"{MAX_KNOTS:,} in all; use fewer particles or readings, or a lower change_rate"
        )


def _sampled(problem: Problem, settings: Settings, first: int, rows: Array) -> _Stretch:
    rng, total = problem.generator, len(problem.rows)
    tracker, times, loglik = Tracker(settings, rng), [0.0], 0.0
    for done, row in enumerate(rows[1:].tolist(), 1):
        times.append(times[-1] + row[DT])
        record = tracker.advance(times[-1], row[CHANNELS] == 1, rng)
        loglik += record.loglik_increment
        if record.ess < 0.01 * settings.particles:
            problem.warnings.setdefault(
                "degenerate",
                f"few particles foresaw the reading at t = {problem.times[first + done]}, so "
                "loglik is likely to be low; use more particles, or "
                + (
                    "a higher jump_variance"
                    if settings.prior.jump_variance
                    else "a lower steadiness"
                ),
            )
        _check_size(tracker.paths.segments.max(), settings.particles)
        problem.progress((first + done / 2) / total)
    tracker.resample(rng)
    rounds = int(tracker.paths.segments.max())
    for done in range(rounds):
        tracker.move(SWEEPS_A_KNOT, rng, recent=0)
        problem.progress((first + len(rows) * (1 + done / rounds) / 2) / total)
    return _Stretch(np.array(times), tracker.paths, loglik)


def run(problem: Problem, options: RateOptions) -> Result:
    """The posterior of the rate at each reading and at `points` even times, and of the number of
    changes. Stretches between gaps too long to cross are independent.
    """
    rows, config, levels = problem.rows, problem.config, problem.config.quantiles or BAND
    settings = replace(
        settings_for(problem.model.change_points, config),
        particles=options.particles,
        max_events=np.inf,
        max_knots=np.inf,
    )
    problem.note_use("paths", "change_points", settings.resampling, settings.ess_threshold)
    firsts = [i for i, row in enumerate(rows) if not i or is_too_long(row, settings.prior)]
    if len(firsts) > 1:
        problem.warnings["rate_restarted"] = (
            f"the gap before t = {problem.times[firsts[1]]} is too long to cross, so the rate "
            "starts again from its prior after it, and after any other such"
        )
    elapsed = np.cumsum(rows[:, DT])
    _check_size(
        settings.prior.change_rate * np.delete(rows[:, DT], firsts).sum(), options.particles
    )
    grid = np.unique(np.linspace(0, elapsed[-1], options.points))
    timeline = Timeline(config)
    origin = timeline.stamped(problem.times[0], None)

    estimates: list[dict[str, Any]] = []
    curve: list[dict[str, Any]] = []
    loglik, changes = 0.0, np.zeros(options.particles, np.intp)
    for first, last in zip(firsts, [*firsts[1:], len(rows)], strict=True):
        stretch = _sampled(problem, settings, first, rows[first:last])
        paths, loglik = stretch.paths, loglik + stretch.loglik
        changes += paths.segments - 1
        for index, time in enumerate(stretch.times, first):
            state = {"rate": described(paths.rates_at(time), levels)}
            seq = problem.first_seq + index
            estimates.append({"seq": seq, "t": problem.times[index], "state": state})
            problem.progress(0)
        later = paths.segments_after(0)
        for since in grid[(grid >= elapsed[first]) & (grid <= elapsed[last - 1])].tolist():
            time = since - elapsed[first]
            before, later = later, paths.segments_after(time)
            curve.append(
                {
                    "t": timeline.after(origin, since).echo if since else origin.echo,
                    **described(paths.rates_at(time), levels),
                    "change_probability": float((later < before).mean()),
                }
            )
    counts = described(changes.astype(np.float64), levels)
    counts["probabilities"] = np.bincount(changes) / len(changes)
    return Result(loglik=loglik, estimates=estimates, details={"rate": curve, "changes": counts})


KIND = Kind(
    "A change-point stream's rate over the whole past, with its band.", RateOptions, check, run
)
