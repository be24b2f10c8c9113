"""A plan in plain words."""

from collections.abc import Iterable

from smc_core.language.model import Model
from smc_core.methods.filters.marginalisation import FilterAnalysis


def listed(names: Iterable[str]) -> str:
    *others, last = (f"'{name}'" for name in names)
    return f"{', '.join(others)} and {last}" if others else last


def filter_reasons(model: Model, name: str, analysis: FilterAnalysis) -> list[str]:
    """A plan's sentences on what the filter `name` integrates out, proposes and sums over."""
    strategy, reasons = analysis.strategy, []
    if model.memories and not model.states:
        return ["The model's own `update` statements follow the readings: no state is sampled."]
    if not model.states:
        return ["The model has no state, so there is nothing to move between readings."]
    if name == "bootstrap":
        unguided = "" if analysis.informed else " No better proposal has a closed form here."
        return [f"Each particle draws its state from the transition, then is weighed.{unguided}"]
    if analysis.system:
        states = analysis.system.states
        return [
            f"The Kalman recursion integrates out {len(states)} linear and normal states, from "
            f"'{states[0]}' to '{states[-1]}', on whole matrices: no state is sampled."
        ]
    if strategy.groups:
        reasons.append(
            f"The Kalman recursion integrates out {listed(strategy.integrated)}, which "
            f"{'are' if len(strategy.integrated) > 1 else 'is'} linear and normal"
            + (" given the rest." if analysis.random else ": no state is sampled.")
        )
        reasons += [f"'{state}' is sampled: {why}." for state, why in analysis.obstacles.items()]
    if strategy.proposed and not model.proposals:
        reasons.append(f"Draws of {listed(strategy.proposed)} are aimed where the counts point.")
    elif strategy.proposed:
        reasons.append(f"The model's own `propose` draws {listed(strategy.proposed)}.")
    elif analysis.informed and not strategy.groups:
        reasons.append("States are drawn in view of the reading, from the optimal proposal.")
    if strategy.summed:
        reasons.append(
            f"Every outcome of {listed(strategy.summed)} is weighed before one is drawn."
        )
    if name == "auxiliary":
        reasons.append("Particles are resampled by how well they foresee the coming reading.")
    return reasons
