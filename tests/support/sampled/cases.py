"""Streams whose states stay sampled, each with the likelihood that gives its exact posterior."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import signal, special, stats

from tests.support.sampled import posterior
from tests.support.sampled.posterior import Axis, forward, kalman, normal_moves, together

BOOTSTRAP = {"filter": "bootstrap"}


@dataclass
class Case:
    source: str
    readings: dict[str, np.ndarray]
    axes: dict[str, Axis]
    likelihood: Callable
    settings: dict = field(default_factory=dict)
    #: The points on each axis.
    count: int = 81

    def exact(self, finer=1.0):
        return posterior.quantiles(self.axes, self.likelihood, int(finer * self.count))


def _chain(random, size, slope, variance):
    shocks = np.r_[random.normal(), random.normal(0, variance**0.5, size - 1)]
    return signal.lfilter([1], [1, -slope], shocks)


def _variance(name, guess, truth, conjugate, vague=False):
    """A variance's statement and axis. Storvik's filter learns it if `conjugate`, else Liu-West."""
    if conjugate:
        shape = 1 if vague else 3
        text, prior = (
            f"inv_gamma({shape}, {shape * guess})",
            stats.invgamma(shape, 0, shape * guess),
        )
    else:
        sd = 2.5 if vague else 0.7
        text, prior = f"lognormal({np.log(guess)}, {sd})", stats.lognorm(sd, 0, guess)
    low, high = min(prior.ppf(1e-5), truth / 10), max(prior.isf(1e-4), truth * 30)
    return f"param {name} ~ {text}\n", Axis(prior, "log", low, truth, high, 0.5)


def _persistence(truth, prior=None):
    return Axis(prior or stats.uniform(), "logit", 0.001, truth, 0.9999, 0.4)


def level(random, size, conjugate, off=(1, 1), vague=False, spoil=None, **settings):
    """A local level whose priors are `off` times the truth. `spoil` changes the readings' noise."""
    noise = random.normal(size=size)
    if spoil == "outlier":
        noise[size // 4] = 7
    elif spoil == "heavy tails":
        noise = random.standard_t(3, size)
    elif spoil == "change":
        noise[size // 2 :] *= 1.6
    y = _chain(random, size, 1, 0.2) + noise
    (q_text, q), (r_text, r) = (
        _variance(name, truth * factor, truth, conjugate, vague)
        for name, truth, factor in zip("qr", (0.2, 1), off, strict=True)
    )
    source = f"""{q_text}{r_text}init x ~ normal(0, 1); state x ~ normal(prev(x), sqrt(q))
    observe y ~ normal(x, sqrt(r))"""
    likelihood = lambda q, r: kalman(y, 1, q, r, 1)  # noqa: E731
    return Case(source, {"y": y}, {"q": q, "r": r}, likelihood, settings or BOOTSTRAP, 121)


def four_chains(random, size):
    """Four linear chains that share a persistence and a variance."""
    ys = {f"y{i}": _chain(random, size, 0.8, 0.3) + random.normal(size=size) for i in range(4)}
    text, q = _variance("q", 0.3, 0.3, True)
    source = f"param a ~ uniform(0, 1); {text}" + "\n".join(
        f"init x{i} ~ normal(0, 1); state x{i} ~ normal(a * prev(x{i}), sqrt(q))\n"
        f"observe y{i} ~ normal(x{i}, 1)"
        for i in range(4)
    )

    def likelihood(a, q):
        return together(*(kalman(y, a, q, 1, 1) for y in ys.values()))

    return Case(source, ys, {"a": _persistence(0.8), "q": q}, likelihood, BOOTSTRAP)


def trend(random, size, conjugate):
    """A level with a slope. Its variance is small, so the readings say little of it at a time."""
    slope = _chain(random, size, 0.9, 0.01)
    y = _chain(random, size, 1, 0.05) + np.r_[0, np.cumsum(slope[:-1])] + random.normal(size=size)
    (q_text, q), (r_text, r) = _variance("q", 0.02, 0.01, conjugate), _variance("r", 1, 1, True)
    source = f"""{q_text}{r_text}init u ~ normal(0, 1); state u ~ normal(0.9 * prev(u), sqrt(q))
    init v ~ normal(0, 1); state v ~ normal(prev(v) + prev(u), sqrt(0.05))
    observe y ~ normal(v, sqrt(r))"""

    def likelihood(q, r):
        return posterior.coupled_kalman(y, 0.9, 1, 1, (q, 0.05), r, True)

    return Case(source, {"y": y}, {"q": q, "r": r}, likelihood, BOOTSTRAP)


def two_species(random, size):
    """Two populations that are linear in logarithms, read as their product."""
    u = _chain(random, size, 0.9, 0.15**2)
    v = _chain(random, size, 0.4, 0.04) + signal.lfilter([0, 0.3], [1, -0.4], u)
    y = u + v + random.normal(0, 0.5, size)
    source = """param a ~ uniform(0, 1)
    param sd ~ lognormal(-1.5, 1); param noise ~ lognormal(-1, 1)
    init u ~ lognormal(0, 1); state u ~ lognormal(a * log(prev(u)), sd)
    init v ~ lognormal(0, 1); state v ~ lognormal(0.3 * log(prev(u)) + 0.4 * log(prev(v)), 0.2)
    observe y ~ lognormal(log(u * v), noise)"""
    axes = {
        "a": _persistence(0.9),
        "sd": Axis(stats.lognorm(1, 0, np.exp(-1.5)), "log", 0.004, 0.15, 10, 0.3),
        "noise": Axis(stats.lognorm(1, 0, np.exp(-1)), "log", 0.006, 0.5, 15, 0.15),
    }

    def likelihood(a, sd, noise):
        return posterior.coupled_kalman(y, a, 0.3, 0.4, (sd**2, 0.04), noise**2, False)

    return Case(source, {"y": np.exp(y)}, axes, likelihood, BOOTSTRAP, 57)


def long_tail(random, size, conjugate):
    """The mean of a chain that is nearly a random walk: as `a` nears 1, it could be anything."""
    y = 1 + _chain(random, size, 0.97, 0.03) + random.normal(size=size)
    text, prior = ("normal(0, 2)", stats.norm(0, 2)) if conjugate else ("laplace(0, 2)", None)
    source = f"""param a ~ beta(20, 1.5); param m ~ {text}
    init x ~ normal(0, 1); state x ~ normal(a * prev(x), sqrt(0.03))
    observe y ~ normal(m + x, 1)"""
    axes = {
        "a": _persistence(0.97, stats.beta(20, 1.5)),
        "m": Axis(prior or stats.laplace(0, 2), "line", -8, 1, 10, 0.5),
    }
    return Case(source, {"y": y}, axes, lambda a, m: kalman(y, a, 0.03, 1, 1, offset=m), BOOTSTRAP)


def two_modes(random, size):
    """A gain whose sign the readings cannot tell."""
    y = _chain(random, size, 0.8, 0.36) + random.normal(size=size)
    source = """param gain ~ laplace(0.7, 1)
    init x ~ normal(0, 1); state x ~ normal(0.8 * prev(x), 0.6); observe y ~ normal(gain * x, 1)"""
    axes = {"gain": Axis(stats.laplace(0.7, 1), "line", -8, 0, 9, 1)}
    return Case(
        source, {"y": y}, axes, lambda gain: kalman(y, 0.8, 0.36, 1, 1, gain), BOOTSTRAP, 401
    )


def whole_number(random, size):
    """A discrete parameter, which `direct` learns. Its posterior spans dozens of values."""
    y = 10.2 + _chain(random, size, 0.7, 0.3) + random.normal(size=size)
    source = """param n ~ poisson(10000)
    init x ~ normal(0, 1); state x ~ normal(0.7 * prev(x), sqrt(0.3))
    observe y ~ normal(n / 100 - 90 + x, 1)"""
    axis = Axis(lambda n: n * np.log(1e4) - special.gammaln(n + 1), "line", 9500, 10020, 10500, 20)

    def likelihood(n):
        return kalman(y, 0.7, 0.3, 1, 1, offset=n / 100 - 90)

    return Case(source, {"y": y}, {"n": axis}, likelihood, BOOTSTRAP)


def _counts(y, a, q, base):
    states = np.linspace(-4.5, 4.5, 61)
    moves = normal_moves(states, a[..., None] * states, q)
    density = partial(stats.poisson.pmf, mu=base * np.exp(states))
    return forward(y, stats.norm.pdf(states), moves, density)


def two_counts(random, size, base=2.0):
    """Two series of counts, whose log rates share a persistence and a variance."""
    ys = {name: random.poisson(base * np.exp(_chain(random, size, 0.8, 0.15))) for name in "yz"}
    text, q = _variance("q", 0.15, 0.15, True)
    source = f"""param a ~ uniform(0, 1); {text}
    init u ~ normal(0, 1); state u ~ normal(a * prev(u), sqrt(q))
    init v ~ normal(0, 1); state v ~ normal(a * prev(v), sqrt(q))
    observe y ~ poisson({base} * exp(u)); observe z ~ poisson({base} * exp(v))"""

    def likelihood(a, q):
        return together(*(_counts(y, a, q, base) for y in ys.values()))

    return Case(source, ys, {"a": _persistence(0.8), "q": q}, likelihood, count=25)


def beside_kalman(random, size):
    """A sampled chain of counts that shares its parameters with one that is integrated out."""
    y = random.poisson(2 * np.exp(_chain(random, size, 0.8, 0.15)))
    z = _chain(random, size, 0.8, 0.15) + random.normal(0, 0.5, size)
    text, q = _variance("q", 0.15, 0.15, False)
    source = f"""param a ~ uniform(0, 1); {text}
    init u ~ normal(0, 1); state u ~ normal(a * prev(u), sqrt(q)); observe y ~ poisson(2 * exp(u))
    init v ~ normal(0, 1); state v ~ normal(a * prev(v), sqrt(q)); observe z ~ normal(v, 0.5)"""

    def likelihood(a, q):
        return together(_counts(y, a, q, 2), kalman(z, a, q, 0.25, 1))

    return Case(source, {"y": y, "z": z}, {"a": _persistence(0.8), "q": q}, likelihood, count=25)


def beside_a_switch(random, size):
    """A state in two wells beside a hidden switch, with one variance for the noise of both."""
    x, on = [random.normal()], [random.random() < 0.5]
    for _ in range(size - 1):
        x.append(random.normal(1.5 * np.tanh(x[-1]), 0.5))
        on.append(on[-1] ^ (random.random() < 0.05))
    y, z = random.normal(x, 0.9), random.normal(2.0 * np.array(on), 0.9)
    text, r = _variance("r", 0.5, 0.8, True)
    source = f"""param a ~ normal(1, 1); {text}
    init x ~ normal(0, 1); state x ~ normal(a * tanh(prev(x)), 0.5); observe y ~ normal(x, sqrt(r))
    init on ~ bernoulli(0.5); state on ~ bernoulli(where(prev(on), 0.95, 0.05))
    observe z ~ normal(2 * on, sqrt(r))"""

    def likelihood(a, r):
        states, switch = np.linspace(-5, 5, 41), np.array([[0.95, 0.05], [0.05, 0.95]])
        moves = normal_moves(states, a[..., None] * np.tanh(states), np.array(0.25))

        def read(means, value):
            return np.exp(-0.5 * (value - means) ** 2 / r[..., None]) / np.sqrt(r[..., None])

        return together(
            forward(y, stats.norm.pdf(states), moves, partial(read, states)),
            forward(z, np.ones(2), switch, partial(read, np.array([0, 2]))),
        )

    axes = {"a": Axis(stats.norm(1, 1), "line", -3, 1.5, 5, 0.2), "r": r}
    return Case(source, {"y": y, "z": z}, axes, likelihood, count=41)


def epidemic(random, size):
    """Count compartments: 40 people who fall ill, recover and can fall ill again."""
    ill = [4]
    for _ in range(size - 1):
        caught = random.binomial(40 - ill[-1], 1 - np.exp(-0.6 * (ill[-1] + 1) / 40))
        ill.append(ill[-1] + caught - random.binomial(ill[-1], 0.3))
    y = random.poisson(np.array(ill) + 0.1)
    source = """param beta ~ uniform(0, 1); param gamma ~ uniform(0, 1)
    init well = 36; init ill = 4
    let caught ~ binomial(prev(well), 1 - exp(-beta * (prev(ill) + 1) / 40))
    let cured ~ binomial(prev(ill), gamma)
    state well = prev(well) - caught + cured; state ill = prev(ill) + caught - cured
    observe y ~ poisson(ill + 0.1)"""

    def likelihood(beta, gamma):
        k = np.arange(41)
        moves = np.zeros((beta.size, gamma.size, 41, 41))
        for now in k:
            chance = 1 - np.exp(-beta[..., None] * (now + 1) / 40)
            for still in range(now + 1):
                stay = stats.binom.pmf(still, now, 1 - gamma[..., None])
                moves[:, :, now] += stay * stats.binom.pmf(k - still, 40 - now, chance)
        return forward(y, 1.0 * (k == 4), moves, partial(stats.poisson.pmf, mu=k + 0.1))

    axes = {
        name: Axis(stats.uniform(), "logit", 0.002, truth, 0.999, 0.6)
        for name, truth in {"beta": 0.6, "gamma": 0.3}.items()
    }
    return Case(source, {"y": y}, axes, likelihood, count=51)


def volatility(random, size):
    log_variance = _chain(random, size, 0.97, 0.03)
    return volatility_of(0.66 * np.exp(log_variance / 2) * random.normal(size=size))


def volatility_of(y):
    """The built-in `stochastic_volatility`, on the returns `y`."""
    source = """param phi ~ beta(20, 1.5); param q ~ inv_gamma(2.5, 0.025)
    param beta ~ lognormal(0, 1)
    init h ~ normal(0, 1); state h ~ normal(phi * prev(h), sqrt(q))
    observe y ~ normal(0, beta * exp(h / 2))"""

    def likelihood(phi, q, beta):
        states = np.linspace(-4.5, 4.5, 101)
        moves = normal_moves(states, phi[..., None] * states, q)
        density = partial(stats.norm.pdf, loc=0, scale=beta[..., None] * np.exp(states / 2))
        return forward(y, stats.norm.pdf(states), moves, density)

    axes = {
        "phi": Axis(stats.beta(20, 1.5), "logit", 0.5, 0.975, 0.9999, 1),
        "q": Axis(stats.invgamma(2.5, 0, 0.025), "log", 0.002, 0.025, 0.6, 1),
        "beta": Axis(stats.lognorm(1), "log", 0.05, 0.66, 15, 0.15),
    }
    return Case(source, {"y": y}, axes, likelihood, BOOTSTRAP, 21)


#: The check's limits were set on these.
TUNING = {
    "level, Storvik": partial(level, size=2000, conjugate=True),
    "level, Liu-West": partial(level, size=2000, conjugate=False),
    "level, Storvik, priors 100 times low": partial(
        level, size=300, conjugate=True, off=(0.01, 0.01)
    ),
    "level, Liu-West, a prior 20 times high": partial(
        level, size=500, conjugate=False, off=(20, 1)
    ),
    "level, Storvik, a prior 30 times low": partial(level, size=500, conjugate=True, off=(0.03, 1)),
    "level, Storvik, an outlier": partial(level, size=200, conjugate=True, spoil="outlier"),
    "level, Liu-West, heavy tails": partial(level, size=300, conjugate=False, spoil="heavy tails"),
    "level, Liu-West, vague priors": partial(level, size=200, conjugate=False, vague=True),
    "level, blocks": partial(level, size=300, conjugate=False, block=3),
    "trend, Storvik": partial(trend, size=500, conjugate=True),
    "long tail, Liu-West": partial(long_tail, size=1000, conjugate=False),
    "two modes": partial(two_modes, size=300),
    "two series of counts": partial(two_counts, size=500),
    "epidemic": partial(epidemic, size=200),
    "volatility": partial(volatility, size=600),
}
#: These were kept back, to try the limits on.
HELD_OUT = {
    "level, Storvik, guided": partial(level, size=5000, conjugate=True, filter="guided"),
    "level, Storvik, moves": partial(level, size=300, conjugate=True, moves=1, **BOOTSTRAP),
    "level, Liu-West, auxiliary": partial(level, size=300, conjugate=False, filter="auxiliary"),
    "level, Liu-West, seldom resampled": partial(
        level, size=200, conjugate=False, ess_threshold=0.02, **BOOTSTRAP
    ),
    "level, Liu-West, always resampled": partial(
        level, size=300, conjugate=False, ess_threshold=1, resampling="multinomial", **BOOTSTRAP
    ),
    "level, Liu-West, a prior 30 times low": partial(
        level, size=500, conjugate=False, off=(0.03, 1)
    ),
    "level, Storvik, priors 20 times high": partial(level, size=300, conjugate=True, off=(20, 20)),
    "level, Liu-West, an outlier": partial(level, size=200, conjugate=False, spoil="outlier"),
    "level, Storvik, heavy tails": partial(level, size=300, conjugate=True, spoil="heavy tails"),
    "level, Storvik, a change": partial(level, size=300, conjugate=True, spoil="change"),
    "level, Storvik, vague priors": partial(level, size=200, conjugate=True, vague=True),
    "four chains": partial(four_chains, size=200),
    "trend, Liu-West": partial(trend, size=500, conjugate=False),
    "two species": partial(two_species, size=500),
    "long tail, Storvik": partial(long_tail, size=1000, conjugate=True),
    "a whole number": partial(whole_number, size=300),
    "sparse counts": partial(two_counts, size=500, base=0.2),
    "counts beside a Kalman state": partial(beside_kalman, size=500),
    "two wells beside a switch": partial(beside_a_switch, size=500),
    "epidemic, short": partial(epidemic, size=50),
}


def case_named(name, draw=0):
    """Each name has its own readings, and each `draw` others."""
    return (TUNING | HELD_OUT)[name](np.random.default_rng([draw, *name.encode()]))
