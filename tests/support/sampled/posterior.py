"""A posterior's quantiles after every reading, by quadrature. No code is shared with the product.

A likelihood here is a generator. It takes one array for each parameter, which broadcast to the
grid, and yields log p(y_t | y_1, ..., y_t-1, parameters) for each reading in turn.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import interpolate, special

LEVELS = [0.05, 0.5, 0.95]
#: For each scale: from the real line, to it, and the log of the first one's slope.
_SCALES = {
    "line": (lambda u: u, lambda x: x, np.zeros_like),
    "log": (np.exp, np.log, lambda u: u),
    "logit": (special.expit, special.logit, lambda u: -np.logaddexp(0, u) - np.logaddexp(0, -u)),
}


@dataclass(frozen=True)
class Axis:
    """A parameter's grid, u = centre + finest * sinh(k) for evenly spaced k, on its `scale`.

    The spacing grows with the distance from `centre`, so that one grid resolves both the wide
    posterior of the first readings and the narrow one of the last.
    """

    prior: Any
    scale: str
    low: float
    centre: float
    high: float
    finest: float = 0.1

    def steps(self, count):
        low, centre, high = _SCALES[self.scale][1](np.array([self.low, self.centre, self.high]))
        return np.linspace(
            *np.arcsinh(np.array([low - centre, high - centre]) / self.finest), count
        )

    def _line(self, steps):
        return _SCALES[self.scale][1](self.centre) + self.finest * np.sinh(steps)

    def values(self, steps):
        return _SCALES[self.scale][0](self._line(steps))

    def log_prior(self, steps):
        """The prior's log density in k. A whole number's is continued between its values."""
        density = self.prior if callable(self.prior) else self.prior.logpdf
        slope = _SCALES[self.scale][2](self._line(steps)) + np.log(np.cosh(steps))
        return density(self.values(steps)) + slope


def quantiles(axes, likelihood, count):
    """For each parameter the `LEVELS` after each reading, shape (readings, 3)."""
    steps = [axis.steps(count) for axis in axes.values()]
    log_weight = sum(np.ix_(*(a.log_prior(k) for a, k in zip(axes.values(), steps, strict=True))))
    grid = np.ix_(*(axis.values(k) for axis, k in zip(axes.values(), steps, strict=True)))
    margins = []
    for increment in likelihood(**dict(zip(axes, grid, strict=True))):
        log_weight = log_weight + increment
        weights = np.exp(np.maximum(log_weight - log_weight.max(), -60))
        margins.append([np.einsum(weights, range(len(axes)), [i]) for i in range(len(axes))])
    found = {}
    for (name, axis), k, margin in zip(
        axes.items(), steps, np.swapaxes(margins, 0, 1), strict=True
    ):
        fine = np.linspace(k[0], k[-1], 8 * count)
        density = np.exp(interpolate.CubicSpline(k, np.log(margin), axis=1)(fine))
        below = np.cumsum(density, axis=1) - density / 2
        below /= density.sum(axis=1, keepdims=True)
        found[name] = axis.values(np.array([np.interp(LEVELS, row, fine) for row in below]))
    return found


def kalman(readings, slope, noise, reading_noise, start, gain=1.0, offset=0.0):
    """x' = slope x + normal(0, noise), y = offset + gain x + normal(0, reading_noise).

    The noises are variances, and so is `start`, of the first x around 0.
    """
    mean, variance = 0.0, start
    for reading in readings:
        spread, error = gain**2 * variance + reading_noise, reading - offset - gain * mean
        yield -0.5 * (np.log(spread) + error**2 / spread)
        mean = slope * (mean + gain * variance / spread * error)
        variance = slope**2 * variance * reading_noise / spread + noise


def coupled_kalman(readings, a, push, b, noises, reading_noise, second_is_read):
    """u' = a u, v' = push u + b v, with the variances `noises`; both start as normal(0, 1).

    The reading is v plus noise, or u + v unless `second_is_read` alone.
    """
    share = 0.0 if second_is_read else 1.0
    u, v, uu, uv, vv = 0.0, 0.0, 1.0, 0.0, 1.0
    for reading in readings:
        with_u, with_v = share * uu + uv, share * uv + vv
        spread, error = share * with_u + with_v + reading_noise, reading - share * u - v
        yield -0.5 * (np.log(spread) + error**2 / spread)
        u, v = u + with_u / spread * error, v + with_v / spread * error
        uu, uv, vv = uu - with_u**2 / spread, uv - with_u * with_v / spread, vv - with_v**2 / spread
        u, v = a * u, push * u + b * v
        uu, uv, vv = (
            a**2 * uu + noises[0],
            a * (push * uu + b * uv),
            push**2 * uu + 2 * push * b * uv + b**2 * vv + noises[1],
        )


def forward(readings, first, moves, density):
    """The forward algorithm over the last axis. `moves[..., i, j]` is P(j | i).

    `moves` may depend on the first two parameters, and `density(y)` on any of them.
    """
    belief = first / first.sum()
    for reading in readings:
        joint = belief * density(reading) + 1e-100
        total = joint.sum(axis=-1, keepdims=True)
        yield np.log(total[..., 0])
        belief = joint / total
        if belief.ndim == 4:
            belief = belief @ moves[:, :, 0]
        else:
            belief = (belief[..., None, :] @ moves)[..., 0, :]


def normal_moves(states, mean, variance):
    """The `moves` on a grid of `states` to normal(mean, variance), where `mean` is by state."""
    log_density = -0.5 * (states - mean[..., None]) ** 2 / variance[..., None, None]
    return special.softmax(log_density, axis=-1) + 1e-100


def together(*chains):
    """The likelihood of chains that are independent given the parameters."""
    return (sum(increments) for increments in zip(*chains, strict=True))
