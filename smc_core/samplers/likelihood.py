"""The exact likelihood of a series under many values of the parameters, on the compiled engine.

It is exact when no state is sampled: in a static model, in one whose states are a function of the
parameters, and under the Kalman recursion or the forward filter.
"""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from smc_core.engine.estimator import Record
from smc_core.engine.particle_system import ParticleSystem
from smc_core.engine.programs import Programs
from smc_core.graph.nodes import ZERO
from smc_core.methods.feynman_kac import LOGLIK, PENDING, FeynmanKac, Graphs, Key
from smc_core.methods.interface import (
    LOG_TOTAL,
    LOG_WEIGHT,
    WEIGHT,
    Cloud,
    Move,
    MoverAround,
    Phase,
    Present,
)
from smc_core.readings.row import CHANNELS, Row
from smc_core.samplers.parameters import Parameters
from smc_core.samplers.weighted_sample import BASE, STATISTIC, Array

#: Each particle's log likelihood of the latest reading, and of all those before it.
LAST, PAST = ".loglik_last", ".loglik_past"
#: A reading within this many predictive sds is possible, however precise it claims to be.
NEAR = 10


class _Totalling(MoverAround):
    """Keeps each particle's log likelihood in columns, where no other particle bears on it."""

    def start(self) -> Cloud:
        return super().start() | {LAST: ZERO, PAST: ZERO}

    def move(self, cloud: Cloud, phase: Phase, present: Present) -> Move:
        move = super().move(cloud, phase, present)
        return Move(move.cloud | {PAST: cloud[PAST] + cloud[LAST], LAST: move.log_weight}, ZERO)


class Unweighted(FeynmanKac):
    """Leaves out the arithmetic on weights, which would take as long as the Kalman recursion."""

    def graphs(self, role: int) -> Graphs:
        idle = {name: self.start[name] for name in (LOG_WEIGHT, LOG_TOTAL, LOGLIK, PENDING, WEIGHT)}
        graphs = super().graphs(role)
        return Graphs(graphs.cloud | idle, {("increment",): ZERO} if graphs.record else {})


class Likelihood:
    """`live` is the method that only reweights its first draws of the parameters."""

    def __init__(self, live: FeynmanKac) -> None:
        model, mover = live.model, live.mover
        self.parameters = Parameters(model.params, model.table_data)
        #: The columns that are a function of the parameters and the readings.
        self.followers = tuple(mover.start())
        totalling = _Totalling(mover)
        self.programs = Programs(Unweighted(model, live.config, totalling, summarises=False))

    def run(self, values: Mapping[str, Array], rows: Array) -> ParticleSystem:
        """A particle for each of the `values`, taken through `rows`."""
        system = ParticleSystem(self.programs, len(values[self.parameters.names[0]]), 0)
        for name in self.parameters.names:
            system[name][:] = values[name]
        system.advance(rows)
        return system

    def terms(self, positions: Array, rows: Array, only_last: bool = False) -> Array:
        """The terms for tempering in all of `rows`, or in the last one given the others."""
        values, log_prior, log_jacobian = self.parameters.decode(positions)
        system = self.run(values, rows)
        base, last, past = log_prior + log_jacobian, system[LAST], system[PAST]
        return stacked(base + past, last) if only_last else stacked(base, past + last)


def stacked(base: Array, statistic: Array) -> Array:
    """A sampler's terms, in which a particle that is invalid has no density."""
    terms = np.column_stack([base, statistic])
    terms[~np.isfinite(terms)] = -np.inf
    terms[terms[:, BASE] == -np.inf, STATISTIC] = -np.inf
    return terms


@functools.lru_cache(16)
def likelihood_of(live: Programs) -> Likelihood:
    return Likelihood(live.method)


def is_near(row: Row, record: Record, places: Mapping[Key, int], channels: Sequence[str]) -> bool:
    """Whether each channel that was read is close to what the record predicted."""
    for value, name in zip(row[CHANNELS:], channels, strict=False):
        mean, sd = (record[places["observed", name, at]] for at in (0, 1))
        if value == value and not abs(value - mean) <= NEAR * sd < np.inf:
            return False
    return True
