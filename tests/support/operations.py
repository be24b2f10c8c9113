"""How many arguments each pure operation of the graph takes."""

from smc_core.graph.nodes import FOLDS

ARITY = {op: getattr(function, "nin", 1) for op, function in FOLDS.items()} | {
    "where": 3,
    "guard": 2,
}
ARITY["log_tail_ratio"] = 4
