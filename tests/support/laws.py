"""Distributions written as plain tuples, for the product and for SciPy."""

import numpy as np
from scipy import stats

from smc_core.distributions import Distribution
from smc_core.graph.nodes import constant, symbol
from smc_core.graph.program import evaluate


class _BetaBinomial(type(stats.betabinom)):
    """SciPy's upper tail is one minus its lower, which loses digits. This is the mirrored lower."""

    def _sf(self, x, n, a, b):
        return self._cdf(n - np.floor(x) - 1, n, b, a)


SCIPY = {
    "normal": stats.norm,
    "student_t": stats.t,
    "laplace": stats.laplace,
    "cauchy": stats.cauchy,
    "weibull": lambda shape, scale: stats.weibull_min(shape, scale=scale),
    "beta_binomial": _BetaBinomial(name="beta_binomial"),
    "von_mises": lambda mean, kappa: stats.vonmises(kappa, mean),
    "uniform": lambda low, high: stats.uniform(low, high - low),
    "beta": stats.beta,
    "lognormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    "half_normal": lambda sd: stats.halfnorm(scale=sd),
    "gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
    "inv_gamma": lambda shape, scale: stats.invgamma(shape, scale=scale),
    "exponential": lambda rate: stats.expon(scale=1 / rate),
    "bernoulli": stats.bernoulli,
    "binomial": stats.binom,
    "poisson": stats.poisson,
    "neg_binomial": lambda mean, size: stats.nbinom(size, size / (size + mean)),
    "categorical": lambda *p: stats.rv_discrete(values=(range(len(p)), np.divide(p, sum(p)))),
}
DISCRETE = {"bernoulli", "binomial", "beta_binomial", "poisson", "neg_binomial", "categorical"}


def law(name, *args):
    """With constant arguments. A mixture's are weight, part, weight, part, ..."""
    if name == "mixture":
        return Distribution(name, tuple(map(constant, args[::2])), args[1::2])
    return Distribution(name, tuple(map(constant, args)))


def run(build, case, x=0.0, *, varying=True, size=None, seed=0):
    """Evaluate `build(dist, x)`, with the arguments as columns or as constants."""
    name, *args = case
    x = np.broadcast_to(np.asarray(x, dtype=float), size or np.size(x)).copy()
    columns = {"x": x} | {f"a{k}": np.full(x.size, float(arg)) for k, arg in enumerate(args)}
    symbols = tuple(symbol(f"a{k}") for k in range(len(args)))
    built = build(Distribution(name, symbols) if varying else law(*case), symbol("x"))
    if isinstance(built, tuple):
        return evaluate(list(built), columns, seed=seed)
    return evaluate([built], columns, seed=seed)[0]
