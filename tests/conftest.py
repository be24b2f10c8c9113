import gc
import itertools
from contextlib import ExitStack

import pytest

from tests.support.nats import Nats
from tests.support.server import Server

pytest_plugins = ["tests.support.tracing.line_coverage", "tests.support.skips"]

_numbers = itertools.count()


def pytest_configure():
    """Graphs and imports make many objects and little garbage, so collect as seldom as a server."""
    gc.set_threshold(50_000, 20, 20)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """One in-memory server with default settings, shared by tests: use `stream_id` on it."""
    with Server(tmp_path_factory.mktemp("server")) as running:
        yield running


@pytest.fixture
def stream_id():
    """An id that no other test uses, nor starts with."""
    return f"test-{next(_numbers):05}"


@pytest.fixture
def start_server(tmp_path):
    """Start servers of the test's own, with `Server`'s options. They are killed afterwards."""
    with ExitStack() as stack:
        yield lambda *flags, **options: stack.enter_context(
            Server(tmp_path / f"server-{next(_numbers)}", *flags, **options)
        )


@pytest.fixture(scope="session")
def nats(tmp_path_factory):
    """One NATS server, shared by tests: each `nats.settings()` or `nats.node()` is a new store."""
    with Nats(tmp_path_factory.mktemp("nats"), 1) as running:
        yield running


@pytest.fixture(scope="session")
def nats_cluster(tmp_path_factory):
    """The same on three servers. A test that kills one starts a `Nats` of its own."""
    with Nats(tmp_path_factory.mktemp("nats"), 3) as running:
        yield running


@pytest.fixture(scope="session")
def anyio_backend():
    """Tests marked `anyio` run on asyncio."""
    return "asyncio"
