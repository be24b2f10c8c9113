import itertools
from contextlib import ExitStack

import pytest

from tests.support.server import Server

_numbers = itertools.count()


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
def anyio_backend():
    """Tests marked `anyio` run on asyncio."""
    return "asyncio"
