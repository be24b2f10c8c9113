"""Cases with one finite or continuous state that no Kalman filter can follow.

A continuous state's filter takes `fineness`, which divides its spacing, to show that it converged.
"""

import numpy as np
from scipy import special, stats

from tests.support.long_streams import recursions
from tests.support.long_streams.case import Case
from tests.support.long_streams.linear import autoregression

TRIALS = 20
WIDE_SD = 10.0


def _density(x, mean, sd):
    return np.exp(-0.5 * ((x - mean) / sd) ** 2) / (sd * recursions.ROOT_TWO_PI)


def _normalised(log_masses):
    return special.softmax(log_masses, axis=-1)


def _switching(random, size, up, down, off_mean, on_mean):
    on = [random.random() < 0.5]
    for draw in random.random(size - 1):
        on.append(draw < (1 - down if on[-1] else up))
    return {"y": random.normal(np.where(on, on_mean, off_mean), 0.7)}


def _switching_filter(columns, up, down, off_mean, on_mean):
    transition = np.array([[1 - up, up], [down, 1 - down]])
    likelihoods = _density(columns["y"][:, None], np.array([off_mean, on_mean]), 0.7)
    loglik, *on = recursions.forward(np.arange(2.0), np.full(2, 0.5), transition, likelihoods)
    return loglik, {"on": on}


def _volatility(random, size, phi, q, mu):
    return {"y": random.normal(0, np.exp((mu + autoregression(random, size, phi, q**0.5, 1)) / 2))}


def _volatility_filter(columns, phi, q, mu, fineness=1):
    h = np.arange(-6, 6, np.clip(q**0.5, 0.04, 0.3) / fineness)
    transition = _normalised(-0.5 * (h - phi * h[:, None]) ** 2 / q)
    likelihoods = np.exp(np.outer(columns["y"] ** 2, -0.5 * np.exp(-mu - h)) - (mu + h) / 2)
    loglik, *state = recursions.forward(h, _normalised(-0.5 * h**2), transition, likelihoods)
    return loglik - len(likelihoods) * np.log(recursions.ROOT_TWO_PI), {"h": state}


def _counts(random, size, q):
    gaps, exposure = random.uniform(0.3, 2.5, size), random.uniform(0.5, 2, size)
    x = 2 + autoregression(random, size, 1, np.sqrt(q * gaps), 1)
    # NumPy draws no Poisson count past 9e18, which a very long walk can reach.
    rate = exposure * np.exp(x)
    y = np.where(rate < 1e15, random.poisson(np.minimum(rate, 1e15)), np.round(rate))
    return {"t": np.cumsum(gaps), "exposure": exposure, "y": y}


def _counts_filter(columns, q, fineness=1):
    y, exposure = columns["y"], columns["exposure"]
    sds = np.sqrt(q * np.diff(columns["t"], prepend=-1))
    spacing = min(sds.min(), (1 + y.max()) ** -0.5) / (1.2 * fineness)
    x = np.arange(-25, max(np.log1p(y / exposure).max() + 3, 9), spacing)
    rows = np.column_stack([y, exposure, special.gammaln(y + 1)])
    first = spacing * _density(x, 2, 1)
    loglik, *state = recursions.random_walk(x, first, sds, recursions.POISSON, rows)
    return loglik, {"x": state}


def _share(random, size, centre, steadiness):
    x = [random.beta(2, 2)]
    for _ in range(size - 1):
        mean = 0.2 * centre + 0.8 * x[-1]
        x.append(random.beta(steadiness * mean, steadiness * (1 - mean)))
    return {"y": random.binomial(TRIALS, x).astype(float)}


def _share_filter(columns, centre, steadiness, fineness=1):
    # Even in the angle of x = sin^2, where a beta's width is the same everywhere. A beta(a, b)
    # has the density x^(a - 1/2) (1 - x)^(b - 1/2) there.
    count = 60 * fineness
    x = np.sin((np.arange(count) + 0.5) * np.pi / (2 * count)) ** 2

    def beta(a, b):
        return _normalised((a - 0.5) * np.log(x) + (b - 0.5) * np.log1p(-x))

    mean = 0.2 * centre + 0.8 * x[:, None]
    transition = beta(steadiness * mean, steadiness * (1 - mean))
    k = np.arange(TRIALS + 1)[:, None]
    binomial = special.binom(TRIALS, k) * x**k * (1 - x) ** (TRIALS - k)
    likelihoods = binomial[columns["y"].astype(int)]
    loglik, *state = recursions.forward(x, beta(2, 2), transition, likelihoods)
    return loglik, {"x": state}


def _jumps(random, size, scale, sd):
    steps = scale * random.standard_t(2, size)
    # However short the series, it has one leap far out in the tail.
    steps[size // 2] = 100 * scale
    steps[0] = random.normal(0, 5)
    return {"y": random.normal(np.cumsum(steps), sd)}


def _jumps_filter(columns, scale, sd, fineness=1):
    y, spacing = columns["y"], max(min(scale / 2, sd), sd / 50) / fineness
    reach = int((np.abs(np.diff(y)).max(initial=0) + 16 * sd) / spacing) + 5
    # Student's t with 2 degrees of freedom has the density (2 + z^2)^(-3/2).
    steps = spacing / scale * (2 + (spacing / scale * np.arange(-reach, reach + 1)) ** 2) ** -1.5
    # Far out in the prior, a scale below the least spacing must not make probability.
    steps /= max(steps.sum(), 1)
    loglik, *state = recursions.jumping_walk(y, sd, 5.0, spacing, steps)
    return loglik, {"x": state}


def _outliers(random, size, q, sd, share):
    x = autoregression(random, size, 1, q**0.5, 1000)
    return {"y": random.normal(x, np.where(random.random(size) < share, WIDE_SD, sd))}


def _outliers_filter(columns, q, sd, share, fineness=1):
    y, spacing = columns["y"], max(min(q**0.5, sd) / 1.3, 0.02) / fineness
    x = np.arange(y.min() - 7 * WIDE_SD, y.max() + 7 * WIDE_SD, spacing)
    rows = np.column_stack(np.broadcast_arrays(y, sd, WIDE_SD, share))
    first, sds = spacing * _density(x, 0, 1000), np.full(len(y), q**0.5)
    loglik, *state = recursions.random_walk(x, first, sds, recursions.TWO_NORMALS, rows)
    return loglik, {"x": state}


CASES = [
    # The readings say nothing of which state is which. The priors lean, as in `unknown_sign`.
    Case(
        "label_switching",
        """
        param up ~ beta(1, 3); param down ~ beta(1, 3)
        param off_mean ~ normal(-0.2, 1); param on_mean ~ normal(0.2, 1)
        init on ~ bernoulli(0.5); state on ~ bernoulli(where(prev(on), 1 - down, up))
        observe y ~ normal(where(on, on_mean, off_mean), 0.7)
        """,
        {
            "up": stats.beta(1, 3),
            "down": stats.beta(1, 3),
            "off_mean": stats.norm(-0.2, 1),
            "on_mean": stats.norm(0.2, 1),
        },
        {"up": 0.05, "down": 0.15, "off_mean": -1.0, "on_mean": 1.0},
        _switching,
        _switching_filter,
        other_modes=({"up": 0.15, "down": 0.05, "off_mean": 1.0, "on_mean": -1.0},),
    ),
    Case(
        "volatility",
        """
        param phi ~ beta(20, 1.5); param q ~ inv_gamma(2.5, 0.025); param mu ~ normal(0, 1)
        init h ~ normal(0, 1); state h ~ normal(phi * prev(h), sqrt(q))
        observe y ~ normal(0, exp((mu + h) / 2))
        """,
        {"phi": stats.beta(20, 1.5), "q": stats.invgamma(2.5, scale=0.025), "mu": stats.norm(0, 1)},
        {"phi": 0.95, "q": 0.08, "mu": -0.5},
        _volatility,
        _volatility_filter,
        long=2000,
    ),
    Case(
        "wandering_counts",
        """
        param q ~ inv_gamma(2, 0.02); input exposure
        init x ~ normal(2, 1); state x ~ normal(prev(x), sqrt(q * dt))
        observe y ~ poisson(exposure * exp(x))
        """,
        {"q": stats.invgamma(2, scale=0.02)},
        {"q": 0.01},
        _counts,
        _counts_filter,
        short=100,
        long=1500,
    ),
    Case(
        "bounded_state",
        f"""
        param centre ~ beta(2, 2); param steadiness ~ lognormal(4, 0.5)
        let mean = 0.2 * centre + 0.8 * prev(x)
        init x ~ beta(2, 2); state x ~ beta(steadiness * mean, steadiness * (1 - mean))
        observe y ~ binomial({TRIALS}, x)
        """,
        {"centre": stats.beta(2, 2), "steadiness": stats.lognorm(0.5, scale=np.exp(4))},
        {"centre": 0.25, "steadiness": 50.0},
        _share,
        _share_filter,
        long=2000,
    ),
    Case(
        "jumps",
        """
        param scale ~ lognormal(-1, 0.7); param sd ~ lognormal(-0.5, 0.7)
        init x ~ normal(0, 5); state x ~ student_t(2, prev(x), scale)
        observe y ~ normal(x, sd)
        """,
        {
            "scale": stats.lognorm(0.7, scale=np.exp(-1)),
            "sd": stats.lognorm(0.7, scale=np.exp(-0.5)),
        },
        {"scale": 0.3, "sd": 0.5},
        _jumps,
        _jumps_filter,
        short=150,
        long=1500,
    ),
    Case(
        "outliers",
        f"""
        param q ~ inv_gamma(2, 0.2); param sd ~ lognormal(-0.5, 0.7); param share ~ beta(2, 20)
        init x ~ normal(0, 1000); state x ~ normal(prev(x), sqrt(q))
        observe y ~ mixture(1 - share, normal(x, sd), share, normal(x, {WIDE_SD}))
        """,
        {
            "q": stats.invgamma(2, scale=0.2),
            "sd": stats.lognorm(0.7, scale=np.exp(-0.5)),
            "share": stats.beta(2, 20),
        },
        {"q": 0.1, "sd": 0.6, "share": 0.06},
        _outliers,
        _outliers_filter,
        short=120,
        long=1500,
    ),
]
