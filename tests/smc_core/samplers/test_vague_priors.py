"""Priors with mass beyond the range of floats, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy import special, stats

from smc_core import Filter
from smc_core.language import read_model
from smc_core.offline import fit
from smc_core.offline.parameter_space import ParameterSpace
from smc_core.samplers.parameters import Parameters
from tests.support import long_streams

pytestmark = pytest.mark.untraced

Y = np.array([0.3, -1.0, 2.5, 0.9, 1.4, -0.2])
#: Each has the log evidence that conjugacy gives. Only in the first does the likelihood vanish
#: beyond the floats: in the others, what lies there holds half of the posterior.
CASES = {
    "a variance": (
        "param v ~ inv_gamma(0.001, 0.001); observe y ~ normal(0, sqrt(v))",
        Y,
        stats.multivariate_t(np.zeros(6), np.eye(6), df=0.002).logpdf(Y),
    ),
    "a rate": (
        "param r ~ gamma(0.001, 0.001); observe y ~ poisson(r)",
        [0] * 6,
        0.001 * np.log(0.001 / 6.001),
    ),
    "a chance": (
        "param p ~ beta(0.01, 0.01); observe y ~ bernoulli(p)",
        [1] * 6,
        special.betaln(6.01, 0.01) - special.betaln(0.01, 0.01),
    ),
}


def evidence(method, source, y, seed):
    if method == "ibis":
        live = Filter(source=source, learning="ibis", ess_threshold=1, seed=seed)
        return live.update_many(y).estimates[-1].loglik
    return fit(method, {"source": source}, y, seed=seed, particles=1000).loglik


@pytest.mark.parametrize("method", ["ibis", "temper"])
@pytest.mark.parametrize("case", CASES)
def test_the_evidence_is_the_conjugate_one(case, method):
    source, y, exact = CASES[case]
    found = [evidence(method, source, y, seed) for seed in range(4)]
    assert np.mean(found) == pytest.approx(exact, abs=0.25)


@pytest.mark.parametrize(("kind", "options"), [("temper", {}), ("smc2", {"draws": 250})])
def test_the_posterior_keeps_its_share_beyond_the_floats(kind, options):
    source, y, exact = CASES["a rate"]
    result = fit(kind, {"source": source, "seed": 1}, y, **options)
    share = stats.gamma(0.001, scale=1 / 6.001).cdf(1e-299)
    assert (result.draws["r"] < 1e-299).mean() == pytest.approx(share, abs=0.06)
    assert result.loglik == pytest.approx(exact, abs=0.02)


def test_ibis_has_the_evidence_of_a_level_with_two_vague_variances():
    series = long_streams.short("vague_priors")
    streams = (Filter(**series.config, learning="ibis", seed=seed) for seed in range(2))
    found = [each.update_many(series.readings).estimates[-1].loglik for each in streams]
    assert np.mean(found) == pytest.approx(series.exact.loglik, abs=0.45)  # a run's sd is 0.2


@pytest.mark.parametrize(
    "priors",
    [
        "param a ~ inv_gamma(0.001, 0.001)",
        "param a ~ gamma(0.001, 0.001)",
        "param a ~ beta(0.002, 0.05)",
        "param a ~ lognormal(0, 800)",
        "param a ~ mixture(0.3, exponential(1), 0.7, gamma(0.001, 1))",
        "param s ~ uniform(0.001, 0.001000001); param a ~ gamma(s, 1)",
    ],
)
def test_the_density_of_a_coordinate_is_proper_and_is_the_law_of_its_draws(priors):
    model = read_model(f"{priors}; observe y ~ normal(a, 1)", {}, {})
    many, rng = Parameters(model.params, model.table_data), np.random.default_rng(0)
    z = np.linspace(-20_000, 20_000, 400_001)
    others = len(model.params) - 1
    _, log_prior, log_jacobian = many.decode(np.column_stack([*[0 * z] * others, z]))
    mass = np.cumsum(np.exp(log_prior + log_jacobian - others * stats.norm.logpdf(0))) * 0.1
    assert mass[-1] == pytest.approx(1, abs=0.002)
    for points in (many.encode(many.draw(3000, rng), rng), ParameterSpace(model).draw(3000, rng)):
        assert stats.kstest(points[:, -1], lambda x: np.interp(x, z + 0.05, mass)).pvalue > 0.001
