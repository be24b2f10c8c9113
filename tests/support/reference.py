"""The cases with exact answers in tests/reference, and the real data that some of them read."""

import csv
import json
import os
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

FOLDER = Path(__file__).parent.parent / "reference"
#: A stream's case holds on the average over these; a job's on one run.
SEEDS = (1, 2, 3, 4, 5)
NO_DATA = "needs real data: set MOTES_TEST_DATA to the folder that holds it"


def data_file(name):
    """A file of real data. The test skips if no folder is named, and fails if that lacks it."""
    if not os.environ.get("MOTES_TEST_DATA"):
        pytest.skip(NO_DATA)
    path = Path(os.environ["MOTES_TEST_DATA"]) / name
    assert path.exists(), f"MOTES_TEST_DATA has no {name}"
    return path


_LONG = {
    "pound/dollar, pmmh",
    "Nile, pgas",
    "traffic speeds with outliers, ibis over a Kalman filter",
}


def cases(*groups):
    """The cases of these groups, as parameters for `pytest.mark.parametrize`."""
    every = json.loads((FOLDER / "cases.json").read_text())
    return [
        pytest.param(case, id=case["name"], marks=[pytest.mark.long] * (case["name"] in _LONG))
        for case in every
        if case["group"] in groups
    ]


def case_named(name):
    return next(c for c in json.loads((FOLDER / "cases.json").read_text()) if c["name"] == name)


def observations(case):
    given = case["observations"]
    if isinstance(given, list):
        return given
    if "statsmodels" in given:
        table = import_module(f"statsmodels.datasets.{given['statsmodels']}").load_pandas().data
        columns = {key: table[name] for key, name in given["columns"].items()}
        return table.assign(**columns)[list(columns)].astype(float).to_dict("records")
    folder, name = given["file"].split("/")
    with (data_file(name) if folder == "data" else FOLDER / name).open() as file:
        return [
            {key: float(row[name]) if row[name] else None for key, name in given["columns"].items()}
            for row in csv.DictReader(file)
        ]


def at(value, path):
    for key in path.split("."):
        value = value[int(key)] if isinstance(value, list) else value[key]
    return value


def assert_holds(case, *answers):
    """The mean of `answers` (estimates, or a job's result) is within each of the tolerances."""
    for path, (expected, tolerance) in case["expect"].items():
        found = np.mean([at(answer, path) for answer in answers])
        assert abs(found - expected) <= tolerance, f"{path} is {found}, not {expected}"
