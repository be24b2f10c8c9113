"""Each stream's latest estimate and alarms, in Prometheus's text format. No filter is loaded.

The text is written a page of streams at a time, so that requests are answered in between.
"""

import asyncio
import re
from typing import Any

import orjson

from service.access import Principal
from service.refusal import Refusal
from service.streams import Streams
from service.streams.log.head import LogHead

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_FAMILIES = {
    "motes_stream_info": ("gauge", "Always 1. Its labels are the stream's title, unit and labels."),
    "motes_state_mean": ("gauge", "The mean of a state or report, in the latest estimate."),
    "motes_state_sd": ("gauge", "The standard deviation of a state or report."),
    "motes_last_reading_timestamp_seconds": ("gauge", "When the latest reading arrived."),
    "motes_alarm": ("gauge", "1 while an alarm is raised, else 0."),
    "motes_alarms_total": ("counter", "How often an alarm has been raised."),
}
_ESCAPES = str.maketrans({"\\": "\\\\", '"': '\\"', "\n": "\\n"})
_STREAMS_AT_ONCE = 200

Samples = dict[str, list[str]]


async def stream_metrics(streams: Streams, principal: Principal, prefix: str) -> bytes:
    """Of the caller's streams that start with `prefix`. A damaged one is left out."""
    samples: Samples = {family: [] for family in _FAMILIES}

    async def describe(stream: str) -> tuple[LogHead, float | None] | None:
        try:
            log_head = await streams.describe(principal, stream)
            return log_head, (await streams.vitals(stream, log_head)).updated
        except Refusal as refusal:
            if refusal.status == 503:
                raise
            return None

    after = ""
    while ids := await streams.ids(principal, prefix, "", after, _STREAMS_AT_ONCE):
        for stream, found in zip(ids, await asyncio.gather(*map(describe, ids)), strict=True):
            if found:
                _add(samples, stream, *found)
        after = ids[-1]
    lines = []
    for family, (kind, meaning) in _FAMILIES.items():
        lines += [f"# HELP {family} {meaning}\n# TYPE {family} {kind}\n"]
        lines += [family + sample for sample in samples[family]]
    return "".join(lines).encode()


def _add(samples: Samples, stream: str, log_head: LogHead, updated: float | None) -> None:
    config, own = log_head.definition.config, f'{{stream="{stream}"'
    samples["motes_stream_info"].append(f"{own}{_described(config)}}} 1\n")
    if updated is not None:
        samples["motes_last_reading_timestamp_seconds"].append(f"{own}}} {updated!r}\n")
    states = orjson.loads(log_head.estimate)["state"] if log_head.estimate else {}
    for name, summary in states.items():
        labels = f'{own},name="{name.translate(_ESCAPES)}"}}'
        for family, value in (
            ("motes_state_mean", summary["mean"]),
            ("motes_state_sd", summary["sd"]),
        ):
            if value is not None:
                samples[family].append(f"{labels} {value!r}\n")
    ledger = log_head.ledger
    for name in config.get("alarms") or ():
        labels = f'{own},name="{name}"}}'
        samples["motes_alarm"].append(f"{labels} {int(bool(ledger and name in ledger.raised))}\n")
        samples["motes_alarms_total"].append(
            f"{labels} {ledger.counts.get(name, 0) if ledger else 0}\n"
        )


def _described(config: dict[str, Any]) -> str:
    """A key becomes `label_KEY` or `unit_KEY`, in the characters that a label's name may have.

    Of keys that then read the same, the first is kept.
    """
    unit, labels = config.get("unit"), {"title": config.get("title")}
    maps = {"label": config.get("labels") or {}, "unit": unit if isinstance(unit, dict) else {}}
    if isinstance(unit, str):
        labels["unit"] = unit
    for start, texts in maps.items():
        for key, text in texts.items():
            labels.setdefault(f"{start}_{re.sub('[^a-z0-9_]', '_', key.lower())}", text)
    return "".join(f',{key}="{text.translate(_ESCAPES)}"' for key, text in labels.items() if text)
