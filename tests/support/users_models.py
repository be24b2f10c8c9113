"""Models that are not in the catalogue, written as users write them, each with some readings."""

import numpy as np

_random = np.random.default_rng(0)
_WANDER = np.cumsum(_random.normal(0, 0.4, 12)) + _random.normal(0, 0.4, 12)


def _rows(**columns):
    rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


_TIMES = np.cumsum([1, 0.5, 2, 0, 1, 0.3, 1, 3, 1, 0.7, 1, 1])

MODELS = {
    "cooling room": (
        """param k ~ lognormal(-2, 0.5); input outside = 5; input heater = 0
        init T ~ normal(20, 2)
        state T ~ normal(prev(T) - k * (prev(T) - outside) * dt + 0.5 * heater * dt, 0.3 * sqrt(dt))
        observe temp ~ normal(T, 0.7)""",
        _rows(t=_TIMES, temp=20 - 0.8 * _TIMES + _WANDER, heater=np.arange(12) % 2),
    ),
    "mean reversion": (
        """param mu ~ normal(0, 2); param theta ~ gamma(4, 8)
        let decay = exp(-theta * dt)
        init x ~ normal(mu, 1)
        state x ~ normal(mu + decay * (prev(x) - mu), sqrt((1 - decay^2) / (2 * theta)) * 0.5)
        observe y ~ normal(x, 0.6)""",
        _rows(t=_TIMES, y=_WANDER),
    ),
    "AR(2) in companion form": (
        """param a ~ normal(0.5, 0.3); param b ~ normal(0, 0.3); param q ~ inv_gamma(4, 1)
        init x ~ normal(0, 1); init old ~ normal(0, 1)
        state x ~ normal(a * prev(x) + b * prev(old), sqrt(q)); state old = prev(x)
        observe y ~ normal(x, 0.7)""",
        _rows(y=_WANDER),
    ),
    "ARMA(1, 1)": (
        """param phi ~ uniform(-1, 1); let shock ~ normal(0, 0.5)
        init x ~ normal(0, 1); init e = 0
        state x = phi * prev(x) + shock + 0.4 * prev(e); state e = shock
        observe y ~ normal(x, 0.6)""",
        _rows(y=_WANDER),
    ),
    "two sensors, one biased": (
        """param bias ~ normal(0, 1); param tau ~ gamma(4, 2)
        init x ~ normal(0, 1); state x ~ normal(prev(x), 0.4)
        observe good ~ normal(x, 0.7); observe cheap ~ normal(x + bias, 1 / sqrt(tau))""",
        _rows(good=[None, *_WANDER[1:]], cheap=[*(_WANDER[:9] + 0.8), None, None, 0.5]),
    ),
    "regression that drifts": (
        """input price; init slope ~ normal(0, 1); init base ~ normal(0, 1)
        state slope ~ normal(prev(slope), 0.2); state base = prev(base)
        observe sales ~ normal(base + slope * price, 0.8); report at_two = base + 2 * slope""",
        _rows(sales=_WANDER, price=np.cos(np.arange(12))),
    ),
    "growth benchmark": (
        """param q ~ inv_gamma(5, 20); init x ~ normal(0, 2)
        state x ~ normal(prev(x) / 2 + 25 * prev(x) / (1 + prev(x)^2) + 8 * cos(1.2 * t), sqrt(q))
        observe y ~ normal(x^2 / 20, 2)""",
        _rows(y=[0.5, 3.0, 0.2, 5.0, 1.0, 1.5, 4.0, 0.4]),
    ),
    "pendulum": (
        """init angle_ ~ normal(0.8, 0.3); init speed ~ normal(0, 0.3)
        state speed ~ normal(prev(speed) - 0.3 * sin(prev(angle_)) * dt, 0.1)
        state angle_ = prev(angle_) + speed * dt
        observe side ~ normal(sin(angle_), 0.3)""",
        _rows(side=0.7 * np.cos(0.53 * np.arange(12))),
    ),
    "bearings only": (
        """init x ~ normal(10, 2); init y ~ normal(5, 2); init vx ~ normal(-1, 0.3)
        state vx ~ normal(prev(vx), 0.1); state x ~ normal(prev(x) + vx, 0.2)
        state y ~ normal(prev(y), 0.2)
        observe bearing ~ von_mises(atan2(y, x), 80); report range_ = hypot(x, y)""",
        _rows(bearing=np.arctan2(5, 10 - np.arange(12))),
    ),
    "robot with a compass": (
        """angle heading; input turn = 0
        init heading ~ normal(3, 0.3); init x ~ normal(0, 1)
        state heading ~ normal(prev(heading) + turn, 0.1)
        state x ~ normal(prev(x) + cos(heading), 0.3)
        observe compass ~ von_mises(heading, 20); observe gps ~ normal(x, 1)""",
        _rows(compass=[3, 3.1, -3.1, -3, -2.9, -2.9], gps=-np.arange(6.0), turn=[0.08] * 6),
    ),
    "Ricker population": (
        """param r ~ normal(0.5, 0.2); init n ~ lognormal(3, 0.3)
        state n ~ lognormal(log(prev(n)) + r * (1 - prev(n) / 40), 0.15)
        observe caught ~ poisson(0.5 * n)""",
        _rows(caught=[9, 13, 15, 19, 17, 22, 24, 18, 20, 21]),
    ),
    "survival and births": (
        """param survive ~ beta(8, 2); param births ~ gamma(6, 2)
        init n ~ poisson(15)
        let alive ~ binomial(prev(n), survive); let born ~ poisson(births * dt)
        state n = alive + born; observe seen ~ binomial(n, 0.6)""",
        _rows(seen=[9, 10, 8, 11, 7, 9, 12, 10]),
    ),
    "wear": (
        """param rate ~ gamma(8, 2); init worn = 0
        let more ~ gamma(2 * dt, rate); state worn = prev(worn) + more
        observe depth ~ normal(worn, 0.6); report failed = worn > 5""",
        _rows(depth=0.45 * np.arange(12) + 0.3 * _WANDER),
    ),
    "battery": (
        """input amps; param capacity ~ normal(20, 2)
        init charge ~ uniform(0.6, 1)
        state charge ~ normal(prev(charge) - amps * dt / capacity, 0.01)
        observe volts ~ normal(3 + 1.2 * charge - 0.05 * amps, 0.05)""",
        _rows(volts=3.95 - 0.06 * np.arange(10), amps=[1] * 10),
    ),
    "tank that cannot go below empty": (
        """init level ~ half_normal(2); let inflow ~ normal(0, 0.5)
        state level = max(prev(level) + inflow, 0); observe gauge ~ laplace(level, 0.5)""",
        _rows(gauge=abs(_WANDER)),
    ),
    "heavy tails": (
        """param s ~ half_normal(0.7); init x ~ normal(0, 1)
        state x ~ student_t(4, prev(x), 0.3); observe y ~ student_t(4, x, s + 0.2)""",
        _rows(y=_WANDER + 5 * (np.arange(12) == 6)),
    ),
    "jumps": (
        """init x ~ normal(0, 1)
        state x ~ mixture(0.9, normal(prev(x), 0.1), 0.1, normal(prev(x), 3))
        observe y ~ mixture(0.95, normal(x, 0.6), 0.05, uniform(-10, 10))""",
        _rows(y=[0.1, -0.2, 0.3, 3.1, 2.8, 3.3, -6, 3.0]),
    ),
    "machine that breaks": (
        """param fail ~ beta(1, 9); param loud ~ gamma(12, 2)
        init broken = 0; state broken ~ bernoulli(where(prev(broken), 1, fail))
        observe knocks ~ poisson(where(broken, loud, 2))""",
        _rows(knocks=[1, 3, 2, 2, 4, 5, 7, 4, 6]),
    ),
    "volatility with leverage": (
        """param rho ~ uniform(-0.9, 0); init h ~ normal(0, 0.7); init shock = 0
        state shock ~ normal(0, 1); state h = 0.9 * prev(h) + 0.3 * shock
        observe y ~ normal(rho * shock * exp(h / 2), sqrt(1 - rho^2) * exp(h / 2))""",
        _rows(y=_random.normal(size=12)),
    ),
    "level with changing noise": (
        """init x ~ normal(0, 1); init h ~ normal(-1, 0.5); param q ~ inv_gamma(4, 0.3)
        state h ~ normal(prev(h), sqrt(q)); state x ~ normal(prev(x), 0.4)
        observe y ~ normal(x, exp(h / 2))""",
        _rows(y=_WANDER),
    ),
    "conversion rate": (
        """input visits; init z ~ normal(-2, 1); state z ~ normal(prev(z), 0.2)
        observe sales ~ binomial(visits, logistic(z)); report rate = logistic(z)""",
        _rows(visits=[30, 0, 25, 40, 35, 28], sales=[4, 0, 2, 7, 8, 5]),
    ),
    "overdispersed weekly counts": (
        """param size ~ gamma(5, 1); param swing ~ normal(0, 0.5)
        init z ~ normal(1.5, 0.5); state z ~ normal(prev(z), 0.1)
        observe calls ~ neg_binomial(exp(z + swing * sin(2 * pi * t / 7)), size)""",
        _rows(calls=[7, 9, 5, 2, 3, 2, 6, 8, 10, 4]),
    ),
    "rainfall": (
        """param shape ~ lognormal(0.5, 0.3); init z ~ normal(0, 0.5)
        state z ~ normal(0.7 * prev(z), 0.4); observe mm ~ gamma(shape, shape * exp(-z))""",
        _rows(mm=np.exp(_WANDER / 2)),
    ),
    "calibration curve": (
        """param top ~ lognormal(1, 0.4); param half ~ uniform(0.5, 4); input dose
        observe signal ~ normal(top * dose / (half + dose), 0.4)""",
        _rows(dose=[0.5, 1, 2, 4, 8, 3], signal=[0.7, 1.0, 1.6, 2.1, 2.3, 1.7]),
    ),
    "groups that share a mean": (
        """param centre ~ normal(0, 1); param a ~ normal(centre, 0.5); param b ~ normal(centre, 0.5)
        observe first ~ normal(a, 1); observe second ~ normal(b, 1)""",
        _rows(first=[0.5, 1.2, None, 0.8], second=[None, 0.1, -0.4, 0.6]),
    ),
    "unknown number of sources": (
        """param count ~ poisson(3); init z ~ normal(0, 0.3); state z ~ normal(0.5 * prev(z), 0.3)
        observe level ~ normal(count + z, 1.5)""",
        _rows(level=[4.2, 3.1, 5.0, 4.4, 3.8]),
    ),
    "decay with no noise": (
        """param rate ~ uniform(0, 0.5); init x ~ normal(5, 1)
        state x = prev(x) * exp(-rate * dt); observe y ~ normal(x, 0.7)""",
        _rows(t=_TIMES, y=5 * np.exp(-0.2 * (_TIMES - 1)) + 0.3 * _WANDER),
    ),
    "product of two states": (
        """init gain ~ normal(1, 0.3); init x ~ normal(0, 1)
        state gain ~ normal(prev(gain), 0.05); state x ~ normal(0.9 * prev(x), 0.4)
        observe y ~ normal(gain * x, 0.6)""",
        _rows(y=_WANDER),
    ),
}
