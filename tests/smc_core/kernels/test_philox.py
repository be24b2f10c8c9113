"""The generator against its published answers, and the independence of what is built on it."""

import numba
import numpy as np
import pytest
from scipy import stats

from smc_core.graph import noise
from smc_core.graph.program import Function, evaluate
from smc_core.kernels.philox import random_bits
from smc_core.kernels.vectors import LANES, from_bits, store


@numba.njit
def _fill(out, seed, site, step, transition, first):
    high, low = random_bits((seed, site, step, transition), first, 0)
    store(out, from_bits(high))
    store(out + 8 * LANES, from_bits(low))


@pytest.mark.parametrize(
    ("counter", "key", "answer"),
    [  # The known answers for philox4x32-10 that come with the Random123 library.
        ((0, 0, 0, 0), (0, 0), "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
        ((0xFFFFFFFF,) * 4, (0xFFFFFFFF,) * 2, "408f276d 41c83b0e a20bc7c6 6d5451fd"),
        (
            (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
            (0xA4093822, 0x299F31D0),
            "d16cfe09 94fdcceb 5001e420 24126ea1",
        ),
    ],
)
def test_known_answers(counter, key, answer):
    out = np.zeros(2 * LANES, np.uint64)
    seed = np.array(key[0] | key[1] << 32, np.uint64).view(np.int64)[()]
    _fill(out.ctypes.data, seed, *counter[1:], counter[0])
    assert f"{out[0]:016x}{out[LANES]:016x}" == answer.replace(" ", "")


def test_normals_have_the_right_body_and_tails():
    (z,) = evaluate([noise.normal("z")], {}, size=4_000_000, seed=1)
    edges = np.linspace(-4.4, 4.4, 177)
    counts = np.bincount(np.searchsorted(edges, z))
    expected = z.size * np.diff(np.r_[0, stats.norm.cdf(edges), 1])
    assert stats.chisquare(counts, expected).pvalue > 1e-4
    for power, moment, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)]:
        assert abs((z**power).mean() - moment) < 4 * np.sqrt(variance / z.size)


def test_uniforms_fill_the_open_interval_with_all_their_bits():
    (u,) = evaluate([noise.uniform("u")], {}, size=500_000, seed=2)
    assert u.min() > 0 and u.max() < 1
    assert stats.kstest(u, "uniform").pvalue > 1e-4
    assert stats.kstest(u * 2.0**36 % 1, "uniform").pvalue > 1e-4
    assert np.unique(u).size == u.size


def draws(label):
    return [
        noise.normal(label),
        noise.uniform(label),
        noise.gamma(label, 0.7),
        noise.poisson(label, 40),
        noise.binomial(label, 100, 0.3),
        noise.von_mises(label, 2),
    ]


def scores(rows):
    """Standardised rows and their absolute values, which show dependence without correlation."""
    return stats.zscore(rows, axis=1), stats.zscore(abs(stats.zscore(rows, axis=1)), axis=1)


def test_labels_kinds_steps_and_seeds_are_independent():
    size, function = 40_000, Function(draws("a") + draws("b"))
    keys = [(0, 0), (0, 1), (1, 0), (1, 1), (2**32, 0), (0, 2**32), (2**62 + 1, 2**40)]
    for rows in scores(np.vstack([function({}, size, seed, step) for seed, step in keys])):
        assert abs(rows @ rows.T / size - np.eye(len(rows))).max() < 5.2 / np.sqrt(size)


def test_particles_are_independent_at_every_distance():
    size = 2**16
    for rows in scores(np.array(evaluate(draws("a"), {}, size, seed=3))):
        correlations = np.fft.irfft(abs(np.fft.rfft(rows)) ** 2)[:, 1:1100] / size
        assert abs(correlations).max() < 5.2 / np.sqrt(size)


@pytest.mark.parametrize("size", [1, 15, 17, 33, 65, 255, 257, 1000])
def test_a_particles_draw_does_not_depend_on_how_many_there_are(size):
    function = Function(draws("a"))
    assert np.array_equal(function({}, size, 5, 9), function({}, 1100, 5, 9)[:, :size])
