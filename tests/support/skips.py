"""A pytest plugin that keeps skips honest.

It ends a run with what was skipped and how to get it, fails skips under `--no-skips`, and fails a
test that starts a program without asking `program` for it, since that test could never skip.
"""

import inspect
import subprocess
from collections import Counter
from pathlib import Path

import pytest

from tests.support.programs import MISSING, install_command, was_asked_for
from tests.support.reference import NO_DATA


def pytest_addoption(parser):
    about = "fail a test that skips, unless it needs real data and MOTES_TEST_DATA is not set"
    parser.addoption("--no-skips", action="store_true", help=about)


def reason(report):
    return report.longrepr[2].removeprefix("Skipped: ")


def fail_a_skip(report, config):
    skipped = report.skipped and not hasattr(report, "wasxfail")
    if skipped and config.getoption("no_skips") and reason(report) != NO_DATA:
        report.outcome, report.longrepr = "failed", f"skipped under --no-skips: {reason(report)}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    return fail_a_skip((yield), item.config)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report(collector):
    return fail_a_skip((yield), collector.config)


def pytest_terminal_summary(terminalreporter):
    reasons = Counter(map(reason, terminalreporter.stats.get("skipped", [])))
    if reasons:
        terminalreporter.section("skipped")
    for why, count in sorted(reasons.items()):
        terminalreporter.line(f"{count:4}  {why}")
    if missing := [why.removeprefix(MISSING) for why in reasons if why.startswith(MISSING)]:
        terminalreporter.line(f"To install what is missing: {install_command(missing)}")


@pytest.fixture(scope="session", autouse=True)
def programs_are_asked_for(pytestconfig):
    """Only calls from the tests' own files are checked: libraries start helpers of their own."""
    start, tests = subprocess.Popen.__init__, pytestconfig.rootpath / "tests"

    def checked(process, args, *more, **options):
        caller = inspect.currentframe().f_back
        while caller.f_globals["__name__"].partition(".")[0] in ("subprocess", "asyncio"):
            caller = caller.f_back
        first = args[0] if isinstance(args, list | tuple) else args
        if Path(caller.f_code.co_filename).is_relative_to(tests) and not was_asked_for(first):
            pytest.fail(f"ask for {first!r} with tests.support.programs.program")
        start(process, args, *more, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(subprocess.Popen, "__init__", checked)
        yield
