"""A pytest plugin for `make coverage`, which traces every Python process that the tests start.

Tracing adds about half to the time of Python code. So a long test that only repeats lines that
shorter ones run is marked `untraced`.
"""

import pytest
from coverage import Coverage

#: These repeat statistical runs, or start many processes and kill them, which saves no coverage.
_UNTRACED = (
    "tests/service/api/dashboard/test_journeys.py",
    "tests/service/api/dashboard/test_kinds_of_stream.py",
    "tests/service/api/test_openapi.py",
    "tests/service/cluster/test_failover.py",
    "tests/service/feeds/test_restarts.py",
    "tests/service/jobs/test_cluster.py",
    "tests/service/test_durability.py",
    "tests/smc_core/methods/learners/test_ancestry.py",
    "tests/smc_core/offline/test_posteriors.py",
    "tests/smc_core/samplers/test_problems.py",
    "tests/smc_core/samplers/test_vague_priors.py",
    "tests/smc_core/sensors/",
    "tests/smc_core/test_users_models.py",
    "tests/test_long_stream_cases.py",
)


def pytest_configure(config):
    config.addinivalue_line("markers", "untraced: too long to run under coverage's tracer")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    tracer = Coverage.current()
    if not (tracer and (item.get_closest_marker("untraced") or item.nodeid.startswith(_UNTRACED))):
        return (yield)
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("COVERAGE_PROCESS_START", raising=False)
        tracer.stop()
        try:
            return (yield)
        finally:
            tracer.start()
