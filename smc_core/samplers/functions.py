"""The sampler on vectorised Python functions."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, TypedDict, Unpack

import numpy as np

from smc_core.kernels.opcodes import SCHEMES
from smc_core.methods.learners.ibis import FEWEST_PARTICLES
from smc_core.samplers.mcmc import MarkovKernel, checked, read_only
from smc_core.samplers.mixture import default_kernel
from smc_core.samplers.prior import Function, as_prior
from smc_core.samplers.results import Draws, Minimum, RareEvent, draws_of, rare_event_of
from smc_core.samplers.sampler import Sampler, Stage
from smc_core.samplers.targets import Annealing, Evaluate, Listed, NestedSets, Targets, Tempering
from smc_core.samplers.weighted_sample import BASE, STATISTIC, Array, SamplerError, WeightedSample


class Options(TypedDict, total=False):
    particles: int
    kernel: MarkovKernel
    seed: int | np.random.Generator | None
    resampling: str
    ess_threshold: float
    max_moves: int
    max_stages: int


def sample(prior: Any, targets: Sequence[Function], **options: Unpack[Options]) -> Draws:
    """Draws from the last of `targets`, reached from the prior through the others in turn.

    Each is a log density, not normalised, whose support lies within that of the one before.
    """
    run = _Run(prior, options)
    if not isinstance(targets, Sequence) or not targets:
        raise SamplerError("targets must be a list of at least one log density")
    functions = [run.prior.log_density, *targets]
    listed = Listed([run.evaluation(each, f"target {n}") for n, each in enumerate(functions)])
    run.sampler.max_stages = max(run.sampler.max_stages, len(targets))
    return draws_of(*run.through(listed), run.warnings())


def temper(
    prior: Any, log_likelihood: Function, *, keep: float = 0.5, **options: Unpack[Options]
) -> Draws:
    """The posterior and the log evidence. Each stage keeps the share `keep` of the ESS."""
    run = _Run(prior, options)
    evaluate = run.evaluation(log_likelihood, "log_likelihood")
    targets = Tempering(evaluate, _share(keep, "keep"), run.resamples_always)
    return draws_of(*run.through(targets), run.warnings())


def rare_event(
    prior: Any, score: Function, threshold: float, *, keep: float = 0.5, **options: Unpack[Options]
) -> RareEvent:
    """The probability that `score` exceeds `threshold`. Each stage keeps the best share `keep`."""
    run = _Run(prior, options)
    run.require_equal_weights("rare_event")
    if not isinstance(threshold, Real) or not math.isfinite(threshold):
        raise SamplerError(f"threshold must be a finite number; found {threshold!r}")
    evaluate = run.evaluation(score, "score", may_be_infinite=True)
    targets = NestedSets(evaluate, _share(keep, "keep"), float(threshold))
    return rare_event_of(draws_of(*run.through(targets), run.warnings()))


def minimize(
    prior: Any,
    objective: Function,
    *,
    keep: float = 0.5,
    tolerance: float = 1e-9,
    **options: Unpack[Options],
) -> Minimum:
    """The least value of `objective` on the prior's support, by annealing.

    It ends when all the particles' values agree to within `tolerance * (1 + abs(value))`.
    """
    run = _Run(prior, options)
    run.require_equal_weights("minimize")
    evaluate = run.evaluation(lambda x: np.negative(objective(x)), "objective")
    targets = Annealing(evaluate, _share(keep, "keep"), _share(tolerance, "tolerance"))
    _, stages = run.through(targets)
    return Minimum(targets.best_position, -targets.best_value, stages, run.warnings())


def _share(value: float, name: str) -> float:
    if not isinstance(value, Real) or not 0 < value < 1:
        raise SamplerError(f"{name} must lie between 0 and 1; found {value!r}")
    return float(value)


def _whole(value: int, name: str, least: int) -> int:
    if not isinstance(value, Integral) or value < least:
        raise SamplerError(f"{name} must be a whole number of at least {least}; found {value!r}")
    return int(value)


class _Run:
    """Checks a caller's options, and every answer of the caller's functions."""

    def __init__(self, prior: Any, options: Options) -> None:
        if unknown := sorted(set(options) - set(Options.__annotations__)):
            known = ", ".join(Options.__annotations__)
            raise TypeError(f"unknown option {unknown[0]!r}; the options are {known}")
        self.prior = as_prior(prior)
        self.particles = _whole(options.get("particles", 2000), "particles", FEWEST_PARTICLES)
        self.sampler = Sampler(
            options.get("kernel") or default_kernel(),
            np.random.default_rng(options.get("seed")),
            options.get("resampling", Sampler.resampling),
            _whole(options.get("max_moves", Sampler.max_moves), "max_moves", 1),
            _whole(options.get("max_stages", Sampler.max_stages), "max_stages", 1),
        )
        if not isinstance(self.sampler.kernel, MarkovKernel):
            raise SamplerError(
                f"kernel must be a kernel, such as RandomWalk(); found {self.sampler.kernel!r}"
            )
        if self.sampler.resampling not in SCHEMES:
            raise SamplerError(
                f"resampling must be one of {', '.join(SCHEMES)}; found {self.sampler.resampling!r}"
            )
        threshold = options.get("ess_threshold", Sampler.ess_threshold)
        if not isinstance(threshold, Real) or not 0 <= threshold <= 1:
            raise SamplerError(f"ess_threshold must be from 0 to 1; found {threshold!r}")
        self.sampler.ess_threshold = float(threshold)
        self.resamples_always: bool = threshold == 1
        self._gave_nan: set[str] = set()

    def require_equal_weights(self, name: str) -> None:
        """Refuse what would leave the particles weighted when the next level is chosen."""
        if not self.resamples_always:
            raise SamplerError(
                f"{name} chooses each level from equally weighted particles, so it must resample "
                "at every stage; leave ess_threshold out"
            )
        if not self.sampler.kernel._is_invariant:
            raise SamplerError(
                f"{name} needs MCMC kernels: an Unadjusted one cannot follow targets that narrow "
                "without end. Wrap its proposal in Metropolis"
            )

    def _call(self, function: Function, x: Array, name: str, may_be_infinite: bool) -> Array:
        values = checked(function(read_only(x)), (len(x),), name)
        if not may_be_infinite and (values == np.inf).any():
            raise SamplerError(f"{name} is infinite at {x[values.argmax()].tolist()}")
        if np.isnan(values).any():
            self._gave_nan.add(name)
            return np.where(np.isnan(values), -np.inf, values)
        return values

    def evaluation(self, function: Function, name: str, may_be_infinite: bool = False) -> Evaluate:
        """A function from positions (n, d) to terms (n, 2): the log prior, and `function`, which is
        called only inside the prior's support.
        """

        def evaluate(x: Array) -> Array:
            terms = np.full((len(x), 2), -np.inf)
            terms[:, BASE] = self._call(self.prior.log_density, x, "the prior's log density", False)
            inside = terms[:, BASE] > -np.inf
            if inside.any():
                terms[inside, STATISTIC] = self._call(function, x[inside], name, may_be_infinite)
            return terms

        return evaluate

    def through(self, targets: Targets) -> tuple[WeightedSample, list[Stage]]:
        """Draw the first particles from the prior, check them, and run through `targets`."""
        x = np.array(self.prior.draw(self.sampler.rng, self.particles), dtype=np.float64)
        x = x[:, None] if x.ndim == 1 else x
        if x.ndim != 2 or len(x) != self.particles or not x.size or not np.isfinite(x).all():
            raise SamplerError(
                f"the prior's draw must give finite numbers of shape ({self.particles}, "
                f"dimensions); found shape {x.shape}"
            )
        with np.errstate(all="ignore"):
            terms = targets.evaluate(x, targets.first_level)
        if (terms[:, BASE] == -np.inf).any():
            point = x[terms[:, BASE].argmin()].tolist()
            raise SamplerError(f"the prior's density is zero at {point}, which it drew")
        return self.sampler.run(targets, WeightedSample.of(x, terms))

    def warnings(self) -> list[dict[str, str]]:
        return [
            {"code": "not_a_number", "message": f"{name} gave NaN; those points were ruled out"}
            for name in sorted(self._gave_nan)
        ]
