"""`circular_t` against quadrature of its definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from smc_core.distributions import draw, log_density, moments, tails
from tests.support.laws import run


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("args", [(8, 355, 10, 360), (3, 20, 150, 360), (1.5, -2, 0.5, 24)])
def test_it_is_a_t_whose_far_mass_is_spread_round_the_circle(args, varying):
    df, loc, scale, period = args
    case, half, line = ("circular_t", *args), period / 2, stats.t(df, 0, scale)

    def density(offset):
        return line.pdf(offset) + 2 * line.sf(half) / period

    offsets = half * np.array([-0.99, -0.3, -0.01, 0, 0.1, 0.8])
    x = loc + offsets + period * np.array([0, 1, -1, 0, -3, 2])
    below = np.array([integrate.quad(density, -half, end)[0] for end in offsets])
    variance = 2 * integrate.quad(lambda offset: offset**2 * density(offset), 0, half)[0]
    assert_allclose(np.exp(run(log_density, case, x, varying=varying)), density(offsets), rtol=1e-9)
    assert_allclose(run(tails, case, x, varying=varying), [below, 1 - below], rtol=1e-6)
    found = run(lambda law, x: moments(law), case, varying=varying)
    assert_allclose(np.ravel(found), [loc, variance], rtol=1e-7)
    draws = run(lambda law, x: draw(law, "d"), case, varying=varying, size=100_000) - loc
    assert np.abs(draws).max() <= half
    error = np.mean(draws[:, None] < offsets, axis=0) - below
    assert (np.abs(error) < 4 * np.sqrt(below * (1 - below) / draws.size) + 1e-5).all()
