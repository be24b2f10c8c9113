import re
import sys

import learning_picture


def test_the_picture_is_drawn_and_an_exact_learner_lies_on_its_band(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(sys, "argv", ["learning_picture", "--plot", str(tmp_path / "plot.png")])
    learning_picture.main(["ibis", "storvik"], size=300)
    error, width = map(float, re.findall(r"\d\.\d\d", capsys.readouterr().out)[:2])
    assert error < 0.2 and 0.85 < width < 1.15
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
