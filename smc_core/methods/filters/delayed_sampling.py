"""Delayed sampling: run a model's statements, drawing a variable only when something needs it.

A normal variable whose mean is affine in other such variables stays a distribution. Readings
that are affine in it condition it exactly; anything else forces a draw, from its law given all
that came before (Murray, Lunden, Kudlicka, Broman and Schon 2018). Drawing at
once is the bootstrap filter, drawing last is the optimal proposal, and never is Kalman's.
"""

import math
from collections.abc import Callable, Mapping

from smc_core.distributions import Distribution, draw, log_density, moments
from smc_core.graph import noise
from smc_core.graph.functions import nonnegative, ratio, total, where
from smc_core.graph.nodes import ONE, ZERO, Node, constant, substitute, symbol, symbols
from smc_core.graph.structure import NotLinearError, slopes
from smc_core.kernels.matrices.stepping import AGREES, KNOWN_MEAN, KNOWN_SD
from smc_core.language.model import Law
from smc_core.methods.analysis.noiseless import may_be_noiseless
from smc_core.methods.filters.kalman import Gaussian, eliminate, shift, split_off
from smc_core.methods.filters.tail_cutoff import reading_density
from smc_core.methods.interface import Present


class Walk:
    """One pass over the statements of one step, in order, as an interpreter walks a program.

    It is no random walk. The caller loads what is known, then calls `define` for each `state` or
    `let` and `observe` for each channel. At any time a variable is in one of two places: `points`,
    if it has a value, or `normals`, if it is still part of a joint normal law. `realise` moves it
    from the second to the first. `log_weight` sums the readings' log densities and the proposals'
    corrections.

    Without `delays`, normal variables are drawn at once. `choices` fixes discrete variables and
    mixtures' parts, whose log probabilities go to `log_prior`. A `typical` walk takes each
    variable's mean in place of a draw.
    """

    def __init__(self, delays: bool, choices: Mapping[str, int], typical: bool = False) -> None:
        self.points: dict[str, Node] = {}
        self.normals: dict[str, Gaussian] = {}
        self.log_prior = self.log_weight = ZERO
        #: Whether a reading has conditioned a variable before it was drawn.
        self.informed = False
        #: For each variable that had to be drawn, the statement that needed it.
        self.forced: dict[str, str] = {}
        self.standard_normal: Callable[[str], Node] = (lambda _: ZERO) if typical else noise.normal
        #: Each normal variable's sd before the step's first noiseless reading.
        self._sizes: dict[str, Node] = {}
        self._delays, self._choices, self._typical = delays, choices, typical

    def realise(self, name: str, reader: str = "") -> None:
        """If `name` is still normal(m, s^2), draw it as m + s e with e ~ normal(0, 1).

        The other normals are conditioned on the draw. `reader` is the statement that asked.
        """
        if name in self.normals:
            target, others = self.normals.pop(name), list(self.normals.values())
            value = self.standard_normal(name)
            weight, shares = eliminate(target, others)
            shift(others, shares, value)
            self.points[name] = target.mean + weight * value
            self.forced[name] = reader

    def value(self, node: Node, reader: str) -> Node:
        """`node` as one number a particle."""
        for name in sorted(symbols(node)):
            self.realise(name, reader)
        return substitute(node, self.points)

    def gaussian(self, node: Node, reader: str) -> Gaussian:
        """`node` as a normal distribution, after drawing what it is not affine in.

        For c + sum_k a_k x_k, the mean is c + sum_k a_k m_k and the loadings are sum_k a_k L_k,
        where x_k has mean m_k and loadings L_k.
        """
        while True:
            try:
                found = slopes(node, self.normals)
                break
            except NotLinearError as obstacle:
                for name in obstacle.names:
                    self.realise(name, reader)
        means = self.points | {name: each.mean for name, each in self.normals.items()}
        result = Gaussian(substitute(node, means), {})
        for name, slope in found.items():
            result.add(substitute(slope, means), self.normals[name].loadings)
        return result

    def given(self, law: Distribution, reader: str) -> Distribution:
        """`law` with each argument as one number a particle."""
        return law.map(lambda node: self.value(node, reader))

    def chosen(self, name: str, law: Law) -> Law:
        """What is left of `law` once this walk's choice for `name`, if any, is made."""
        if name not in self._choices or isinstance(law, Node):
            return law
        choice = self._choices[name]
        among = Distribution("categorical", law.args) if law.parts else law
        self.log_prior += log_density(self.given(among, name), constant(choice))
        return law.parts[choice] if law.parts else constant(choice)

    def define(self, name: str, law: Law) -> None:
        """Run the statement `name ~ law`, or `name = law` for a formula.

        With `delays`, normal(mean, sd) is kept as `gaussian(mean)` plus a new source with loading
        sd: this is the Kalman prediction. Any other distribution is drawn.
        """
        law = self.chosen(name, law)
        if isinstance(law, Node):
            result = self.gaussian(law, name)
        elif law.name == "normal" and self._delays:
            sd = nonnegative(self.value(law.args[1], name))
            result = self.gaussian(law.args[0], name)
            result.loadings[f"{name} noise"] = sd
        else:
            result = Gaussian(self._draw(self.given(law, name), name), {})
        if result.loadings:
            self.normals[name] = result
        else:
            self.points[name] = result.mean

    def _draw(self, law: Distribution, label: str) -> Node:
        return moments(law)[0] if self._typical else draw(law, label)

    def propose(self, name: str, law: Distribution, guide: Distribution, present: Present) -> None:
        """Draw x from the proposal q, `guide`, and add log f(x) - log q(x), where f is `law`.

        If a channel that q reads is missing, x is drawn from f and the weight stays.
        """
        usable = ONE
        for channel in sorted(symbols(*guide.nodes()) & set(present)):
            usable *= present[channel]
        law, guide = self.given(law, name), self.given(guide, name)
        guided = self._draw(guide, f"{name} proposal")
        if law.name == "normal":
            usable *= law.args[1] > 0  # With no noise there is nothing to guide.
        self.points[name] = where(usable, guided, self._draw(law, name))
        self.log_weight += where(usable, log_density(law, guided) - log_density(guide, guided), 0)

    def is_linear(self, law: Distribution) -> bool:
        """Whether a reading from `law` can condition what is not drawn yet."""
        if law.name != "normal" or not self.normals.keys().isdisjoint(symbols(law.args[1])):
            return False
        try:
            return bool(slopes(law.args[0], self.normals))
        except NotLinearError:
            return False

    def predictive(self, channel: str, law: Distribution, present: Node = ONE) -> Gaussian:
        """The reading from a normal `law`."""
        sd = where(present, nonnegative(self.value(law.args[1], channel)), 1)
        reading = self.gaussian(law.args[0], channel)
        reading.loadings[f"{channel} noise"] = sd
        return reading

    def observe(self, channel: str, law: Distribution, present: Node) -> None:
        """Weigh by the channel's reading y, where `present` is 1.

        If `law` is normal and its mean is affine in variables not yet drawn, y is normal(m, s^2)
        with those integrated out, and each of them, x, gets the Kalman update:

            k = cov(x, y) / s,    mean(x) += k (y - m) / s,    var(x) -= k^2
            log_weight += log normal(y; m, s^2)

        Otherwise what `law` reads is drawn, and log_weight += log law(y).
        """
        value = symbol(channel)
        if may_be_noiseless(law) and (law.args[1] is ZERO or self.is_linear(law)):
            self._observe_noiseless(channel, law, present)
            return
        if law.name == "normal":
            reading = self.predictive(channel, law, present)
            if len(reading.loadings) > 1:
                self.informed = True
                others = list(self.normals.values())
                surprise = where(present, ratio(value - reading.mean, reading.sd), 0)
                shift(others, split_off(reading, others, present), surprise)
                law = Distribution("normal", (reading.mean, reading.sd))
                self.log_weight += where(present, log_density(law, value), 0)
                return
        self.log_weight += where(present, reading_density(self.given(law, channel), value), 0)

    def _observe_noiseless(self, channel: str, law: Distribution, present: Node) -> None:
        """`observe`, for a reading that what came before may have settled already.

        It then has no density. It adds nothing if it agrees, and is impossible if it does not.
        """
        value, reading = symbol(channel), self.predictive(channel, law, present)
        self._sizes = self._sizes or {name: each.sd for name, each in self.normals.items()}
        size = total(
            abs(substitute(slope, self.points)) * self._sizes[name]
            for name, slope in slopes(law.args[0], self.normals).items()
        )
        least = KNOWN_SD * size + KNOWN_MEAN * abs(reading.mean)
        is_known = reading.sd <= least
        informs = present * (1 - is_known)
        self.informed |= len(reading.loadings) > 1
        others = list(self.normals.values())
        surprise = where(informs, ratio(value - reading.mean, reading.sd), 0)
        shift(others, split_off(reading, others, informs), surprise)
        agreement = where(abs(value - reading.mean) <= AGREES * least, 0, -math.inf)
        density = log_density(Distribution("normal", (reading.mean, reading.sd)), value)
        self.log_weight += where(present, where(is_known, agreement, density), 0)

    def witness(self, names: list[str]) -> Node:
        """A number that is finite only if all of `names` are."""
        known = [self.points[name] for name in names if name in self.points]
        normals = [self.normals[name] for name in names if name in self.normals]
        return total([*known, *(each.mean + each.variance for each in normals)])
