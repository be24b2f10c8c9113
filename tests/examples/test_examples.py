import importlib
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.support.reference import data_file

pytestmark = pytest.mark.untraced

FOLDER = Path(__file__).parents[2] / "examples"
FILES = {
    "sir": "boarding_school_flu_1978.csv",
    "reproduction_number": "norway_covid_hospital.csv",
    "terrain_navigation": "jacksboro_dem_300x300.csv",
    "hidden_markov": None,
    "trend_and_season": "mauna_loa_co2_weekly.csv",
    "robust_tracker": "gps_cerknicko_jezero.csv",
}


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    return importlib.import_module


def column(estimates, name, field="mean"):
    return sys.modules["figures"].column(estimates, name, field)


def covered(estimates, name, truth):
    return (column(estimates, name, "0.05") < truth) & (truth < column(estimates, name, "0.95"))


@pytest.mark.parametrize("name", FILES)
def test_an_example_runs_on_what_it_simulates(name, example, monkeypatch, tmp_path, capsys):
    plot = tmp_path / "plot.png"
    monkeypatch.setattr(sys, "argv", [name, "--plot", str(plot)])
    example(name).main()
    assert plot.read_bytes().startswith(b"\x89PNG")
    printed = capsys.readouterr().out
    assert printed and "nan" not in printed


def test_sir_recovers_simulated_rates(example):
    sir, errors = example("sir"), []
    for seed in range(6):
        last = sir.estimate(sir.simulate(np.random.default_rng(seed)), seed)[-1]["params"]
        truths = {"beta": 1.9, "gamma": 0.5}
        errors += [(last[name]["mean"] - true) / last[name]["sd"] for name, true in truths.items()]
        assert last["beta"]["sd"] < 0.3 and last["gamma"]["sd"] < 0.1
    assert np.sqrt(np.mean(np.square(errors))) < 1.6


def test_the_reproduction_number_follows_a_simulated_lockdown(example):
    epidemic = example("reproduction_number")
    readings, truth = epidemic.simulate(np.random.default_rng(0))
    estimates = epidemic.estimate(readings, 0)
    assert covered(estimates, "r", truth).mean() > 0.8
    r = column(estimates, "r")
    assert r[15:25].mean() > 1.5 and r[55:80].mean() < 0.9 and r[125:150].mean() > 1.1


def test_the_map_beats_dead_reckoning_and_the_sd_is_honest(example):
    terrain, errors, scores, reckoned = example("terrain_navigation"), [], [], []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        elevation = terrain.simulate_map(rng)
        readings, track = terrain.fly(elevation, rng)
        estimates = terrain.estimate(readings, elevation, seed)
        for name, truth, drift in zip(("east", "north"), track.T, terrain.DRIFT, strict=True):
            errors.append(column(estimates, name) - truth)
            scores.append(errors[-1] / column(estimates, name, "sd"))
            reckoned.append(5000 + drift * np.arange(50) - truth)
    assert np.abs(errors).mean() < 0.5 * np.abs(reckoned).mean()
    assert 0.8 < np.sqrt(np.mean(np.square(scores))) < 1.25


def test_the_trend_is_told_from_the_season(example):
    air = example("trend_and_season")
    readings, level = air.simulate(np.random.default_rng(0))
    estimates, _ = air.estimate(readings, 0)
    assert 0.8 < covered(estimates, "level", level).mean() < 0.99
    noise = estimates[-1]["params"]["noise"]
    assert noise["mean"] == pytest.approx(0.3, abs=3 * noise["sd"]) and noise["sd"] < 0.02


@pytest.mark.parametrize("real", [False, True])
def test_stray_fixes_barely_move_the_robust_tracker(example, real):
    walk, rng = example("robust_tracker"), np.random.default_rng(0)
    times, clean = walk.load(data_file(FILES["robust_tracker"])) if real else walk.simulate(rng)
    fixes = walk.spoil(clean, rng)
    plain, robust = (
        np.linalg.norm(walk.estimate(model, times, fixes, 0) - clean)
        for model in ("constant_velocity", "robust_tracker")
    )
    assert robust < plain / 3


def test_the_boarding_school_rates_are_near_the_published_ones(example):
    sir = example("sir")
    last = sir.estimate(sir.load(data_file(FILES["sir"])), 0)[-1]["params"]
    # Deterministic fits give beta about 1.7, and gamma from 0.45 to 0.54.
    assert last["beta"]["mean"] == pytest.approx(1.7, abs=2 * last["beta"]["sd"])
    assert 0.45 - last["gamma"]["sd"] < last["gamma"]["mean"] < 0.54 + last["gamma"]["sd"]


def test_norways_waves_and_lockdowns_are_seen(example):
    epidemic = example("reproduction_number")
    estimates = epidemic.estimate(epidemic.load(data_file(FILES["reproduction_number"])), 0)
    days, r = [each["t"] for each in estimates], column(estimates, "r")

    def after(day):
        """Admissions lag, so this is the mean over the second and third weeks that follow."""
        return r[days.index(day) + 7 : days.index(day) + 21].mean()

    # Storvik et al. (2023) have 2.67, 0.45, 1.21, 0.58 and 1.23 on these days.
    assert after("2020-03-01") > 2 and after("2020-03-29") < 0.7
    assert after("2020-10-20") > 1.1 and after("2021-01-08") < 1 and after("2021-02-19") > 1.1


def test_the_real_map_is_read_with_north_up(example):
    path = data_file(FILES["terrain_navigation"])
    southmost = path.read_text().splitlines()[-1].split(",")[1:]
    assert example("terrain_navigation").load(path)[0].tolist() == list(map(float, southmost))


def test_carbon_dioxide_is_predicted_better_than_by_last_weeks_reading(example):
    air = example("trend_and_season")
    estimates, _ = air.estimate(air.load(data_file(FILES["trend_and_season"])), 0)
    seen = [each["observed"]["y"] for each in estimates[104:]]
    values, predicted = np.array([(each["value"], each["predicted"]) for each in seen], float).T
    assert np.nanmean(np.abs(values - predicted)) < 0.8 * np.nanmean(np.abs(np.diff(values)))
