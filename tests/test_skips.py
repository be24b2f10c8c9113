"""What a run does without a program or the real data, shown on small suites of its own."""

import subprocess
import sys

import pytest

from tests.support.programs import PROGRAMS, install_command, program
from tests.support.server import environment

SUITE = """
from tests.support.mosquitto import Mosquitto
from tests.support.programs import program
from tests.support.reference import data_file

def test_broker(tmp_path): Mosquitto(tmp_path)
def test_proxy(): program("nginx")
def test_data(): data_file("lemmings.csv")
"""


@pytest.fixture
def run(tmp_path):
    """Runs a suite with an empty PATH. Gives the exit status and the lines printed."""

    def run(suite, *flags, **variables):
        (tmp_path / "tests").mkdir()
        (tmp_path / "tests/test_small.py").write_text(suite)
        done = subprocess.run(
            [sys.executable, "-m", "pytest", "-p", "tests.support.skips", "-q", *flags],
            cwd=tmp_path,
            env=environment(PATH=str(tmp_path), PYTEST_DISABLE_PLUGIN_AUTOLOAD="1", **variables),
            capture_output=True,
            text=True,
        )
        return done.returncode, done.stdout.splitlines()

    return run


def test_the_last_lines_say_what_was_skipped_and_how_to_get_it(run):
    status, lines = run(SUITE)
    assert status == 0
    assert lines[-5:-1] == [
        "   1  needs real data: set MOTES_TEST_DATA to the folder that holds it",
        "   1  needs the program mosquitto",
        "   1  needs the program nginx",
        "To install what is missing: sudo apt-get install mosquitto nginx",
    ]


def test_under_no_skips_only_data_that_nobody_offered_may_be_missing(run):
    status, lines = run(SUITE, "--no-skips")
    assert (status, lines[-1].partition(" in ")[0]) == (1, "2 failed, 1 skipped")


def test_under_no_skips_a_whole_file_may_not_skip(run):
    status, lines = run("import pytest\npytest.importorskip('no_such_module')", "--no-skips")
    assert (status, lines[-1].partition(" in ")[0]) == (2, "1 error")


def test_a_data_folder_that_lacks_a_file_is_a_failure(run, tmp_path):
    status, lines = run(SUITE, "-k", "test_data", MOTES_TEST_DATA=str(tmp_path))
    assert status == 1
    assert any("MOTES_TEST_DATA has no lemmings.csv" in line for line in lines)


@pytest.mark.parametrize("command", [["nginx", "-v"], ["/usr/sbin/nginx", "-v"], "nginx -v"])
def test_a_program_that_was_not_asked_for_is_not_started(command):
    with pytest.raises(pytest.fail.Exception, match=r"ask for '.*nginx"):
        subprocess.run(command, shell=isinstance(command, str))


def test_a_program_needs_a_row():
    with pytest.raises(LookupError, match="add 'gnuplot' to PROGRAMS"):
        program("gnuplot")


def test_a_server_is_found_in_the_sbin_beside_a_users_path(tmp_path, monkeypatch):
    (tmp_path / "sbin").mkdir()
    (tmp_path / "sbin/nginx").touch(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    assert program("nginx") == str(tmp_path / "sbin/nginx")


def test_one_command_installs_from_debian_and_from_pip():
    debian, pip = install_command(PROGRAMS).split(" && ")
    assert debian.split().count("mosquitto") == 1
    assert pip.endswith('".[test]"')
