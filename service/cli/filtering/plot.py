"""The picture that `motes filter --plot` draws."""

import warnings
from collections import defaultdict
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from service.cli.reporting import CommandError, note

_MOST_PANELS = 8
_INK, _DOTS, _ALARM = "#1f6fb2", "#444444", "#d1342f"
_SURPRISING = 0.001

Columns = dict[str, NDArray[np.float64]]


class Plot:
    """Made before filtering, so that a picture that cannot be saved is refused at once."""

    def __init__(self, path: Path) -> None:
        if find_spec("matplotlib") is None:
            raise CommandError("--plot needs matplotlib: pip install matplotlib")
        if path.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise CommandError(f"--plot writes .png, .svg or .pdf, not '{path.name}'")
        if not path.parent.is_dir():
            raise CommandError(f"cannot write {path}: there is no such directory")
        self._path = path
        self._times: list[Any] = []
        self._alarmed: list[bool] = []
        self._series: dict[tuple[str, str], dict[str, list[float | None]]] = {}

    def add(self, estimates: list[dict[str, Any]]) -> None:
        for estimate in estimates:
            if "merged" in estimate:  # its reading is not of its `t`
                continue
            self._times.append(estimate["t"])
            self._alarmed.append(bool(estimate.get("alarms")))
            for part in ("observed", "state", "params"):
                for name, summary in estimate[part].items():
                    series = self._series.setdefault((part, name), defaultdict(list))
                    for key in ("value", "predicted", "mean", "sd", "tail_probability"):
                        series[key].append(summary.get(key))

    def save(self, title: str, labels: Mapping[str, str]) -> None:
        import matplotlib

        if not self._times:
            raise CommandError("there are no estimates to draw")
        # Names from the file are text, not TeX, and may be in a script that the font lacks.
        with matplotlib.rc_context({"text.parse_math": False, "date.converter": "concise"}):
            try:
                with warnings.catch_warnings(action="ignore"):
                    self._figure(title, labels).savefig(self._path, dpi=130)
            except OSError as error:
                raise CommandError(f"cannot write {self._path}: {error.strerror}") from None

    def _figure(self, title: str, labels: Mapping[str, str]) -> Any:
        from matplotlib.figure import Figure

        dated = isinstance(self._times[0], str)
        t = np.array([x.rstrip("Z") for x in self._times], "M8[us]") if dated else self._times
        panels = {
            key: {name: np.array(column, float) for name, column in series.items()}
            for key, series in self._series.items()
        }
        over: dict[tuple[str, str], tuple[str, Columns]] = {}
        for channel in [key for key in panels if key[0] == "observed"]:
            states = (key for key in panels if key[0] == "state")
            if state := next((s for s in states if _reads(panels[channel], panels[s])), None):
                over[channel] = state[1], panels.pop(state)
        if len(panels) > _MOST_PANELS:
            note(f"the plot shows the first {_MOST_PANELS} of {len(panels)} quantities")
        keys = list(panels)[:_MOST_PANELS]
        heights = [3.2 if part == "observed" else 1.4 for part, _ in keys]
        figure = Figure(figsize=(11, sum(heights) + 0.9), layout="constrained")
        column = figure.subplots(len(keys), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
        for axes, key in zip(column, keys, strict=True):
            panel = panels[key]
            if any(self._alarmed):
                _draw_alarms(axes, t, np.array(self._alarmed))
            if key[0] == "observed":
                name, band = over.get(key) or ("predicted", {**panel, "mean": panel["predicted"]})
                _draw_readings(axes, t, panel)
                _draw_band(axes, t, band, f"{name} ± 2 sd", panel["value"])
                axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False)
            else:
                _draw_band(axes, t, panel, "", panel["mean"][len(t) // 20 :])
            axes.set_ylabel(labels.get(key[1], key[1])[:30] if key[0] == "observed" else key[1])
            axes.spines[["top", "right"]].set_visible(False)
            axes.grid(alpha=0.25)
        column[0].set_title(title, loc="left")
        column[-1].set_xlabel("time (UTC)" if dated else "t")
        return figure


def _reads(channel: Columns, state: Columns) -> bool:
    """Whether the channel measures this state, so that the two belong on one scale."""
    before, predicted = state["mean"][:-1], channel["predicted"][1:]
    known = np.isfinite(before + predicted + channel["sd"][1:])
    if not known.any():
        return False
    miss = np.median(np.abs(predicted - before)[known])
    return bool(miss <= 0.5 * min(np.std(predicted[known]), np.std(before[known])))


def _draw_readings(axes: Any, t: Any, panel: Columns) -> None:
    size = 4 if len(t) < 500 else 1.5
    axes.plot(t, panel["value"], ".", color=_DOTS, markersize=size, label="readings", alpha=0.7)
    if (surprising := panel["tail_probability"] < _SURPRISING).any():
        spikes = np.where(surprising, panel["value"], np.nan)
        axes.plot(t, spikes, "x", color=_ALARM, label=f"tail probability < {_SURPRISING}")


def _draw_alarms(axes: Any, t: Any, raised: NDArray[np.bool_]) -> None:
    """Shade from each reading at which an alarm is raised until the next one."""
    shaded = raised | np.r_[False, raised[:-1]]
    style = {"color": _ALARM, "alpha": 0.15, "label": "alarm raised"}
    axes.fill_between(t, 0, 1, where=shaded, transform=axes.get_xaxis_transform(), **style)


def _draw_band(axes: Any, t: Any, band: Columns, label: str, shown: NDArray[np.float64]) -> None:
    low, high = band["mean"] - 2 * band["sd"], band["mean"] + 2 * band["sd"]
    axes.fill_between(t, low, high, color=_INK, alpha=0.25, linewidth=0)
    axes.plot(t, band["mean"], color=_INK, linewidth=1.1, label=label)
    # A wide prior at the start would flatten all the rest.
    seen = np.concatenate([shown, low[len(t) // 10 + 1 :], high[len(t) // 10 + 1 :]])
    seen = seen[np.abs(seen) < 1e300]
    if len(seen) and (span := np.ptp(seen)):
        axes.set_ylim(seen.min() - span / 20, seen.max() + span / 20)
