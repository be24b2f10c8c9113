"""Find the states that keep a random start for ever, because no noise ever reaches them."""

from collections.abc import Collection
from dataclasses import replace

from smc_core.graph.nodes import ZERO, Node, symbols
from smc_core.language.model import Model, previous
from smc_core.methods.analysis.noiseless import noiseless


def drawn_starts(model: Model, integrated: Collection[str] = ()) -> tuple[str, ...]:
    """The states that follow with no noise from starts that are drawn, and not `integrated` out.

    Such a start is in effect a parameter that is drawn once. One that no state passes on for ever
    is forgotten after a few readings, and does not count.
    """
    given_starts = noiseless(replace(model, init=dict.fromkeys(model.states, ZERO)))
    known = {*noiseless(model), *integrated}
    reads = {
        name: symbols(law)
        for name in given_starts
        if name not in known and isinstance(law := model.transition[name], Node)
    }
    while True:
        carriers = {*reads, *map(previous, reads)}
        kept = {name: read for name, read in reads.items() if read & carriers}
        if len(kept) == len(reads):
            return tuple(kept)
        reads = kept
