"""A running filter with other settings or another `seq`, made by way of its snapshot."""

from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any

from smc_core import snapshot
from smc_core.adoption import with_loglik
from smc_core.alarms.events import Event, differences
from smc_core.alarms.rules import checked, rules_of
from smc_core.alarms.watch import ARRAYS
from smc_core.config import resolve
from smc_core.filter import Filter
from smc_core.graph.program import Array
from smc_core.methods.feynman_kac import LOGLIK
from smc_core.methods.planning.planner import Plan

#: The keys of a config that can change under a running filter: none changes its method or model.
FROM_NOW_ON = ("title", "unit", "labels", "alarms", "valid", "late", "clock", "history")

_WINDOW = "window/"


def planned(config: Mapping[str, Any], plan: Mapping[str, Any]) -> Filter:
    """A new filter with a stored `Filter.plan`, whatever this release would choose for `auto`."""
    filter = Filter.__new__(Filter)
    known = {each.name: plan[each.name] for each in fields(Plan) if each.name in plan}
    filter._set_up(resolve(config), Plan(**known))
    return filter


def renumbered(filter: Filter, seq: int) -> Filter:
    """The same filter, whose next reading is `seq + 1`, as if those between had never come."""
    header, arrays = snapshot.decode(filter.snapshot())
    return Filter.restore(snapshot.encode(header | {"seq": seq}, arrays))


def reconfigured(filter: Filter, config: Mapping[str, Any]) -> Filter:
    """The filter with `config`'s values for `FROM_NOW_ON`. It is the same object if it has them.

    One that starts to merge can put a late reading only among those that it takes from now on.
    An alarm keeps its state unless it is changed. `alarm_changes` gives the events.
    """
    old = filter.config
    if all(old.get(key) == config.get(key) for key in FROM_NOW_ON):
        return filter
    header, arrays = snapshot.decode(filter.snapshot())
    header["config"] = {key: value for key, value in old.items() if key not in FROM_NOW_ON}
    header["config"] |= {key: config[key] for key in FROM_NOW_ON if key in config}
    alarms = _kept_alarms(old, header, arrays)
    arrays = {name: each for name, each in arrays.items() if not name.startswith(ARRAYS)}
    merges = config.get("late") == "merge"
    if merges and "window" not in header:
        blank, entries = snapshot.decode(planned(header["config"], header["plan"]).snapshot())
        window = header["window"] = blank["window"]
        kind, time, _ = window["recent"]["before"] = header["position"]
        if kind:
            window["stamps"][:2] = time, header["position"]
        window["echoes"], window["loglik"] = header["times"], float(arrays.get(LOGLIK, [0])[0])
        checkpoint = {f"{_WINDOW}0/{name}": values for name, values in arrays.items()}
        arrays |= checkpoint | {_WINDOW: entries[_WINDOW]}
    elif not merges and (window := header.pop("window", None)):
        header["times"] = window["echoes"]
        arrays = {name: each for name, each in arrays.items() if not name.startswith(_WINDOW)}
        if window["offset"]:
            state = with_loglik(snapshot.encode(header, arrays | alarms), window["loglik"])
            return Filter.restore(state)
    return Filter.restore(snapshot.encode(header, arrays | alarms))


def _kept_alarms(
    old: Mapping[str, Any], header: dict[str, Any], arrays: Mapping[str, Array]
) -> dict[str, Array]:
    """The arrays of the alarms that the header's config leaves alone. The rest leave the header."""
    before, after = (
        {
            rule.name: rule.meaning
            for rule in rules_of(checked(each.get("alarms")), old["time_unit"])
        }
        for each in (old, header["config"])
    )
    kept = [name for name in before if before[name] == after.get(name)]
    raised = header.pop("alarms", {})
    if after:
        header["alarms"] = {name: raised[name] for name in kept if name in raised}
    return {ARRAYS + name: arrays[ARRAYS + name] for name in kept if ARRAYS + name in arrays}


def alarm_changes(raised: Iterable[Mapping[str, Any]], filter: Filter, reason: str) -> list[Event]:
    """The events that lead from the alarms that were `raised` to those that `filter` has raised.

    `raised` has at least the `name` and `when` of each, as an earlier `Filter.raised_alarms` does.
    `reason` follows "because", as in "its settings changed" or "the stream was reset".
    """
    title = filter._config.title
    return differences(raised, filter.raised_alarms, filter.seq, filter.t, title, reason)
