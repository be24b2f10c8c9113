"""What the planner needs to know of a way to learn parameters.

A learner's module defines `METHOD`, a `LearningMethod`, and has a row in `config.LearnerName`.
"""

from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass
from typing import Literal

from smc_core.config import Config
from smc_core.distributions.transforms import is_continuous
from smc_core.language.model import Model
from smc_core.methods.filters.marginalisation import FilterAnalysis
from smc_core.methods.interface import Learner, Mover

Names = tuple[str, ...]


@dataclass(frozen=True)
class Setup:
    """A model and its config, once the filter has been chosen."""

    model: Model
    config: Config
    #: The filter's name, never "auto".
    filter: str
    analysis: FilterAnalysis


@dataclass(frozen=True)
class Assembly(Setup):
    """A setup whose learners have been chosen too, and are being built."""

    mover: Mover
    #: For each learner in use, its parameters.
    learned: Mapping[str, Names]


@dataclass(frozen=True, kw_only=True)
class LearningMethod:
    """A learner's description. It combines with no setting unless it says so."""

    #: Its sentence in a plan, with `{}` for the parameters' names.
    reason: str
    #: Its hooks, for the named parameters.
    build: Callable[[Assembly, Names], Learner]

    #: Why it cannot learn this model under any filter, or "". Asked before a filter is chosen.
    model_obstacle: Callable[[Model], str] = lambda model: ""
    #: Why it cannot learn in this setup, or "".
    obstacle: Callable[[Setup], str] = lambda setup: ""

    #: The variables that must be sampled, not integrated out, to learn the named parameters.
    needs_values: Callable[[Model, Names], Set[str]] = lambda model, names: frozenset()
    #: Whether `filter: auto` may choose a filter that integrates states out as analysed.
    allows_integration: Callable[[FilterAnalysis], bool] = lambda analysis: True
    #: Whether, under a filter that integrates nothing out, it reads every state and let.
    smooths: bool = False

    #: Whether it honours `forgetting` below 1, and whether it reads `discount`.
    forgets: bool = False
    uses_discount: bool = False
    #: Whether it runs with `block` above 1.
    allows_block: bool = False
    #: Why it cannot run with `moves`, as the words after "learning 'name'"; "" if it can.
    moves_obstacle: str = ""
    #: Whether it goes on from adopted posterior draws. If not, Liu-West takes over.
    takes_draws: bool = False

    #: Whether an `Estimator` of its own resamples the parameters, so that the engine must not.
    own_resampling: bool = False
    #: What makes its posterior degrade with time, which tells `collapse.py` what to check.
    degrades_by: Literal["jitter", "single_draw", "path_sums"] | None = None


def jitter_obstacle(setup: Setup) -> str:
    """Why normal noise cannot be added to every parameter, or ""."""
    for name, prior in setup.model.params.items():
        if not is_continuous(prior):
            return f"'{name}' is discrete and cannot be jittered; use 'auto' or 'direct'"
    return ""
