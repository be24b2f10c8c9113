"""The claims of the pages on lemmings and on resampling, at a smaller size."""

import importlib
import re
import sys
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.untraced


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    def run(name, **settings):
        monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
        monkeypatch.setattr(sys, "argv", [name, "--plot", str(tmp_path / "plot.png")])
        module = importlib.import_module(name)
        for key, value in settings.items():
            monkeypatch.setattr(module, key, value)
        module.main()
        assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
        return capsys.readouterr().out

    return run


def test_the_ar2_finds_a_simulated_cycle_that_the_ar1_misses(run):
    printed = run("lemmings", PARTICLES=2000)
    logliks = np.array(re.findall(r"loglik (-[\d.]+)", printed), float)
    assert np.ptp(logliks[:4]) < 1 and logliks[4:].min() > logliks[:4].max() + 3
    mean, sd = map(float, re.search(r"storvik: .*b (\S+) \(sd (\S+)\)", printed).groups())
    assert abs(mean + 0.8) < 3 * sd < 0.6


def test_weights_degenerate_without_resampling_and_paths_coalesce_with_it(run):
    printed = run("why_resample", GRID=np.array([0.5, 0.7, 0.9]), SEEDS=20)
    exact = float(re.search(r"exact loglik (\S+)", printed)[1])
    found = re.findall(r"(\d+) resamplings, last ESS (\d+), (\d+) first.*loglik (\S+),", printed)
    resamplings, ess, firsts, logliks = np.array(found, float).T
    assert resamplings[0] == 0 < resamplings[1] < 50 and resamplings[2] == 100
    assert ess[0] < 5 and ess[1:].min() > 50
    assert firsts[0] == 200 and firsts[1:].max() < 20
    assert logliks[0] < exact - 5 and logliks[1:] == pytest.approx(exact, abs=0.7)
