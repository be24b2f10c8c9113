import csv
import json
import os
import pty
import subprocess
import sys

import pytest

from smc_core.offline import fit
from tests.support.cli import motes

LEVELS = [20.1, 20.9, 19.9, 21.6, 22.4, 21.8, 23.5, 22.4, 24.6, 23.9]
READINGS = [{"t": t, "value": level} for t, level in enumerate(LEVELS, 1)]
LEVEL = ("--model", "local_level", "--seed", 1)


@pytest.fixture
def tank(tmp_path):
    path = tmp_path / "tank.csv"
    path.write_text("time,level\n" + "".join(f"{r['t']},{r['value']}\n" for r in READINGS))
    return path


def test_json_is_the_python_result_and_pmmh_is_the_default(tank):
    run = motes("fit", tank, *LEVEL, "--option", "draws=40", "--option", "warmup=20", "--json")
    expected = fit("pmmh", {"model": "local_level", "seed": 1}, READINGS, draws=40, warmup=20)
    assert json.loads(run.stdout) == expected.to_dict()
    assert "not_converged: after 40 draws" in run.stderr


def test_parameters_are_printed_as_a_table(tank):
    lines = [
        line.split() for line in motes("fit", tank, *LEVEL, "--method", "score").stdout.split("\n")
    ]
    expected = fit("score", {"model": "local_level", "seed": 1}, READINGS)
    assert lines[0] == ["parameter", "mean", "sd"]
    assert lines[1][0] == "q" and float(lines[1][1]) == pytest.approx(expected.params["q"]["mean"])
    assert ["converged", "True"] in lines


def test_with_nothing_unknown_the_smoothed_states_are_csv(tank):
    run = motes("fit", tank, *LEVEL, "--param", "q=0.5", "--param", "r=0.2")
    expected = fit("smooth", {"model": "local_level", "params": {"q": 0.5, "r": 0.2}}, READINGS)
    means = [float(row["state.level.mean"]) for row in csv.DictReader(run.stdout.splitlines())]
    assert means == [estimate["state"]["level"]["mean"] for estimate in expected.estimates]


def test_particles_are_the_analysis_too(tank):
    flags = ("--filter", "bootstrap", "--particles", 77, "--method", "smooth", "--json")
    assert json.loads(motes("fit", tank, *LEVEL, *flags).stdout)["diagnostics"]["particles"] == 77


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--method", "pmh", *LEVEL), "did you mean 'pmmh'"),
        (("--option", "drows=5", *LEVEL), "did you mean 'draws'"),
        ((), "use the model 'local_level'"),
        (("--model", "poisson_counts"), "line 2: "),
    ],
)
def test_a_refusal_names_its_cause(tank, flags, message):
    run = motes("fit", tank, *flags, status=1)
    assert message in run.stderr and not run.stdout


def test_skip_bad_leaves_out_what_the_model_refuses(tmp_path):
    (path := tmp_path / "counts.csv").write_text("t,n\n1,3\n2,2.5\n3,4\n")
    run = motes("fit", path, "--model", "poisson_counts", "--method", "smooth", "--skip-bad")
    assert [row["t"] for row in csv.DictReader(run.stdout.splitlines())] == ["1", "3"]
    assert "left out line 3" in run.stderr


def test_a_terminal_shows_a_progress_bar(tank):
    ours, theirs = pty.openpty()
    command = [
        sys.executable,
        "-m",
        "service",
        "fit",
        tank,
        "--model",
        "local_level",
        "--method",
        "em",
    ]
    environment, shown = os.environ | {"TERM": "xterm"}, b""
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=theirs, env=environment
    ) as run:
        os.close(theirs)
        while b"ran em" not in shown:
            shown += os.read(ours, 4096)
    os.close(ours)
    assert run.returncode == 0 and b"100%" in shown


def test_smc2_goes_on_from_a_saved_result(tank, tmp_path):
    config, saved = {"model": "local_level", "seed": 1}, tmp_path / "earlier.json"
    earlier = fit("smc2", config, READINGS[:6], draws=50, chains=2)
    saved.write_text(json.dumps(earlier.to_dict()))
    run = motes("fit", tank, *LEVEL, "--resume", saved, "--json")
    assert json.loads(run.stdout) == fit("smc2", config, READINGS, resume=earlier).to_dict()
