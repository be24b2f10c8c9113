"""Make docs/images/dashboard.png from the demo: `python -m examples.dashboard_picture`."""

import tempfile

import psutil

from tests.support.browser import chromium, drawn, watched_page
from tests.support.server import ROOT, Server, wait_until


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as root,
        Server(root, "--demo") as server,
        chromium() as browser,
    ):
        size = {"width": 1200, "height": 776}
        page, faults = watched_page(browser, server.url, viewport=size, device_scale_factor=1.5)
        page.goto("/#/streams/simulated.tank")
        wait_until(lambda: drawn(page, "level", "Forecast"))
        psutil.Process(server.process.pid).suspend()  # so that the chart catches up with the strip
        strip, chart = page.locator(".vitals dd").first, page.locator(".chart.large output")
        wait_until(lambda: strip.inner_text() == chart.inner_text())
        page.evaluate("scrollTo(0, 0)")
        page.screenshot(path=ROOT / "docs/images/dashboard.png")
    if faults:
        raise SystemExit(f"the page failed: {faults}")


if __name__ == "__main__":
    main()
