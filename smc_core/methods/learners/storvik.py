"""Storvik's filter: each particle carries sufficient statistics, and redraws its parameters.

Use it where parameters are conjugate given the states (Storvik 2002; Fearnhead 2002). It adds no
bias, but the statistics are sums along a particle's path, which resampling thins in the end.

A gamma, inverse gamma or beta parameter `p` keeps what the data have added to its two arguments,
in `p.first` and `p.second`. A regression keeps the triangular factor of its regressors and
response, so that no large sums of squares are ever subtracted.
"""

import math
from collections.abc import Iterator

from smc_core import distributions
from smc_core.distributions import Distribution
from smc_core.distributions.terms import HUGE, TINY
from smc_core.graph import noise
from smc_core.graph.functions import clip, ratio, square, total, where
from smc_core.graph.matrices import Matrix, rotate_in
from smc_core.graph.nodes import ONE, ZERO, Node, constant, rewrite, symbols
from smc_core.language.model import Model, previous
from smc_core.methods.analysis.conjugacy import (
    ADVICE,
    Conjugacy,
    Occurrence,
    Regression,
    Tally,
    find_conjugacy,
)
from smc_core.methods.filters.marginalisation import connected
from smc_core.methods.interface import Cloud, Learner, Move, Phase, Present
from smc_core.methods.learners import regression
from smc_core.methods.learners.method import Assembly, LearningMethod, Names


def _entries(regression: Regression) -> list[list[str]]:
    site, names = regression.site, [*regression.regressors, "response"]
    stem = f"{site.name}.{'init' if site.phase == Phase.FIRST else 'fit'}{site.case}"
    return [[f"{stem}.{a}.{b}" for b in names[i:]] for i, a in enumerate(names)]


def _factor(cloud: Cloud, regression: Regression) -> Matrix:
    return [[cloud[name] for name in row] for row in _entries(regression)]


def _draw(law: Distribution, label: str) -> Node:
    if law.name != "inv_gamma":
        return distributions.draw(law, label)
    # A prior's arguments plus sums of squares need none of the general draw's checks.
    return clip(law.args[1] / noise.gamma(label, law.args[0]), TINY, HUGE)


def sums_of_squares(found: Conjugacy) -> list[str]:
    """The columns that hold the sums of squares behind the variances and precisions."""
    return sorted({f"{fit.spread}.second" for fit in found.regressions if fit.spread})


class Storvik(Learner):
    """With `redraws` it draws again after resampling, so that duplicated particles differ."""

    keeps_path_statistics = True

    def __init__(self, model: Model, found: Conjugacy, forgetting: float, redraws: bool) -> None:
        super().__init__(tuple(found.names))
        self._priors, self._forgetting, self._redraws = model.params, forgetting, redraws
        self._static = not model.transition
        self._fits = [fit for fit in found.regressions if fit.regressors]
        self._tallies = list(found.tallies)
        for fit in found.regressions:
            if fit.spread is not None:
                misfit = ZERO if fit.regressors else 0.5 * square(ratio(fit.response, fit.scale))
                self._tallies.append(Tally(fit.site, fit.spread, constant(0.5), misfit))
        self._counted = [name for name in self.names if any(t.param == name for t in self._tallies)]
        fitted = [name for name in self.names if any(name in f.regressors for f in self._fits)]
        self._groups = connected(fitted, [set(fit.regressors) for fit in self._fits])
        # A count that no state affects is the same for every particle.
        varying = {*model.params, *model.transition, *(previous(name) for name in model.states)}
        uneven = {t.param for t in self._tallies if varying & symbols(t.first, t.site.applies)}
        self._first = {n: f"{'' if n in uneven else '@'}{n}.first" for n in self._counted}
        self._sums = [*self._first.values(), *(f"{name}.second" for name in self._counted)]
        self._roots = [name for fit in self._fits for row in _entries(fit) for name in row]

    def start(self, cloud: Cloud) -> Cloud:
        return dict.fromkeys([*self._sums, *self._roots], ZERO)

    def diffuse(self, cloud: Cloud) -> Cloud:
        """Forget: multiply each sum by `forgetting`, and so each factor by its square root."""
        faded = {name: cloud[name] * self._forgetting for name in self._sums}
        return faded | {name: cloud[name] * math.sqrt(self._forgetting) for name in self._roots}

    def propose(self, cloud: Cloud, present: Present, scales: bool) -> Move | None:
        """In a model with no states, draw the parameters in view of the reading.

        With T the statistics before the reading and T' after it, theta ~ p(. | T') and
        log w = log p(theta | T) - log p(theta | T'), a parameter or a group of coefficients at a
        time. Where that is all of theta, w p(y | theta) = p(y | T), whatever was drawn.
        """
        if not self._static:
            return None
        informed = cloud | self._absorb(cloud, cloud, Phase.SAME, present)
        drawn: Cloud = {}
        log_weight = ZERO
        for name in self._counted if scales else ():
            if all(fit.spread != name for fit in self._fits):
                old, new = self._law(cloud, name), self._law(informed, name)
                drawn[name] = distributions.draw(new, f"{name} informed")
                log_weight += distributions.log_density(old, drawn[name])
                log_weight -= distributions.log_density(new, drawn[name])
        for group in self._groups:
            if all(self._priors[name].name == "normal" for name in group):
                before, after = (self._joint(each | drawn, group) for each in (cloud, informed))
                values = self._draw_group(after, cloud, group, "informed")
                drawn |= dict(zip(group, values, strict=True))
                log_weight += regression.log_density(before, values)
                log_weight -= regression.log_density(after, values)
        return Move(drawn, log_weight)

    def learn(self, before: Cloud, after: Cloud, move: Move, phase: Phase, seen: Present) -> Cloud:
        """Add the step to the statistics T, then draw theta given T by one Gibbs sweep."""
        statistics = self._absorb(after, move.values, phase, seen)
        return statistics | self._sweep(after | statistics, "learned")

    def rejuvenate(self, before: Cloud, after: Cloud) -> Cloud:
        return self._sweep(after, "renewed") if self._redraws else {}

    def _absorb(self, cloud: Cloud, values: Cloud, phase: Phase, seen: Present) -> Cloud:
        def terms(site: Occurrence, nodes: list[Node]) -> Iterator[Node]:
            active = seen[site.name] if site.phase is None else ONE * (site.phase == phase)
            applies, *known = rewrite([site.applies, *nodes], values)
            return (where(active * applies, node, 0) for node in known)

        new = {name: cloud[name] for name in self._sums}
        for tally in self._tallies:
            first, second = terms(tally.site, [tally.first, tally.second])
            new[self._first[tally.param]] += first
            new[f"{tally.param}.second"] += second
        for fit in self._fits:
            row = [ratio(node, fit.scale) for node in (*fit.regressors.values(), fit.response)]
            factor = rotate_in(_factor(cloud, fit), list(terms(fit.site, row)))
            for names, nodes in zip(_entries(fit), factor, strict=True):
                new |= dict(zip(names, nodes, strict=True))
        return new

    def _law(self, cloud: Cloud, name: str) -> Distribution:
        """A counted parameter's law, given the statistics and the coefficients."""
        prior = self._priors[name]
        family = {"uniform": "beta", "exponential": "gamma"}.get(prior.name, prior.name)
        first = ONE if family != prior.name else prior.args[0]
        second = prior.args[-1] + cloud[f"{name}.second"]
        for fit in self._fits:
            if fit.spread == name:
                values = [cloud[regressor] for regressor in fit.regressors]
                misfits = regression.residuals(_factor(cloud, fit), values)
                second += 0.5 * total(map(square, misfits))
        return Distribution(family, (first + cloud[self._first[name]], second))

    def _joint(self, cloud: Cloud, group: tuple[str, ...]) -> Matrix:
        """A group of coefficients' law, given the statistics and the variances."""
        joint = regression.prior_factor([self._priors[name] for name in group])
        for fit in self._fits:
            if fit.regressors.keys() <= set(group):
                scale = cloud[fit.spread] ** -fit.exponent if fit.spread else ONE
                names = list(fit.regressors)
                for i, row in enumerate(_factor(cloud, fit)[:-1]):
                    placed = dict(zip(names[i:], row, strict=False))
                    wide = [*(placed.get(name, ZERO) for name in group), row[-1]]
                    joint = rotate_in(joint, [scale * entry for entry in wide])
        return joint

    def _draw_group(
        self, joint: Matrix, cloud: Cloud, group: tuple[str, ...], label: str
    ) -> list[Node]:
        priors, current = [self._priors[n] for n in group], [cloud[n] for n in group]
        return regression.draw(joint, priors, current, f"{group[0]} {label}")

    def _sweep(self, cloud: Cloud, label: str) -> Cloud:
        drawn: Cloud = {}
        for group in self._groups:
            values = self._draw_group(self._joint(cloud, group), cloud, group, label)
            drawn |= dict(zip(group, values, strict=True))
        for name in self.names:
            if name not in drawn:
                law = self._law(cloud | drawn, name) if name in self._first else self._priors[name]
                drawn[name] = _draw(law, f"{name} {label}")
        return drawn


def _build(assembly: Assembly, names: Names) -> Storvik:
    model, redraws = assembly.model, assembly.filter != "auxiliary"
    return Storvik(model, find_conjugacy(model, names), assembly.config.forgetting, redraws)


def _model_obstacle(model: Model) -> str:
    for name, why in find_conjugacy(model, model.params).refusals.items():
        return (
            f"'{name}' is not conjugate, because {why}. {ADVICE}. With learning 'auto', "
            "Liu-West learns the others"
        )
    return ""


METHOD = LearningMethod(
    reason="Storvik's filter learns {}: given the states, a few running sums hold all that "
    "the data say.",
    build=_build,
    model_obstacle=_model_obstacle,
    needs_values=lambda model, names: find_conjugacy(model, names).reads,
    forgets=True,
    takes_draws=True,
    degrades_by="path_sums",
)
