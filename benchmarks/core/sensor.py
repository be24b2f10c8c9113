"""How well `sensor` predicts real series, beside a local-level model that was fitted in hindsight.

The Nile comes from statsmodels. The other files are read from the folder MOTES_TEST_DATA.
"""

import argparse
import os
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.structural import UnobservedComponents

from smc_core import Filter

FILES = {
    "NAB office temperature": ("nab_ambient_temperature.csv", "timestamp", "value"),
    "NAB machine temperature": ("nab_machine_temperature.csv", "timestamp", "value"),
    "NAB traffic speed": ("nab_traffic_speed_7578.csv", "timestamp", "value"),
    "TelosB mote temperature": ("telosb_mote1.csv", "reading", "temperature"),
}


class Score(NamedTuple):
    readings: int
    error: float
    hindsight_error: float
    #: The share of readings with a tail probability of 0.1 or more.
    unsurprising: float


def nile_flow() -> pd.DataFrame:
    return nile.load_pandas().data.set_axis(["t", "value"], axis=1)


def read(path: Path, time: str, value: str) -> pd.DataFrame:
    """The file's rows, less those that a stream would refuse as late."""
    frame = pd.read_csv(path)[[time, value]].set_axis(["t", "value"], axis=1)
    order = frame["t"].rank(method="dense")
    return frame[order >= order.cummax()]


def score(frame: pd.DataFrame) -> Score:
    values = frame["value"].to_numpy(float)
    estimates = Filter().update_many(frame.to_dict("records")).estimates
    observed = [estimate.observed["value"] for estimate in estimates[1:]]
    predicted = np.array([each.predicted for each in observed], float)
    tails = np.array([each.tail_probability for each in observed], float)
    with warnings.catch_warnings():
        # The mote's noise variance ends on its bound of zero, which the optimiser remarks on.
        warnings.simplefilter("ignore")
        fit = UnobservedComponents(values, "llevel").fit(disp=False)
    return Score(
        len(values),
        float(np.abs(values[1:] - predicted).mean()),
        float(np.abs(fit.forecasts_error[0, 1:]).mean()),
        float(np.mean(tails[~np.isnan(tails)] >= 0.1)),
    )


def measure(quick: bool = False) -> dict[str, str]:
    """No table without the data, so that the one in the docs is not replaced by a part of it."""
    folder = os.environ.get("MOTES_TEST_DATA")
    if not (folder or quick):
        return {}
    series = {"Nile flow": nile_flow()}
    if folder and not quick:
        series |= {name: read(Path(folder, file), *rest) for name, (file, *rest) in FILES.items()}
    lines = [
        "| Series | Readings | `sensor` | In hindsight | Ratio | Tail probability of 0.1 or more |",
        "| --- | ---: | ---: | ---: | ---: | ---: |",
    ]
    for name, frame in series.items():
        count, error, hindsight, unsurprising = score(frame)
        lines.append(
            f"| {name} | {count:,} | {error:#.4g} | {hindsight:#.4g} | {error / hindsight:.2f} "
            f"| {unsurprising:.1%} |"
        )
    return {"sensor_accuracy": "\n".join(lines)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    tables = measure(parser.parse_args().quick)
    print(
        "\n\n".join(tables.values()) or "Set MOTES_TEST_DATA, or pass --quick for the Nile alone."
    )
