"""Priors such as inv_gamma(0.001, 0.001), whose draws span hundreds of orders of magnitude."""

from smc_core.distributions import Distribution

#: With a shape below this, a prior's quartiles are about five orders of magnitude apart, or more.
_SHAPE = 0.1


def centre_if_vague(prior: Distribution) -> float | None:
    """Such a prior's mode on its unbounded scale. Its median can be 1e300, or 1e-300."""
    a, b = prior.args[0].value, prior.args[-1].value
    centres = {"gamma": (a, a, b), "inv_gamma": (a, b, a), "beta": (min(a, b), a, a + b)}
    if prior.name not in centres or not b > 0:
        return None
    shape, above, below = centres[prior.name]
    return above / below if shape < _SHAPE else None
