"""The distribution that a sampler starts from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smc_core.samplers.weighted_sample import Array, SamplerError

#: From positions (n, dimensions) to one number for each, (n,).
Function = Callable[[Array], ArrayLike]


@dataclass(frozen=True)
class Prior:
    """`draw(rng, n)` gives (n, dimensions), and `log_density` is -inf outside the support."""

    draw: Callable[[np.random.Generator, int], ArrayLike]
    log_density: Function


def as_prior(prior: Any) -> Prior:
    """A `Prior`, a frozen SciPy distribution, or a list of those for independent coordinates."""
    if isinstance(prior, Prior):
        return prior
    parts = list(prior) if isinstance(prior, Sequence) else [prior]
    if not parts or not all(hasattr(part, "rvs") and hasattr(part, "logpdf") for part in parts):
        raise SamplerError(
            "the prior must be a Prior, a frozen continuous SciPy distribution, or a list of "
            f"such distributions; found {prior!r}"
        )
    widths = [np.size(part.rvs(random_state=np.random.default_rng(0))) for part in parts]

    def draw(rng: np.random.Generator, count: int) -> Array:
        # A distribution with arrays for arguments wants its width in `size`; a joint one does not.
        sizes = [
            (count, w) if hasattr(p, "dist") else count for p, w in zip(parts, widths, strict=True)
        ]
        return np.column_stack(
            [part.rvs(size=size, random_state=rng) for part, size in zip(parts, sizes, strict=True)]
        )

    def log_density(x: Array) -> Array:
        blocks = np.split(x, np.cumsum(widths)[:-1], axis=1)
        terms = [part.logpdf(block) for part, block in zip(parts, blocks, strict=True)]
        total: Array = np.hstack([np.reshape(term, (len(x), -1)) for term in terms]).sum(axis=1)
        return total

    return Prior(draw, log_density)
