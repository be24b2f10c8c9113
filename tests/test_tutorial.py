"""The tutorial runs on a real server, and its reader sees what it says that they will."""

import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from motes import Client
from tests.support.pages import TUTORIAL, parts, run_example

pytestmark = pytest.mark.untraced

PROSE = " ".join(TUTORIAL.read_text("utf-8").split())
SENSOR, MODEL = "tutorial.sensor", "tutorial.model"


def without_clock(text):
    return re.sub(r"\d{4}-\d\d-\d\dT[\d:]+Z", "NOW", text)


def test_the_reader_sees_what_the_page_says(server, tmp_path):
    """One test, so that the page's commands run once however the tests are shared out."""
    steps = [part for part in parts(TUTORIAL) if part[0] in ("sh", "text")]
    with Client(server.url) as client:
        for (kind, code), (next_kind, shown) in zip(steps, [*steps[1:], ("", "")], strict=True):
            if kind != "sh":
                continue
            if code.startswith("motes delete"):
                seen = look(client, tmp_path)
            printed = run_example(kind, code, server, tmp_path)
            assert without_clock(printed) == without_clock(shown if next_kind == "text" else "")
        assert client.list("tutorial.") == []

    check_the_errors(seen)
    check_the_alarms(seen)
    check_what_was_learned(seen)


def look(client, folder):
    """The script's file and what the two streams hold, by minute."""
    return SimpleNamespace(
        file=pd.read_csv(folder / "freezer.csv", index_col="minute"),
        history={each: client.history(each).set_index("t") for each in (SENSOR, MODEL)},
        events={each: client.alarm_events(each) for each in (SENSOR, MODEL)},
    )


def check_the_errors(seen):
    before = seen.file.loc[:600]
    sensor, model = (seen.history[each].loc[:600] for each in (SENSOR, MODEL))
    raw, level, own = (
        (each - before.truth).abs()
        for each in (before.reading, sensor["state.level.mean"], model["state.temperature.mean"])
    )
    covered = (level < 2 * sensor["state.level.sd"]).mean()
    assert f"The readings are {raw.mean():.2f} °C from the truth" in PROSE
    assert f"the level is {level.mean():.2f} °C from it" in PROSE
    assert f"holds the truth {covered:.0%} of the time" in PROSE
    assert f"it is {own.mean():.2f} °C from the truth" in PROSE
    assert f"where `sensor` was {level.mean():.2f} °C" in PROSE


def check_the_alarms(seen):
    after = seen.file.loc[:720]
    passed = after.index[after.truth > -14][0]
    crossings = (np.diff((after.reading > -14).astype(int)) == 1).sum()
    [late], [early] = seen.events[SENSOR], seen.events[MODEL]
    assert f"really passed -14 °C at minute {passed}." in PROSE
    assert f"rose through that limit {crossings} times" in PROSE
    assert f"warming by {after.truth.diff().iloc[-30:].mean():.2f} °C a minute" in PROSE
    assert f"raised once, at minute {late['t']}," in PROSE
    assert f"at minute {early['t']}, which is {passed - early['t']} minutes before" in PROSE


def check_what_was_learned(seen):
    last = seen.history[MODEL].iloc[-1]
    for name, digits, truth in (("leak", 5, 0.002), ("cooling", 3, 0.2), ("noise", 2, 0.5)):
        mean, sd = last[f"params.{name}.mean"], last[f"params.{name}.sd"]
        assert f"| {mean:.{digits}f} ± {2 * sd:.{digits}f} | {truth} |" in PROSE
        assert abs(mean - truth) < 2 * sd
