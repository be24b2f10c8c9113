"""Resample-move (Gilks and Berzuini 2001): Metropolis-Hastings on each particle's latest step.

A particle keeps the cloud that it came from and the reading that it met. A sweep takes that step
again with new noise, and accepts by the ratio of the two incremental weights. This needs no
transition density, and is right for any proposal and for Storvik's statistics.
"""

from collections.abc import Iterable

from smc_core.graph import noise
from smc_core.graph.functions import log, where
from smc_core.graph.nodes import ZERO, Node, rewrite, symbol
from smc_core.methods.interface import Cloud, Move

_LAST = ".last_log_weight"


def parent(name: str) -> str:
    """Where an entry is kept as it was before the latest step."""
    return f"{name}.parent"


class ResampleMove:
    """`row` names the symbols of a reading."""

    def __init__(self, sweeps: int, kept: Iterable[str], row: Iterable[str]) -> None:
        self._sweeps = sweeps
        self._copies = {name: parent(name) for name in kept}
        self._copies |= {name: parent(f"@{name}") for name in row}

    def start(self) -> Cloud:
        return dict.fromkeys([*self._copies.values(), _LAST], ZERO)

    def record(self, before: Cloud, log_weight: Node) -> Cloud:
        copies = {copy: before.get(name, symbol(name)) for name, copy in self._copies.items()}
        return copies | {_LAST: log_weight}

    def sweep(self, cloud: Cloud, step: Move) -> Cloud:
        """The particles after the sweeps, each of which offers them their latest step drawn anew.

        An offer is accepted with probability min(1, G' / G), the ratio of its incremental weight to
        the present one's. `step` is that step, over the symbols of the cloud and the reading.
        """
        bindings = {name: cloud[copy] for name, copy in self._copies.items()}
        again = {name: node for name, node in step.cloud.items() if not name.startswith("@")}
        again[_LAST] = step.log_weight
        current = {name: cloud[name] for name in again}
        for sweep in range(self._sweeps):
            nodes = rewrite(list(again.values()), bindings, noise=f" sweep {sweep}")
            offered = dict(zip(again, nodes, strict=True))
            accept = log(noise.uniform(f"sweep {sweep}")) < offered[_LAST] - current[_LAST]
            current = {name: where(accept, offered[name], current[name]) for name in again}
        return current
