"""Make the pictures of docs/tutorial.md: `python -m examples.tutorial_pictures`.

It runs the page's commands in order, and photographs the dashboard wherever the page has a picture.
"""

import io
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import Browser

from tests.support.browser import chromium, drawn, watched_page
from tests.support.pages import TUTORIAL, parts, run_example
from tests.support.server import Server, wait_until

_LARGE = ".chart.large"
_LEARNED = "section:has(h2:text('What it has learned'))"
#: For each picture: the stream, the part of its page, and the (chart, trace)s to wait for.
VIEWS = {
    "tutorial-sensor": ("tutorial.sensor", _LARGE, [("level", "Forecast")]),
    "tutorial-alarm": ("tutorial.sensor", _LARGE, [("level", "Forecast")]),
    "tutorial-model": ("tutorial.model", _LARGE, [("temperature", "Forecast")]),
    "tutorial-learned": (
        "tutorial.model",
        _LEARNED,
        [(name, "Estimate") for name in ("leak", "cooling", "noise")],
    ),
}


def photograph(browser: Browser, server: Server, path: Path) -> None:
    stream, part, traces = VIEWS[path.stem]
    width = 1240 if part == _LEARNED else 1040  # wide enough for three small charts in a row
    page, faults = watched_page(browser, server.url, viewport={"width": width, "height": 900})
    page.goto(f"/#/streams/{stream}")
    wait_until(lambda: all(drawn(page, *each) for each in traces), f"the charts of {path.name}")
    picture = Image.open(io.BytesIO(page.locator(part).first.screenshot()))
    if faults:
        raise SystemExit(f"the page failed: {faults}")
    # A chart has few colours, so a palette makes its file a third of the size.
    picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
    page.close()


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, Server(folder) as server, chromium() as browser:
        for kind, text in parts(TUTORIAL):
            if kind == "sh":
                run_example(kind, text, server, folder)
            elif kind == "image":
                photograph(browser, server, TUTORIAL.parent / text)


if __name__ == "__main__":
    main()
