"""Chromium, driven by Playwright, with a record of all that a page does wrong."""

from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

from playwright.sync_api import expect, sync_playwright

from tests.support.programs import program
from tests.support.server import wait_until

_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
]
_PATIENCE = 60_000


@contextmanager
def chromium():
    path = program("chromium")
    expect.set_options(timeout=_PATIENCE)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=_FLAGS)
        yield browser
        browser.close()


def watched_page(browser, url, **options):
    """A page in a context of its own, and a list of its errors and requests to other hosts."""
    options = {"viewport": {"width": 1280, "height": 900}} | options
    page = browser.new_page(base_url=url, **options)
    page.set_default_timeout(_PATIENCE)
    faults = []

    def check_host(request):
        if urlsplit(request.url.removeprefix("blob:")).netloc != urlsplit(url).netloc:
            faults.append(f"request to {request.url}")

    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error.stack or error.message))
    page.on("request", check_host)
    page.on("websocket", check_host)
    return page, faults


def drawn(page, chart, trace, axis="y"):
    """What plotly holds for a trace of the chart with this title; None if it is not drawn."""
    return page.evaluate(
        """([chart, trace, axis]) => {
          const card = [...document.querySelectorAll(".chart")].find((c) => c.ariaLabel === chart);
          card?.scrollIntoView({block: "nearest"});
          return card?.querySelector(".plot").data?.find(({name}) => name === trace)?.[axis];
        }""",
        [chart, trace, axis],
    )


def wait_for_trace(page, chart, trace, values, axis="y"):
    with suppress(AssertionError):  # the comparison below says more
        wait_until(lambda: drawn(page, chart, trace, axis) == values)
        return
    assert (found := drawn(page, chart, trace, axis)) == values, f"{found} is not {values}"


def button(within, name):
    return within.get_by_role("button", name=name, exact=True)
