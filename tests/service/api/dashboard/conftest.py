import pytest

from tests.support.browser import chromium, watched_page


# Not of session scope: while Playwright is open, its event loop bars any other from this thread.
@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def visit(browser, start_server):
    """Open a page. An error in its console, or a request to another host, fails the test.

    `excused` are parts of the messages that Chromium itself logs for a request that fails.
    It asks for `start_server` so that pages close before the servers that they poll.
    """
    opened = []

    def open_page(server, path="/", excused=(), **options):
        page, faults = watched_page(browser, server.url, **options)
        opened.append((page, faults, excused))
        page.goto(path)
        return page

    yield open_page
    for page, _, _ in opened:
        page.context.close()
    for _, faults, excused in opened:
        assert [fault for fault in faults if not any(part in fault for part in excused)] == []
