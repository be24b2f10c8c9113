"""Print a digest of the seeded output of every filter, learner, built-in model and kind of job.

    python tests/seeded_output.py > before.txt
    python tests/seeded_output.py '^job|ibis'    # only the lines whose name has this pattern

A change that is meant to alter no digit gives the same lines. Only the public names are used, so
`PYTHONPATH` can point at a checkout of any release. Digests hold for one machine only.
"""

import hashlib
import itertools
import json
import re
import runpy
import sys
from dataclasses import astuple
from functools import partial
from pathlib import Path

import numpy as np
from scipy import stats

from smc_core import ConfigError, Filter
from smc_core.language.catalogue import built_in_models
from smc_core.offline import adoption_of, fit
from smc_core.samplers import minimize, rare_event, temper

MODELS = runpy.run_path(str(Path(__file__).parent / "support/users_models.py"))["MODELS"]
FILTERS = ("auto", "bootstrap", "guided", "auxiliary", "kalman", "rao_blackwell")
LEARNERS = ("auto", "storvik", "liu_west", "random_walk", "direct", "online_em", "score", "ibis")
OPTIONS = {"moves": 1, "block": 3, "lag": 2, "forgetting": 0.99, "step": 0.5, "quantiles": [0.1]}
LEVEL = """param q ~ inv_gamma(3, 0.4); param r ~ inv_gamma(3, 1)
init x ~ normal(0, 1); state x ~ normal(prev(x), sqrt(q * dt)); observe y ~ normal(x, sqrt(r))"""
COUNTS = """param a ~ uniform(0, 1); param q ~ inv_gamma(3, 0.4)
init x ~ normal(0, 1); state x ~ normal(a * prev(x), sqrt(q)); observe y ~ poisson(exp(x))"""
STATIC = "param m ~ normal(0, 3); param s ~ lognormal(0, 1); observe y ~ normal(m, s)"
WHOLE = """param n ~ poisson(4); param s ~ lognormal(0, 1); observe y ~ normal(n, s)"""
READINGS = [{"y": int(count)} for count in np.random.default_rng(0).poisson(2, 40)]


def stream(readings, **config):
    """Estimates before and after a snapshot, a forecast, the particles and the plan."""
    first = Filter(**{"seed": 1, "particles": 200, "tail_probability": True} | config)
    half = len(readings) // 2
    estimates = first.update_many(readings[:half]).estimates
    second = Filter.restore(first.snapshot())
    estimates += [second.update(reading) for reading in readings[half:]]
    inputs = dict.fromkeys(second.inputs, 1.0) or None
    return estimates, second.forecast(2, inputs=inputs), second.particles(), second.plan


def built_in(name):
    blank = Filter(model=name)
    names = blank.channels + blank.inputs
    return stream([dict.fromkeys(names, int(n % 3 > 0)) for n in range(30)], model=name)


def job(kind, source, readings=READINGS, **options):
    config = {"source": source, "seed": 1, "particles": 200}
    return fit(kind, config, readings, seed=1, **options).to_dict()


def adopted(source, learning, kind):
    live = Filter(source=source, seed=1, particles=200, learning=learning)
    readings = live.update_many(READINGS).readings
    live.adopt(adoption_of(job(kind, source)), readings)
    return live.update(1), live.plan


def bowl(x):
    return (x**2).sum(axis=1)


def runs():
    for name in built_in_models():
        yield f"model {name}", partial(built_in, name)
    for (label, source), filter, learning in itertools.product(
        {"level": LEVEL, "counts": COUNTS}.items(), FILTERS, LEARNERS
    ):
        config = {"source": source, "filter": filter, "learning": learning}
        yield f"{label} {filter} {learning}", partial(stream, READINGS, **config)
    for (key, value), learning in itertools.product(OPTIONS.items(), ("storvik", "liu_west")):
        config = {"source": COUNTS, "learning": learning, key: value}
        yield f"option {key} {learning}", partial(stream, READINGS, **config)
    for (name, (source, readings)), learning in itertools.product(MODELS.items(), LEARNERS[:3]):
        yield f"{name} {learning}", partial(stream, readings, source=source, learning=learning)
    for kind in ("smooth", "likelihood", "em", "score", "pmmh", "particle_gibbs", "pgas", "smc2"):
        yield f"job {kind} level", partial(job, kind, LEVEL)
        yield f"job {kind} counts", partial(job, kind, COUNTS)
    for kind in ("temper", "optimize", "pmmh", "smc2"):
        yield f"job {kind} static", partial(job, kind, STATIC)
        yield f"job {kind} whole", partial(job, kind, WHOLE)
    yield "job rare_event", partial(job, "rare_event", STATIC, expression="m", threshold=3.0)
    yield "job rate", partial(job, "rate", built_in_models()["change_points"].source, [1] * 20)
    for learning, kind in itertools.product(
        ("storvik", "liu_west", "ibis"), ("temper", "optimize")
    ):
        yield f"adopt {learning} {kind}", partial(adopted, LEVEL, learning, kind)
    plane = [stats.norm(), stats.norm()]
    yield "temper", partial(temper, plane, lambda x: -bowl(x - 1), particles=200, seed=1)
    yield "rare_event", partial(rare_event, plane, bowl, 20.0, particles=200, seed=1)
    yield "minimize", partial(minimize, plane, bowl, particles=200, seed=1)


def plain(thing):
    if isinstance(thing, np.ndarray | np.generic):
        return thing.tolist()
    return thing.to_dict() if hasattr(thing, "to_dict") else astuple(thing)


def main(pattern=""):
    for name, run in runs():
        if not re.search(pattern, name):
            continue
        try:
            output = run()
        except ConfigError as refusal:
            name, output = f"{name} (refused)", str(refusal)
        text = json.dumps(output, default=plain, sort_keys=True)
        print(hashlib.sha256(text.encode()).hexdigest()[:16], name, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
