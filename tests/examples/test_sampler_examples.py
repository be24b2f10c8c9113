"""The scripts run, on a smaller scale. tests/smc_core/samplers checks their answers."""

import importlib
import sys

import pytest

SMALLER = {
    "annealing": {},
    "calibration": {},
    "change_points": {},
    "evidence": {"KERNELS": {"default": None}},
    "mixture_labels": {"PARTICLES": 40},
    "rare_event": {"RUNS": 2},
}


@pytest.mark.parametrize("name", SMALLER)
def test_an_example_prints_and_plots(name, monkeypatch, tmp_path, capsys):
    example, plot = importlib.import_module(name), tmp_path / "plot.png"
    for constant, value in SMALLER[name].items():
        monkeypatch.setattr(example, constant, value)
    monkeypatch.setattr(sys, "argv", [name, "--plot", str(plot)])
    example.main()
    assert plot.read_bytes().startswith(b"\x89PNG")
    printed = capsys.readouterr().out
    assert printed and "nan" not in printed
