"""The bootstrap filter (Gordon, Salmond and Smith 1993): draw from the transition, then weigh.

For each particle, with states x, parameters theta, and the reading y_t with channels c:

    move:    x_t ~ f(. | x_{t-1}, theta)         (from `init` at the first reading)
    weight:  log G_t = sum over the channels c that were read of log g_c(y_{t,c} | x_t, theta)

f is the model's `state` statements and g its `observe` statements. The proposal is f itself, so f
cancels from the weight and needs no density: the filter applies to every model. It wastes particles
where a reading is much more precise than the transition, and then the guided filter does better.

`StateMover` takes this step when its strategy does nothing exactly; `FeynmanKac` resamples.
"""

from smc_core.distributions import Distribution, draw
from smc_core.graph.functions import guard, total, where
from smc_core.graph.nodes import ZERO, Node, substitute, symbol
from smc_core.language.model import Law, Model
from smc_core.methods.filters.tail_cutoff import reading_density
from smc_core.methods.interface import Phase, Present


def statements(model: Model, phase: Phase) -> dict[str, Law]:
    """The laws that bring the states to a reading; none if they are at its time already."""
    return {Phase.FIRST: model.init, Phase.MOVE: model.transition}.get(phase, {})


def move(model: Model, known: dict[str, Node], phase: Phase) -> dict[str, Node]:
    """Draw x_t ~ f(. | x_{t-1}, theta), a statement at a time, and return it along with `known`.

    `known` gives theta and x_{t-1} by their symbols, such as `q` and `prev(x)`.
    """
    values = dict(known)
    for name, law in statements(model, phase).items():
        values[name] = (
            substitute(law, values) if isinstance(law, Node) else draw(_given(law, values), name)
        )
    return values


def log_weight(model: Model, values: dict[str, Node], present: Present) -> Node:
    """log G_t = sum_c present_c log g_c(y_{t,c} | x_t, theta), for x_t and theta in `values`.

    It is NaN for a particle with a state that is not finite, even if no channel reads that state.
    """
    log_likelihood = ZERO
    for channel, law in model.observations.items():
        if present[channel] is not ZERO:
            density = reading_density(_given(law, values), symbol(channel))
            log_likelihood += where(present[channel], density, 0)
    return guard(log_likelihood, total([values[n] for n in model.transition if n in values]))


def _given(law: Distribution, values: dict[str, Node]) -> Distribution:
    return law.map(lambda node: substitute(node, values))
