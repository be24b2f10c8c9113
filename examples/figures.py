"""What the worked examples share: their command line, and how they draw an estimate."""

import argparse
import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

try:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
except ModuleNotFoundError:
    raise SystemExit("the examples need matplotlib: pip install matplotlib") from None

Array = NDArray[np.float64]
#: Observations, or estimates as `to_dict` gives them.
Records = list[dict[str, Any]]

#: The quantiles that `band` draws.
BAND = [0.05, 0.95]


def command_line(description: str | None, file: str = "") -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    if file:
        parser.add_argument("file", nargs="?", type=Path, help=f"{file}; without it, simulate")
    parser.add_argument("--plot", type=Path, metavar="PNG", help="where to save the figure")
    parser.add_argument("--seed", type=int, default=1)
    return parser.parse_args()


def rows(path: Path) -> list[dict[str, str]]:
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def column(estimates: Records, name: str, field: str = "mean") -> Array:
    """One field of a state's or parameter's summaries: mean, sd, or a quantile such as 0.05."""
    summaries = [(each["state"] | each.get("params", {}))[name] for each in estimates]
    return np.array([(each | each.get("quantiles", {}))[field] for each in summaries], float)


def panels(titles: Sequence[str], height: float = 2.3) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(7.5, height * len(titles)), dpi=90, layout="constrained")
    axes = list(figure.subplots(len(titles), sharex=True, squeeze=False)[:, 0])
    for each, title in zip(axes, titles, strict=True):
        each.set_title(title, loc="left", fontsize=10)
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def band(axes: Axes, times: ArrayLike, estimates: Records, name: str) -> None:
    low, high = (column(estimates, name, str(level)) for level in BAND)
    axes.fill_between(times, low, high, alpha=0.25, linewidth=0, label="90% interval")
    axes.plot(times, column(estimates, name), linewidth=1.2, label="mean")


def dots(axes: Axes, x: ArrayLike, y: ArrayLike, size: float = 3) -> None:
    axes.plot(x, y, ".", color="0.25", markersize=size, label="readings", zorder=1.5)


def truth(axes: Axes, x: ArrayLike, y: ArrayLike) -> None:
    axes.plot(x, y, "--", color="tab:red", linewidth=1, label="truth")


def save(figure: Figure, path: Path | None) -> None:
    if path:
        entries = figure.axes[0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside upper right", ncols=4, frameon=False, fontsize=8)
        figure.savefig(path)
