"""Elements of an `mvnormal` draw that have no noise of their own, and so no density."""

from collections.abc import Mapping

from smc_core.distributions import Distribution
from smc_core.graph.pivots import RandomPoint, zero_tests
from smc_core.language.model import Law


def singular_draws(laws: Mapping[str, Law]) -> dict[str, Distribution]:
    """Those of `laws` whose variance is zero, except where an earlier element's is.

    With the covariance g g' for g = [sin(h), cos(h)], the second element follows from the first
    unless sin(h) = 0. So the language cannot write it as a formula, as it does where that is safe.
    """
    point = RandomPoint()
    return {
        name: law
        for name, law in laws.items()
        if isinstance(law, Distribution) and law.name == "normal" and law.args[1].op == "sqrt"
        if zero_tests(variance := law.args[1].args[0]) and point.vanishes(variance)
    }
