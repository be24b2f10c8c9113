"""PATCH: a JSON merge patch (RFC 7396) of a stream's config."""

from dataclasses import replace
from functools import partial
from typing import Any

from service.access import Principal
from service.refusal import Refusal
from service.settings.server import Limits
from service.storage.store import PATCH, RESET, Conflict
from service.streams import Streams, configs
from service.streams.changes.change import (
    Change,
    Changed,
    NoChange,
    carry_out,
    check_work,
    refiltered,
)
from service.streams.changes.correction import Correction
from service.streams.changes.staging import Staging
from service.streams.compute import in_thread, refusal_of
from service.streams.log import checkpoints
from service.streams.log.checkpoints import Checkpoint
from service.streams.log.head import LogHead, load_state
from service.streams.log.past import Kept, kept_readings
from service.streams.log.records import Definition, State
from service.streams.stream import Stream
from smc_core import Filter
from smc_core.amending import FROM_NOW_ON
from smc_core.config import DEFAULT_MODEL, Config, model_of, resolve
from smc_core.errors import FilterError, ObservationError
from smc_core.language.catalogue import built_in_models, is_release_of, settings_of
from smc_core.merging import unmarked
from smc_core.merging.window import WINDOW
from smc_core.readings import Reader

#: The keys on which the replay of a stored reading depends, beside `alarms`.
_REPLAYED = ("valid", "late", "history")


async def patch(streams: Streams, principal: Principal, stream_id: str, body: Any) -> Changed:
    async def plan(log_head: LogHead) -> Change:
        old = log_head.definition
        config, keys = await in_thread(partial(_patched, old.config, body, streams.limits))
        if not keys:
            return NoChange(streams, stream_id, log_head)
        patched = sorted({*old.patched, *keys})
        if not keys <= {*FROM_NOW_ON}:
            return _Refiltering(streams, stream_id, log_head, config, patched)
        if "alarms" in keys:  # they name parts of the model, and may take memory
            await configs.check_planned(config, old.plan, streams.limits)
        new = replace(old, config=config, patched=patched)
        if new.merges and not old.merges:
            return _StartingToMerge(streams, stream_id, log_head, new)
        return _FromNowOn(streams, stream_id, log_head, new)

    return await carry_out(streams, principal, stream_id, plan)


def merge_patch(target: Any, patch: Any) -> Any:
    """Objects merge at every depth, null removes a key, and any other value replaces."""
    if not isinstance(patch, dict):
        return patch
    merged = dict(target) if isinstance(target, dict) else {}
    for key, value in patch.items():
        if value is None:
            merged.pop(key, None)
        else:
            merged[key] = merge_patch(merged.get(key), value)
    return merged


def _patched(old: dict[str, Any], body: Any, limits: Limits) -> tuple[dict[str, Any], set[str]]:
    """The resolved config after a patch, and the keys in which it differs from the old one."""
    if not isinstance(body, dict):
        detail = 'a patch is an object of a config\'s keys, such as {"title": "Cellar"}'
        raise Refusal(422, "invalid_config", detail, pointer="")
    try:
        request = _request(old, body)
    except RecursionError:
        raise Refusal(422, "invalid_config", "the patch is nested too deeply", pointer="") from None
    # A misspelt key must not pass for one that is absent already.
    request |= {key: None for key in body if key not in Config.model_fields}
    old = resolve(old).model_dump(exclude={"model"})  # with the keys of later releases
    exempt = {key for key in old if request.get(key) == old[key]}
    config = configs.resolved(request, limits, exempt)
    keys = {key for key in config | old if config.get(key) != old.get(key)}
    if "valid" in keys:  # it names the model's channels
        Reader(model_of(settled := resolve(config)), settled)
    return config, keys


def _request(config: dict[str, Any], body: dict[str, Any]) -> dict[str, Any]:
    """The patched config, in which a built-in model's own settings count as defaults.

    So they return where the patch removes a key, and give way to those of a model that it names.
    """
    source = config["source"]
    is_built_in = any(is_release_of(name, source) for name in built_in_models())
    own = settings_of(source) if is_built_in else {}
    if body.get("model") is None and "source" not in body:
        return {**own, **merge_patch(config, body)}
    asked = {key: value for key, value in config.items() if key != "source"}
    name = body.get("model") or DEFAULT_MODEL
    named = built_in_models().get(name) if isinstance(name, str) else None
    if body.get("source") is None and named and named.source != source:
        defaults = {key: field.default for key, field in Config.model_fields.items()} | own
        asked = {key: value for key, value in asked.items() if value != defaults[key]}
    patched: dict[str, Any] = merge_patch(asked, body)
    return patched


async def _from_now_on(change: Change, new: Definition, log_head: LogHead) -> Definition:
    """`new`, with what a replay needs to know of the config that it replaces at the head."""
    old = log_head.definition.config
    if all(old.get(key) == new.config.get(key) for key in (*_REPLAYED, "alarms")):
        return new
    floor = await checkpoints.floor_of(change.streams.store, change.stream_id, log_head)
    earlier = [each for each in log_head.definition.earlier if each[0] > floor]
    if not earlier or earlier[-1][0] < log_head.seq:
        defaults = Config.model_fields
        then = {key: old.get(key, defaults[key].default) for key in _REPLAYED}
        # Left out if there were none, so that the record stays one that older releases read.
        then |= {"alarms": old["alarms"]} if "alarms" in old else {}
        earlier.append((log_head.seq, then))
    return replace(new, earlier=earlier, dropped=log_head.forgotten)


class _FromNowOn(Change):
    """It loads no filter, so it works on a stream of any size."""

    filters = False

    def __init__(self, streams: Streams, stream_id: str, start: LogHead, new: Definition) -> None:
        super().__init__(streams, stream_id, start)
        self._new = new

    async def commit(self, stream: Stream) -> Changed:
        definition = await _from_now_on(self, self._new, stream.existing())
        return Changed(await stream.append_patch(definition))


class _StartingToMerge(Correction):
    """The last readings are run again, so that a late one can be put among them at once."""

    def __init__(self, streams: Streams, stream_id: str, start: LogHead, new: Definition) -> None:
        reach = min(WINDOW, start.seq - start.forgotten)
        # Posterior draws cannot be taken back to before their adoption.
        most = max(start.seq - reach, new.adopted.get("seq", 0))
        super().__init__(streams, stream_id, start, new, most)
        self._new = new

    async def checkpoint(self, log_head: LogHead) -> Checkpoint:
        """Lacking an earlier one, the latest state: nothing that was learned is given up."""
        found = await super().checkpoint(log_head)
        if (found.state or not found.seq) and found.adopted == self._new.adopted.get("job"):
            return found
        store = self.streams.store
        return await checkpoints.of_state(
            store, await load_state(store, self.stream_id, log_head.filter_base, data=True)
        )

    async def advance(self, log_head: LogHead) -> None:
        self.definition = await _from_now_on(self, self._new, log_head)
        await super().advance(log_head)

    async def commit(self, stream: Stream) -> Changed:
        assert self.filter
        old = stream.existing()
        state = (await self.state(old))._replace(estimate=old.estimate, vitals=old.vitals)
        snapshot = await in_thread(self.filter.snapshot)
        log_head = await stream.append_whole_state(PATCH, old.seq, state, snapshot, self.filter)
        stream.keep(self.filter)
        stream.publish_alarms()
        return Changed(log_head)


class _Refiltering(Change):
    """A new epoch, whose history is the kept readings in time order under the new config."""

    def __init__(
        self,
        streams: Streams,
        stream_id: str,
        start: LogHead,
        config: dict[str, Any],
        patched: list[str],
    ) -> None:
        super().__init__(streams, stream_id, start)
        self._config, self._patched = config, patched
        self._staging: Staging | None = None
        self._lacking = self._reached = start.forgotten

    async def advance(self, log_head: LogHead) -> None:
        old, is_first = log_head.definition, self._staging is None
        if self._staging is None:
            self._lacking = self._reached = log_head.forgotten
            new, filter = await configs.build_resolved(self._config, self.streams.limits)
            advice = "patch `history` to a smaller number first, or use fewer particles"
            check_work(self.streams, filter, log_head.seq - self._reached, advice)
            new = replace(new, request=old.request, patched=self._patched)
            self._staging = Staging(self.streams, self.stream_id, new, filter, old, 0)
        convert = partial(_converted, old, self._staging.head.definition)
        arrived = log_head.vitals and log_head.vitals.arrived
        async for page in kept_readings(
            self.streams.store, self.stream_id, log_head, self._reached
        ):
            readings, sent = await in_thread(partial(convert, page))
            try:
                await self._staging.take(readings, sent, arrived)
            except ObservationError as error:
                if error.code == "late" and not is_first:  # merged meanwhile: sort them all again
                    raise Conflict(self.stream_id) from None
                raise _unfit(error, page) from None
        self._reached = log_head.seq

    async def commit(self, stream: Stream) -> Changed:
        assert self._staging
        last_id = stream.existing().last_id

        async def append(seq: int, state: State, snapshot: bytes, filter: Filter) -> LogHead:
            # A sender resumes after `last_id`, even if that reading was retracted or merged.
            state = state._replace(last_id=last_id)
            return await stream.append_whole_state(RESET, seq, state, snapshot, filter)

        log_head = await self._staging.commit(stream, append)
        return Changed(log_head, refiltered(log_head.seq, self._lacking))

    async def discard(self) -> None:
        if self._staging:
            await self._staging.discard()


def _converted(
    old: Definition, new: Definition, page: list[Kept]
) -> tuple[list[Any], list[dict[str, Any] | None]]:
    """Kept readings as the new model names them: one channel may become another of any name."""
    is_renamed = len(old.channels) == len(new.channels) == 1
    names = {old.channels[0]: new.channels[0]} if is_renamed else {}

    def converted(fields: dict[str, Any]) -> dict[str, Any]:
        return {names.get(key, key): value for key, value in fields.items() if value is not None}

    readings, sent = [each.reading for each in page], [each.sent for each in page]
    if old.channels != new.channels:
        readings, sent = [*map(converted, readings)], [each and converted(each) for each in sent]
    return readings if new.merges else [*map(unmarked, readings)], sent


def _unfit(error: FilterError, page: list[Kept]) -> Refusal:
    seq = page[error.details.get("index", 0)].seq
    detail = (
        f"the kept reading with seq {seq} does not suit the new config: {error}. Nothing was"
        " changed; retract that reading, or reset the stream first"
    )
    return Refusal(422, refusal_of(error).code, detail, seq=seq)
