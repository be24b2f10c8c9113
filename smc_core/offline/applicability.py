"""What the analyses need of a model. Each refusal names a kind that works."""

from smc_core.distributions import Distribution
from smc_core.distributions.transforms import is_continuous
from smc_core.graph.nodes import Node, ordered, symbols
from smc_core.offline.problem import Problem
from smc_core.offline.smoothing.densities import Densities


def require_states(problem: Problem) -> None:
    if not problem.model.states:
        instead = (
            "'pmmh' gives its parameters' posterior"
            if problem.model.params
            else "'likelihood' works on it; to smooth one sensor, use the model 'local_level'"
        )
        raise problem.refusal(f"it has no `state` statement. {instead}")


def require_transition_density(problem: Problem) -> None:
    densities = Densities(problem.model)
    if densities.pinned:
        works = problem.model.params and "'pmmh' and 'smc2' need none"
        raise problem.refusal(
            f"'{densities.pinned[0]}' is a formula of the previous states, so the transition has "
            f"no density. {works or repr('particle_gibbs') + ' needs none'}"
        )


def require_free_parameters(problem: Problem, instead: str = "'pmmh' or 'smc2'") -> None:
    for name, formula in Densities(problem.model).rigid.items():
        raise problem.refusal(
            f"'{name}' is in the formula of '{formula}', so a path of the states leaves it no "
            f"room to move. Use {instead}"
        )


def require_derivatives(problem: Problem) -> None:
    model = problem.model
    laws = [*model.init.values(), *model.transition.values(), *model.observations.values()]
    graphs = [node for law in laws for node in ([law] if isinstance(law, Node) else law.nodes())]
    jumps = [n for n in ordered(graphs) if n.op in ("less", "less_equal", "equal", "floor", "mod")]
    terms = Densities(model).terms
    edges = [edge for term in terms for edge in _edges(term.law, term.value)]
    for name, prior in model.params.items():
        if not is_continuous(prior):
            why = "is discrete"
        elif name in symbols(*jumps):
            why = "is compared or rounded"
        elif name in symbols(*edges):
            why = "moves the edge of a distribution's support"
        else:
            continue
        raise problem.refusal(
            f"'{name}' {why}, so it has no usable derivative. Use 'pmmh' or 'smc2'"
        )


def _edges(law: Distribution, value: Node) -> list[Node]:
    """What decides whether `value` is in the support of `law`."""
    if law.parts:
        return [edge for part in law.parts for edge in _edges(part, value)]
    own = {"uniform": law.args, "binomial": law.args[:1]}.get(law.name, ())
    return [*own, *([] if law.name in ("normal", "student_t", "laplace", "von_mises") else [value])]
