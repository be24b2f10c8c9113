"""Dependency order."""

from collections.abc import Iterable, Mapping

from smc_core.language.tokens import Token


def dependency_order(
    needs: Mapping[str, Iterable[str]], places: Mapping[str, Token], advice: str = ""
) -> list[str]:
    """The keys of `needs`, each after the keys that it needs and otherwise as written."""
    rank = {name: index for index, name in enumerate(needs)}
    waiting = {
        name: sorted(rank.keys() & needed, key=rank.__getitem__, reverse=True)
        for name, needed in needs.items()
    }
    done: dict[str, None] = {}
    for root in needs:
        path = {root: None}
        while path:
            name = next(reversed(path))
            if not waiting[name]:
                done[path.popitem()[0]] = None
            elif (needed := waiting[name].pop()) in path:
                cycle = [*list(path)[list(path).index(needed) :], needed]
                steps = " -> ".join(cycle if len(cycle) < 12 else [*cycle[:9], "...", needed])
                raise places[needed].error(
                    f"'{needed}' depends on itself, in a cycle ({steps}){advice}"
                )
            elif needed not in done:
                path[needed] = None
    return list(done)
