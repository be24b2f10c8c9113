"""Apprise, against a receiver on loopback, and what an output's settings refuse."""

import json
import re
import sys
from urllib.parse import quote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service.outputs.receivers.notify import Notifier
from service.outputs.receivers.receiver import Unreachable
from service.outputs.redaction import Redactor
from service.settings.outputs import HttpOutputConfig, NotifyOutputConfig
from service.settings.server import SettingsError, load_settings
from tests.service.outputs.rig import Hook
from tests.support.server import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:'imghdr' is deprecated")  # Apprise tries it

FRAME = {
    "stream": "cellar",
    "name": "warm",
    "state": "raised",
    "id": "abc-1",
    "at": "2026-01-01T10:00:00.000Z",
    "message": "<b>x</b> [a](b) @everyone <!channel> <http://a|b>: 9 °C.",
}


async def notified(url, **keys):
    notifier = Notifier("notify.n", NotifyOutputConfig(url=url, **keys))
    await notifier.begin("key", lambda: None)
    return notifier


@pytest.mark.anyio
@pytest.mark.parametrize(
    ("format", "start"),
    [
        ("text", "<b>x</b> [a](b) @\u200beveryone <\u200b!channel> <\u200bhttp://a|b>: 9 °C."),
        ("html", "&lt;b&gt;x&lt;/b&gt;"),
        ("markdown", r"\<b\>x\</b\> \[a\]\(b\)"),
    ],
)
async def test_a_message_stays_text_in_every_format(format, start):
    with Hook() as hook:
        await (await notified(f"json://{hook.place}/?format={format}")).send_alarms([FRAME])
    (body,) = hook.bodies()
    assert body["message"].startswith(start) and "abc" in body["message"]
    assert "cellar" in body["title"] and body["type"] == "warning"


@pytest.mark.anyio
async def test_a_service_that_renders_plain_text_as_markdown_gets_it_escaped():
    with Hook() as hook:
        await (await notified(f"mmost://{hook.place}/token")).send_alarms([FRAME])
    assert r"\<b\>x\</b\> \[a\](b)" in hook.bodies()[0]["text"]


@pytest.mark.anyio
async def test_a_late_answer_is_waited_for_and_not_sent_again():
    with Hook() as hook:
        hook.answer = lambda _: None
        notifier = await notified(f"ntfy://{hook.place}/topic?rto=300", timeout=0.05)
        for _ in range(3):
            with pytest.raises(Unreachable, match="no answer"):
                await notifier.send_alarms([FRAME])
        hook.answer = lambda _: 200
        for _ in range(1000):
            try:
                await notifier.send_alarms([FRAME])
                break
            except Unreachable as error:
                assert "no answer" in str(error)
    (post,) = hook.tried
    assert json.loads(post.body)["title"] == "cellar: warm raised"


def test_a_missing_apprise_and_a_bad_url_stop_the_start(monkeypatch):
    config = NotifyOutputConfig(url="nosuch://SECRET")
    with pytest.raises(SettingsError, match=r"cannot use its nosuch:// URL; try"):
        Notifier("notify.n", config)
    monkeypatch.setitem(sys.modules, "apprise", None)
    with pytest.raises(SettingsError, match=r"notify\.n needs the notify extra: pip install"):
        Notifier("notify.n", config)


@pytest.mark.parametrize(
    ("name", "keys", "advice"),
    [
        ("outputs.webhook", 'url = "ftp://u:SECRET@h/"', "write http://"),
        ("outputs.webhook", 'url = "http://u:SECRET/x@h/"', "percent-encode"),
        ("outputs.webhook", 'url = "http://SECRET:12/x@h/"', "percent-encode"),
        ("outputs.webhook", 'url = "http://[SECRET]/"', "write http://"),
        ("outputs.webhook", 'url = "http://u:SECRET@h/"\ntoken = "SECRET"', "not both"),
        ("outputs.webhook", 'url = "http://h/"\ntoken = "SECRET\\n"', "printable ASCII"),
        ("outputs.webhook", 'uri = "http://h/SECRET"', "unknown setting 'outputs.webhook.a.uri'"),
        ("outputs.webhook", 'url = "http://h/"\nprefix = "a/*"', "outputs.webhook.a.prefix"),
        ("outputs.influxdb", 'url = "http://h:8086?p=SECRET"', "the whole write URL"),
        ("outputs.notify", 'url = "SECRET"', "one of Apprise's URLs"),
        ("outputs.mqtt", 'url = "mqtt://h"\ntopic = "motes"', "write {stream} in it once"),
        ("outputs.mqtt", 'url = "mqtt://h"\ntopic = "+/{stream}"', "no + #"),
        ("outputs.mqtt", 'url = "mqtt://h"\ntopic = "{title}/{stream}"', "no + #"),
        ("outputs.mqtt", 'url = "mqtt://h"\npassword = "SECRET"', "password needs username"),
        ("feeds.mqtt", 'url = "mqtt://u:SECRET/x@h"\ntopic = "#"', "not in the URL"),
    ],
)
def test_a_bad_setting_is_named_without_its_secret(tmp_path, name, keys, advice):
    (tmp_path / "motes.toml").write_text(f"[{name}.a]\n{keys}")
    with pytest.raises(SettingsError) as raised:
        load_settings(tmp_path / "motes.toml")
    assert advice in str(raised.value) and "SECRET" not in str(raised.value)


def test_the_pages_example_loads(tmp_path):
    page = (ROOT / "docs" / "outputs.md").read_text(encoding="utf-8")
    (tmp_path / "motes.toml").write_text(re.search("```toml\n(.*?)```", page, re.S)[1])
    outputs = load_settings(tmp_path / "motes.toml").outputs.by_name()
    assert list(outputs) == ["webhook.ops", "notify.phone", "mqtt.home", "influxdb.store"]
    keys = {key for config in outputs.values() for key in type(config).model_fields}
    assert [key for key in keys if f"`{key}`" not in page] == []


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.text("AbQ19 /?&=:@+%é", min_size=4, max_size=12), st.integers(0, 2))
def test_a_secret_is_hidden_wherever_it_stands_and_however_it_is_encoded(secret, place):
    encoded = quote(secret, safe="")
    url = ["http://u:{}@h/", "http://h/hook/{}/x", "http://h/write?db=d&p={}"][place].format(
        encoded
    )
    redact = Redactor(HttpOutputConfig(url=url))
    for form in secret, encoded, encoded.lower(), url:
        assert redact(f"<{form}>") == "<***>"
