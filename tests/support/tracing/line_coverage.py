"""A pytest plugin for `make coverage`, which traces the tests and each `command` that they start.

Tracing adds about half to the time of Python code. So a test is marked `untraced` if it is long and
only repeats lines that shorter ones run, or if it kills its processes, which then save nothing.
"""

import os
from contextlib import contextmanager
from importlib import import_module

import pytest
from coverage import Coverage


def pytest_configure(config):
    config.addinivalue_line("markers", "untraced: too long to run under coverage's tracer")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """The process that only hands tests to the workers has nothing to measure."""
    if tracer := Coverage.current():
        tracer.stop()


def pytest_collection_finish():
    """From here on, a new process is traced only by traced_command.py, which is cheaper."""
    if os.environ.pop("COVERAGE_PROCESS_START", None):
        import_module("service.api.server")  # which that imports before it starts to trace


@contextmanager
def _tracing_for(node):
    tracer = Coverage.current()
    if not (tracer and node.get_closest_marker("untraced")):
        yield
        return
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("COVERAGE_ROOT", raising=False)
        tracer.stop()
        try:
            yield
        finally:
            tracer.start()


@pytest.hookimpl(wrapper=True)
def pytest_fixture_setup(request):
    """A fixture goes by the marker of what it lasts for: a test, a module or the session."""
    with _tracing_for(request.node):
        return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    with _tracing_for(item):
        return (yield)
