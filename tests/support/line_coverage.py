"""A pytest plugin for `make coverage`, which traces every Python process that the tests start.

Tracing adds about half to the time of Python code. So a long test that only repeats lines that
shorter ones run is marked `untraced`.
"""

import pytest
from coverage import Coverage


def pytest_configure(config):
    config.addinivalue_line("markers", "untraced: too long to run under coverage's tracer")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    tracer = Coverage.current()
    if not (tracer and item.get_closest_marker("untraced")):
        return (yield)
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("COVERAGE_PROCESS_START", raising=False)
        tracer.stop()
        try:
            return (yield)
        finally:
            tracer.start()
