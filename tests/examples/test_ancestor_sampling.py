import importlib
import sys
from pathlib import Path


def test_the_script_shows_particle_gibbs_sticking(monkeypatch, tmp_path, capsys):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    monkeypatch.setattr(sys, "argv", ["ancestor_sampling", "--plot", str(tmp_path / "plot.png")])
    importlib.import_module("ancestor_sampling").main()
    pgas, plain = capsys.readouterr().out.splitlines()
    assert "warnings []" in pgas
    assert "renewed in 0% of" in plain and "not_converged" in plain
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
