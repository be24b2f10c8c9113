"""Where `observe y ~ normal(EXPR, 0)` can be filtered.

A reading with no noise has a density only while some of what it reads is still integrated out. No
drawn value would ever meet it.
"""

from smc_core.graph.nodes import Node, symbols
from smc_core.graph.structure import NotLinearError, slopes
from smc_core.language.model import Model
from smc_core.methods.analysis.noiseless import is_noiseless
from smc_core.methods.filters.marginalisation import FilterAnalysis


def noiseless_obstacle(model: Model, name: str, analysis: FilterAnalysis | None = None) -> str:
    """Why the filter `name` cannot take one of the model's noiseless readings, or ""."""
    integrated = analysis.strategy.integrated if analysis else ()
    for channel, law in model.observations.items():
        if not is_noiseless(law) or _reads_linearly(law.args[0], integrated):
            continue
        read = [state for state in model.states if state in symbols(law.args[0])]
        obstacles = analysis.obstacles if analysis else {}
        why = "; ".join(f"'{x}' is sampled: {obstacles[x]}" for x in read if x in obstacles)
        if not why and name not in ("kalman", "rao_blackwell"):
            why = f"filter '{name}' integrates out no state"
        return (
            f"'{channel}' has an sd of 0, so it must be linear in a state that is integrated out, "
            f"but {why or 'it reads no state that has noise'}. Give it a positive sd"
        )
    return ""


def _reads_linearly(mean: Node, integrated: tuple[str, ...]) -> bool:
    try:
        return bool(slopes(mean, set(integrated)))
    except NotLinearError:
        return False
