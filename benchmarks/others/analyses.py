"""For core/analyses.py: PMMH and backward sampling on stochastic volatility, by `particles`."""

import json
import sys
import time

import numpy as np
import particles
from particles import distributions, mcmc, state_space_models


class Volatility(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal()

    def PX(self, t, xp):
        return distributions.Normal(loc=self.phi * xp, scale=np.sqrt(self.q))

    def PY(self, t, xp, x):
        return distributions.Normal(scale=self.beta * np.exp(x / 2))


def pmmh(readings, values, size, iterations):
    prior = distributions.StructDist(
        {
            "phi": distributions.Beta(20, 1.5),
            "q": distributions.InvGamma(2.5, 0.025),
            "beta": distributions.LogNormal(0, 1),
        }
    )
    first = np.zeros(1, prior.dtype)
    for name, value in values.items():
        first[name] = value
    # Steps this short stay within the prior's support, so every iteration runs a filter.
    steps = {"adaptive": False, "rw_cov": 1e-8 * np.eye(3), "theta0": first}
    chain = mcmc.PMMH(iterations, ssm_cls=Volatility, prior=prior, data=readings, Nx=size, **steps)
    start = time.thread_time()
    chain.run()
    return {"seconds": (time.thread_time() - start) / iterations}


def smooth(readings, values, size, moves):
    problem = state_space_models.Bootstrap(ssm=Volatility(**values), data=readings)
    smc = particles.SMC(fk=problem, N=size, store_history=True, ESSrmin=1)
    start = time.thread_time()
    smc.run()
    middle = time.thread_time()
    paths = smc.hist.backward_sampling_mcmc(size, nsteps=moves)
    back = time.thread_time() - middle
    return {"forward": middle - start, "back": back, "means": np.mean(paths, axis=1).tolist()}


if __name__ == "__main__":
    np.random.seed(1)
    for line in sys.stdin:
        request = json.loads(line)
        print(json.dumps(globals()[request.pop("run")](**request)), flush=True)
