"""One draw of parameter points, and how such draws are made."""

import math
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from smc_core.config import Config
from smc_core.distributions.joint_prior import given
from smc_core.engine.grid_programs import GridPrograms
from smc_core.engine.programs import Programs
from smc_core.engine.recipes import Recipe
from smc_core.estimators.grid import GridPoints
from smc_core.estimators.replay.checkpoint import Checkpoint, Surrogate, under, within
from smc_core.estimators.replay.fitting import Evaluated, grow, moments
from smc_core.estimators.replay.mixture import Mixture, sobol, sobol_digits
from smc_core.estimators.replay.points import EnginePoints, Points
from smc_core.graph.nodes import constant, symbols
from smc_core.graph.program import Array
from smc_core.methods.learners.replay import point_counts
from smc_core.samplers.parameters import Parameters
from smc_core.samplers.weighted_sample import normalised, possible

#: The first points are spread evenly among this many times as many draws from the prior.
_POOL = 8
#: The most adopted draws that a mixture is fitted to.
_MOST_DRAWS = 20_000
#: A tail begins this many posterior sds from the mean, a little inside a 90% interval's end.
_TAIL = 1.3


@dataclass(frozen=True)
class Generation:
    """n points z, drawn together from a density q. A point's weight is

        prior(z) likelihood(z) / (n q(z)),

    so the weights sum to an estimate of the evidence. After a checkpoint, a filter's log likelihood
    starts from that of the readings which were dropped.
    """

    filters: Points
    #: (n, d), on the unbounded scale; log prior(z); and log prior(z) / (n q(z)).
    points: Array
    log_prior: Array
    log_ratios: Array
    #: What q was fitted as. None if it is the prior.
    proposal: Mixture | None
    #: The stream's step at which the filters began, and the one up to which they have replayed.
    origin: int
    replayed: int
    #: Whether it has fewer points, or one level less of effort, so as to be ready sooner.
    is_hasty: bool = False
    #: Whether it was drawn by a search for modes that the live points lacked.
    is_search: bool = False

    def log_weights(self) -> Array:
        return possible(self.log_ratios + self.filters.logliks)

    def evaluated(self) -> Evaluated:
        return Evaluated(self.points, self.log_prior + self.filters.logliks, self.log_weights())

    def moments(self) -> Mixture:
        """The posterior's mean and covariance."""
        sample = self.evaluated().possible()
        return moments(sample.points, normalised(sample.log_weights))

    def heaviest_in_tails(self, above: float) -> float:
        """The largest weight of a point in a tail of some unknown, or 0 if none is `above` this."""
        weights = normalised(self.log_weights())
        heavy = np.flatnonzero(weights > above)
        if not len(heavy):
            return 0.0
        squares = np.square(self.points - weights @ self.points)
        is_far = (squares[heavy] > _TAIL**2 * (weights @ squares)).any(axis=1)
        return float(weights[heavy[is_far]].max(initial=0))

    def copy(self) -> Self:
        return replace(self, filters=self.filters.copy())

    def with_only(self, filters: GridPoints) -> Self:
        """Only as many of the first points, which are evenly spread too, as `filters` are for."""
        count = len(filters.logliks)
        log_ratios = self.log_ratios[:count] + math.log(len(self.points) / count)
        points, log_prior = self.points[:count], self.log_prior[:count]
        return replace(
            self, filters=filters, points=points, log_prior=log_prior, log_ratios=log_ratios
        )

    @property
    def nbytes(self) -> int:
        return self.filters.nbytes + self.points.nbytes + 2 * self.log_prior.nbytes

    def save(self) -> dict[str, Array]:
        own = {"points": self.points, "log_prior": self.log_prior, "log_ratios": self.log_ratios}
        own["steps"] = np.array([self.origin, self.replayed, self.is_hasty, self.is_search], float)
        proposal = {"proposal": self.proposal.packed()} if self.proposal else {}
        return own | proposal | under("filters", self.filters.save())


#: The compiled maps of a recipe's unknowns, and of those less the starts.
_MAPS: weakref.WeakKeyDictionary[Programs | GridPrograms, dict[int, Parameters]]
_MAPS = weakref.WeakKeyDictionary()


class Unknowns:
    """A stream's unknowns: its parameters, then any starts. Parameters in `held` are known."""

    def __init__(self, recipe: Recipe, config: Config, held: Mapping[str, float]) -> None:
        self._recipe, self._seed, self.held = recipe, config.seed or 0, held
        self.model = recipe.compiled.model
        known = {name: constant(value) for name, value in held.items()}
        self._priors = {n: given(p, known) for n, p in self.model.params.items() if n not in held}
        #: d, and how many of those are the user's own parameters.
        self.count, self.own_count = len(self._priors), len(self._priors) - len(recipe.starts)
        #: The usual number of points, and the number for a posterior that is far from normal.
        self.size, self.most = point_counts(self.count, config.particles)
        sobol_digits(self.size, self.count)  # Its import is too slow to leave to a reading.
        self._maps = {} if held else _MAPS.setdefault(recipe.compiled, {})

    def first(self, count: int) -> Parameters:
        """The map between the first `count` unknowns and the unbounded scale."""
        if count not in self._maps:
            priors = dict(list(self._priors.items())[:count])
            self._maps[count] = Parameters(priors, self.model.table_data)
        return self._maps[count]

    @cached_property
    def _are_independent(self) -> bool:
        return not symbols(*(node for prior in self._priors.values() for node in prior.nodes()))

    def prior_points(self, rng: np.random.Generator) -> Array:
        """(n, d) from the prior. The ranks of independent unknowns follow a Sobol sequence."""
        parameters = self.first(self.count)
        if not self._are_independent:
            return parameters.encode(parameters.draw(self.size, rng), rng)
        pool = np.sort(parameters.encode(parameters.draw(_POOL * self.size, rng), rng), axis=0)
        ranks = (sobol(self.size, self.count, rng) * len(pool)).astype(int)
        return np.take_along_axis(pool, ranks, axis=0)

    def fitted_to(self, draws: Array) -> Mixture:
        """A mixture on the unbounded scale for `draws` of the parameters, (parameters, m)."""
        parameters, stride = self.first(self.own_count), math.ceil(draws.shape[1] / _MOST_DRAWS)
        values = dict(zip(parameters.names, draws[:, ::stride], strict=True))
        points = parameters.encode(values, np.random.default_rng(0))
        weights = np.full(len(points), 1 / len(points))
        return grow(points, weights, moments(points, weights))

    def _filters_at(self, values: Mapping[str, Array], size: int, effort: int) -> Points:
        table = np.empty((len(self.model.params), size))
        for row, name in zip(table, self.model.params, strict=True):
            row[:] = self.held[name] if name in self.held else values[name]
        compiled = self._recipe.compiled
        if isinstance(compiled, GridPrograms):
            return GridPoints(compiled, table, self._seed, effort)
        return EnginePoints.at(compiled, table, self._seed, self._recipe.plan.filter)

    def generation(
        self,
        proposal: Mixture | None,
        base: Checkpoint,
        step: int,
        effort: int,
        rng: np.random.Generator,
        size: int,
        is_hasty: bool = False,
    ) -> Generation:
        """`size` new points from `proposal`, or the usual number from the prior. Their filters
        stand at `base`, which is the stream's `step`."""
        drawn = proposal.propose(size, rng, is_hasty) if proposal else None
        points = drawn[0] if drawn else self.prior_points(rng)
        values, log_density, log_jacobian = self.first(self.count).decode(points)
        log_prior = possible(log_density + log_jacobian)
        log_ratios = (log_prior - drawn[1] if drawn else np.zeros(len(points))) - math.log(
            len(points)
        )
        filters = self._filters_at(values, len(points), effort)
        generation = Generation(
            filters, points, log_prior, log_ratios, proposal, step, step, is_hasty
        )
        if base.posterior or base.states:
            self.begin(generation, base)
        return generation

    def begin(self, generation: Generation, base: Checkpoint) -> None:
        """Give the filters their states and log likelihoods at `base`."""
        points, nearest, offsets = generation.points, np.zeros(0, np.intp), np.zeros((0, 0))
        if base.states:
            known = len(base.points)
            frame = moments(base.points)
            offsets = frame.whitened(np.concatenate([base.points, points]))[0]
            old = offsets[:known]
            nearest = (np.square(old).sum(axis=1) - 2 * offsets[known:] @ old.T).argmin(axis=1)
        generation.filters.begin(
            self._dropped(generation, base.posterior), base.states, nearest, offsets
        )

    def _dropped(self, generation: Generation, posterior: Surrogate | None) -> Array:
        """The log likelihood of the dropped readings: their posterior over their prior."""
        if posterior is None:
            return np.zeros(len(generation.points))
        count, log_prior = posterior.mixture.means.shape[1], generation.log_prior
        if count < self.count:
            log_prior = np.add(*self.first(count).decode(generation.points[:, :count])[1:])
        return possible(posterior(generation.points) - log_prior)

    def load(self, saved: Mapping[str, Array]) -> Generation:
        """The generation whose `save` gave this."""
        size = len(saved["points"])
        filters = self._filters_at(dict.fromkeys(self._priors, np.ones(size)), size, 0)
        filters.load(within("filters", saved))
        proposal = Mixture.unpacked(saved["proposal"]) if "proposal" in saved else None
        points, log_prior, log_ratios = (
            saved[n].copy() for n in ("points", "log_prior", "log_ratios")
        )
        origin, replayed, *kinds = map(int, saved["steps"])
        return Generation(
            filters, points, log_prior, log_ratios, proposal, origin, replayed, *map(bool, kinds)
        )
