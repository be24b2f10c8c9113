"""What the analyses need of a model. Each refusal names a kind that works."""

from smc_core.methods.analysis.differentiability import whole_series_obstacle
from smc_core.offline.problem import Problem
from smc_core.offline.smoothing.densities import Densities, require_noisy_readings


def require_states(problem: Problem) -> None:
    if not problem.model.states:
        instead = (
            "'pmmh' gives its parameters' posterior"
            if problem.model.params
            else "'likelihood' works on it; to smooth one sensor, use the model 'local_level'"
        )
        raise problem.refusal(f"it has no `state` statement. {instead}")


def require_transition_density(problem: Problem) -> None:
    require_noisy_readings(problem.model)
    densities = Densities(problem.model)
    if densities.pinned:
        works = "'pmmh' and 'smc2' need" if problem.model.params else "'smooth' needs"
        works = "The other methods need" if problem.kind == "smooth" else works
        raise problem.refusal(
            f"'{densities.pinned[0]}' is a formula of the previous states, so the transition has "
            f"no density. {works} none"
        )


def require_free_parameters(problem: Problem, instead: str = "'pmmh' or 'smc2'") -> None:
    require_noisy_readings(problem.model)
    for name, formula in Densities(problem.model).rigid.items():
        raise problem.refusal(
            f"'{name}' is in the formula of '{formula}', so a path of the states leaves it no "
            f"room to move. Use {instead}"
        )


def require_derivatives(problem: Problem) -> None:
    densities = [(term.name, term.law, term.value) for term in Densities(problem.model).terms]
    if reason := whole_series_obstacle(problem.model, densities):
        raise problem.refusal(f"{reason}. Use 'pmmh' or 'smc2'")
