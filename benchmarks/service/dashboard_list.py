"""The dashboard's list in Chromium, with 100 streams and with 10,000."""

from statistics import median

from playwright.sync_api import Browser

from benchmarks.support.serving import durable_server, send_all, timed
from benchmarks.support.tables import main, table
from tests.support.browser import button, chromium, watched_page
from tests.support.server import LEVEL, Server

_REPEATS = 5


def add_streams(server: Server, numbers: range) -> None:
    readings = [0.1 * (n % 7) for n in range(60)]
    paths = (f"/v1/streams/s{n:05}/observations?create=level&estimates=none" for n in numbers)
    send_all(server.port, (("POST", path, readings) for path in paths))


def run(browser: Browser, server: Server, count: int) -> dict[str, float]:
    """One visit's milliseconds, from a browser with nothing cached."""
    page, faults = watched_page(browser, server.url)

    def until_first_row(number: int) -> None:
        shown = "(id) => document.querySelector('tbody a')?.textContent === id"
        page.wait_for_function(shown, arg=f"s{number:05}")

    def search() -> None:
        page.get_by_label("Search streams").fill(f"{count - 1:05}")

    steps = {
        "Open the list, ms": (lambda: page.goto("/"), 0),
        "Turn the page, ms": (lambda: button(page, "Next").dispatch_event("click"), 50),
        "Search for the last stream, ms": (search, count - 1),
    }
    figures = {
        name: 1e3 * timed(lambda: (act(), until_first_row(first)))  # noqa: B023
        for name, (act, first) in steps.items()
    }
    page.context.close()
    if faults:
        raise RuntimeError(f"the page failed: {faults}")
    return figures


def measure(quick: bool = False) -> dict[str, str]:
    sizes, columns = (100, 300 if quick else 10_000), []
    template = f"[templates.level]\nsource = '''{LEVEL}'''"
    with durable_server(template) as server:
        for made, size in zip((0, sizes[0]), sizes, strict=True):
            add_streams(server, range(made, size))
            with chromium() as browser:
                visits = [run(browser, server, size) for _ in range(1 if quick else _REPEATS)]
            columns.append({name: median(each[name] for each in visits) for name in visits[0]})
    few, many = columns
    rows = [[n, f"{few[n]:.0f}", f"{many[n]:.0f}", f"{many[n] / few[n]:.1f}"] for n in few]
    return {"dashboard_list": table(["", *(f"{size:,} streams" for size in sizes), "Ratio"], rows)}


if __name__ == "__main__":
    main(measure)
