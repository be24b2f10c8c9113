"""Cases with no state, or with a state that is noiseless given its uncertain start."""

import math

import numpy as np
from numba import njit
from scipy import signal, stats

from tests.support.long_streams.case import Case
from tests.support.long_streams.linear import autoregression
from tests.support.long_streams.recursions import kalman

#: A cell's open-circuit voltage, which is linear between these charges.
CHARGES = [0, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 0.9, 1]
VOLTS = [3.0, 3.3, 3.45, 3.55, 3.65, 3.8, 3.98, 4.07, 4.2]
RELAXATION = math.exp(-5 / 30)


def _normal_loglik(errors, sd):
    return -0.5 * (errors @ errors / sd**2 + len(errors) * np.log(2 * np.pi * sd**2))


def _curve(random, size, top, half, sd):
    dose = random.exponential(3, size)
    return {"dose": dose, "y": random.normal(top * dose / (half + dose), sd)}


def _curve_filter(columns, top, half, sd):
    dose = columns["dose"]
    return _normal_loglik(columns["y"] - top * dose / (half + dose), sd), {}


@njit(cache=True)
def _orbit(u, v, size):
    """The prey at each reading, and the last predators. Symplectic steps keep the orbit closed."""
    prey = np.full(size, u)
    for k in range(1, size):
        for _ in range(2):
            u *= math.exp(0.125 * (1 - 0.1 * v))
            v *= math.exp(0.125 * (0.075 * u - 1.5))
        prey[k] = u
    return prey, v


def _predator_prey(random, size, u, v):
    return {"t": 0.25 * np.arange(size), "y": random.normal(_orbit(u, v, size)[0], 2)}


def _predator_prey_filter(columns, u, v):
    prey, predators = _orbit(u, v, len(columns["y"]))
    return _normal_loglik(columns["y"] - prey, 2), {"u": (prey[-1], 0), "v": (predators, 0)}


def _cell(current, z):
    """The last charge, the last mean of v, and each mean voltage."""
    drawn = np.append(0, current[1:])
    charge = z - np.cumsum(drawn) * 5 / 9000
    v = signal.lfilter([0.015 * (1 - RELAXATION)], [1, -RELAXATION], drawn)
    return charge[-1], v[-1], np.interp(charge, CHARGES, VOLTS) - v - 0.02 * current


def _battery(random, size, z):
    # Each 400 readings discharge the cell by 0.22, in pulses, and charge it again.
    k = np.arange(size)
    current = np.where(k % 400 < 200, 2.0, -2.0) + np.where(k % 20 < 10, 1.0, -1.0)
    v = autoregression(random, size, RELAXATION, 5e-8**0.5, 0.01)
    return {"I": current, "V": random.normal(_cell(current, z)[2] - v, 0.005)}


def _battery_filter(columns, z):
    charge, v, volts = _cell(columns["I"], z)
    noise = np.full(len(volts), 5e-8)
    rest = columns["V"] - volts
    loglik, mean, variance = kalman(rest, noise, 0.005**2, 0.0, 0.01**2, RELAXATION, -1.0)
    return loglik, {"z": (charge, 0), "v": (v + mean, variance)}


CASES = [
    Case(
        "static_curve",
        """
        param top ~ lognormal(2, 1); param half ~ lognormal(0, 1); param sd ~ lognormal(0, 1)
        input dose
        observe y ~ normal(top * dose / (half + dose), sd)
        """,
        {"top": stats.lognorm(1, scale=np.exp(2))}
        | dict.fromkeys(["half", "sd"], stats.lognorm(1)),
        {"top": 10.0, "half": 4.0, "sd": 1.0},
        _curve,
        _curve_filter,
    ),
    Case(
        "predator_prey",
        """
        init u ~ lognormal(log(10), 0.5); state u = prev(u) * exp(dt * (1 - 0.1 * prev(v)))
        init v ~ lognormal(log(5), 0.5); state v = prev(v) * exp(dt * (0.075 * u - 1.5))
        observe y ~ normal(u, 2)
        """,
        {"u": stats.lognorm(0.5, scale=10), "v": stats.lognorm(0.5, scale=5)},
        {"u": 13.0, "v": 4.0},
        _predator_prey,
        _predator_prey_filter,
        short=100,
        long=1000,
        settings={"step": 0.125},
        starts=("u", "v"),
    ),
    Case(
        "battery",
        """
        input I; param a = exp(-5 / 30)
        init z ~ uniform(0.2, 1); state z = prev(z) - 5 * I / 9000
        init v ~ normal(0, 0.01); state v ~ normal(a * prev(v) + 0.015 * (1 - a) * I, sqrt(5e-8))
        observe V ~ normal(lookup(ocv, 20 * z) - v - 0.02 * I, 0.005)
        """,
        {"z": stats.uniform(0.2, 0.8)},
        {"z": 0.7},
        _battery,
        _battery_filter,
        long=2000,
        settings={"tables": {"ocv": np.interp(np.arange(21) / 20, CHARGES, VOLTS).tolist()}},
        starts=("z",),
    ),
]
