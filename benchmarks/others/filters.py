"""The peers' filters, one reading at a time. Each gives the mean, variance, ESS and likelihood."""

import json
import sys
import time

import numpy as np

PHI, SIGMA, BETA = 0.974324, 0.169728, 0.631817
START_SD = SIGMA / np.sqrt(1 - PHI**2)


def with_particles(readings, size, seed):
    import particles
    from particles import collectors, state_space_models

    np.random.seed(seed)
    mu = 2 * np.log(BETA)
    model = state_space_models.StochVol(mu=mu, rho=PHI, sigma=SIGMA)
    problem = state_space_models.Bootstrap(ssm=model, data=readings)
    smc = particles.SMC(fk=problem, N=size, resampling="systematic", collect=[collectors.Moments()])
    start = time.perf_counter()
    for _ in readings:
        next(smc)
    return time.perf_counter() - start, smc.logLt, smc.summaries.moments[-1]["mean"] - mu


def with_numpy(readings, size, seed):
    random = np.random.Generator(np.random.SFC64(seed))
    h, work, weights = START_SD * random.standard_normal(size), np.empty(size), np.empty(size)
    log_weights, log_total, loglik = np.zeros(size), np.log(size), 0.0
    offset = np.log(BETA * np.sqrt(2 * np.pi))
    start = time.perf_counter()
    for y in readings:
        random.standard_normal(out=work)
        work *= SIGMA
        h *= PHI
        h += work
        np.exp(np.negative(h, out=work), out=work)
        work *= (y / BETA) ** 2
        work += h
        work *= 0.5
        log_weights -= work
        peak = log_weights.max()
        np.exp(np.subtract(log_weights, peak, out=weights), out=weights)
        total = weights.sum()
        loglik += peak + np.log(total) - log_total - offset
        log_total = peak + np.log(total)
        mean = weights @ h / total
        np.square(np.subtract(h, mean, out=work), out=work)
        _variance = weights @ work / total
        if total**2 / (weights @ weights) < size / 2:
            ends = (np.cumsum(weights) * (size / total) + random.random()).astype(np.intp)
            ends[-1] = size
            h = np.repeat(h, np.diff(np.minimum(ends, size), prepend=0))
            log_weights[:], log_total = 0, np.log(size)
    return time.perf_counter() - start, loglik, mean


_jitted = {}


def with_jax(readings, size, seed):
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def step(carry, y):
        key, h, log_weights = carry
        key, moving, picking = jax.random.split(key, 3)
        h = PHI * h + SIGMA * jax.random.normal(moving, (size,))
        log_weights -= 0.5 * (h + (y / BETA) ** 2 * jnp.exp(-h) + np.log(2 * np.pi * BETA**2))
        increment = jax.nn.logsumexp(log_weights)
        weights = jnp.exp(log_weights - increment)
        mean, ess = weights @ h, 1 / (weights @ weights)
        variance = weights @ (h - mean) ** 2

        def resample():
            ends = (jnp.cumsum(weights) * size + jax.random.uniform(picking)).astype(int)
            ancestors = jnp.cumsum(jnp.zeros(size, int).at[ends].add(1, mode="drop"))
            return h[ancestors], jnp.full(size, -np.log(size))

        kept = jax.lax.cond(ess < size / 2, resample, lambda: (h, log_weights - increment))
        return (key, *kept), jnp.stack([increment, mean, variance, ess])

    key, first = jax.random.split(jax.random.key(seed))
    carry = key, START_SD * jax.random.normal(first, (size,)), jnp.full(size, -np.log(size))
    if size not in _jitted:
        _jitted[size] = jax.jit(step, donate_argnums=0).lower(carry, 0.0).compile()
    loglik, start = 0.0, time.perf_counter()
    for y in readings:
        carry, estimate = _jitted[size](carry, y)
        increment, mean, _variance, _ess = np.asarray(estimate)
        loglik += increment
    return time.perf_counter() - start, loglik, mean


def with_filterpy(readings, _size, _seed):
    """Position and velocity. Its log-likelihood is computed on demand, so it is not timed."""
    from filterpy.kalman import KalmanFilter

    def run(scored):
        kalman = KalmanFilter(dim_x=2, dim_z=1)
        kalman.F, kalman.H = np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]])
        kalman.Q, kalman.R = np.diag([0.25, 0.01]), np.eye(1)
        loglik, start = 0.0, time.perf_counter()
        for position, y in enumerate(readings):
            if position:
                kalman.predict()
            kalman.update(y)
            if scored:
                loglik += kalman.log_likelihood
        return time.perf_counter() - start, loglik, kalman.x[0, 0]

    return run(False)[0], *run(True)[1:]


for line in sys.stdin:
    asked = json.loads(line)
    answer = globals()[f"with_{asked['name']}"](asked["readings"], asked["size"], asked["seed"])
    print(json.dumps([float(number) for number in answer]), flush=True)
