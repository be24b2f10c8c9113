"""Delivery from the log, seen through webhooks: order, retries, restarts and what is missed."""

import json
import time
from itertools import pairwise

import pytest

from tests.service.outputs.rig import SWITCH, Hook, counts, events, status, status_with, table
from tests.support.server import Server, free_port, problem, wait_until

NAMES = ("plain", "retry", "refuse", "gone", "hang", "secret")
TOKENS = 'tokens = [{token="all", right="admin"}, {token="some", right="admin", prefix="p"}]\n'


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    """One server, with an output for each prefix. `answers[NAME]` is how its receiver answers."""
    answers, port = {}, free_port()
    with Hook() as hook:
        hook.answer = lambda post: answers.get(post.path.split("/")[1], lambda _: 200)(post)
        config = TOKENS + "".join(
            table(f"webhook.{name}", url=f"{hook.url}/{name}/", prefix=f"{name}.", timeout=600)
            for name in NAMES[:-1]
        )
        secret = f"http://user:pass%2Fword1@{hook.place}/secret/PathToken2?key=Query%2BToken3"
        config += table("webhook.secret", url=secret, prefix="secret.")
        config += table("webhook.bearer", url=f"{hook.url}/secret/", token="Tok4", prefix="secret.")
        config += table("notify.secret", url=secret.replace("http", "json"), prefix="secret.")
        config += table("influxdb.trim", url=f"{hook.url}/trim/write?db=d", prefix="trim.")
        own = f"all@localhost:{port}"
        config += "[feeds.hooks.in]\nvalues = ['seq', 'version']\nstream = 'loop.in:{field}'\n"
        config += table("webhook.loop", url=f"http://:{own}/v1/hooks/in", prefix="loop.")
        config += table("notify.loop", url=f"json://u:{own}/v1/hooks/in", prefix="loop.")
        config += table("influxdb.loop", url=f"http://:{own}/write?db=loop.db", prefix="loop.")
        directory = tmp_path_factory.mktemp("delivery")
        server = Server(directory, config=config, token="all", env={"MOTES_LOG_LEVEL": "debug"})
        server.port = port
        with server:
            yield server, hook, answers


def test_each_frame_of_the_prefix_is_posted_once_and_in_order(rig):
    server, hook, _ = rig
    server.create("plainer", **SWITCH)
    server.post("plainer", 1)
    server.create("plain.a", **SWITCH, history=2)
    server.post("plain.a", [1, -1] * 15)
    server.post("plain.a", 1)
    frames = hook.wait_for(31, "/plain/")
    assert frames == events(server, "plain.a")
    assert [frame["state"] for frame in frames] == ["raised", "cleared"] * 15 + ["raised"]
    keys = [post.headers["Idempotency-Key"] for post in hook.taken if post.path == "/plain/"]
    assert keys == [frame["id"] for frame in frames] and len(set(keys)) == 31

    # A delete clears the alarm, even if the id is at once used again.
    server.http.delete("/v1/streams/plain.a")
    server.create("plain.a", **SWITCH)
    server.post("plain.a", 1)
    last = hook.wait_for(33, "/plain/")[31:]
    assert [(f["state"], f["cause"]) for f in last] == [
        ("cleared", "delete"),
        ("raised", "reading"),
    ]
    shown = status_with(server, "webhook.plain", delivered=counts(33), pending=counts())
    assert (shown["state"], shown["missed"], shown["target"]) == ("ok", counts(), hook.url)
    assert server.metric('motes_output_delivered_total{output="webhook.plain",what="alarms"}') == 33


def test_failures_are_retried_with_growing_pauses_and_then_the_oldest_go_first(rig):
    server, hook, answers = rig
    times, script, is_back = [], [503, 404, 307], []

    def answer(_):
        if script:
            times.append(time.monotonic())
            return script.pop(0)
        return 200 if is_back else None

    answers["retry"] = answer
    for stream in "ab":
        server.create(f"retry.{stream}", **SWITCH)
    for stream, value in ("a", 1), ("b", 1), ("b", -1), ("a", -1), ("b", 1):
        server.post(f"retry.{stream}", value)
        then = time.time()
        wait_until(lambda then=then: time.time() > then + 0.001, "the events' times to differ")
    wait_until(lambda: not script)
    shown = status_with(server, "webhook.retry", state="retrying", pending=counts(5))
    assert "the receiver answered" in shown["error"]
    is_back.append(True)
    frames = hook.wait_for(5, "/retry/")
    assert [f["stream"][-1] + str(f["number"]) for f in frames] == ["a1", "b1", "b2", "a2", "b3"]
    first, second = (after - before for before, after in pairwise(times))
    assert first > 0.18 and second > 0.37
    assert not [post for post in hook.tried if post.path == "/elsewhere"]
    status_with(server, "webhook.retry", state="ok", error=None, missed=counts())


def test_what_is_refused_for_good_is_counted_and_holds_nothing_up(rig):
    server, hook, answers = rig
    answers["refuse"] = lambda post: 400 if json.loads(post.body)["number"] == 2 else 200
    server.create("refuse.a", **SWITCH)
    server.post("refuse.a", [1, -1, 1])
    assert [frame["number"] for frame in hook.wait_for(2, "/refuse/")] == [1, 3]
    shown = status_with(server, "webhook.refuse", delivered=counts(2), missed=counts(1))
    assert shown["missed_by_reason"]["refused"] == 1 and "400" in shown["last_refusal"]


def test_every_event_of_a_deleted_stream_is_delivered_or_counted(rig):
    server, hook, answers = rig
    answers["gone"] = lambda _: None
    server.create("gone.a", **SWITCH)
    server.post("gone.a", 1)
    wait_until(lambda: any(post.path == "/gone/" for post in hook.tried))
    server.post("gone.a", [-1, 1, -1, 1])
    server.http.delete("/v1/streams/gone.a")
    del answers["gone"]
    # The first was under way, and the last is the delete's own.
    assert [frame["number"] for frame in hook.wait_for(2, "/gone/")] == [1, 6]
    shown = status_with(server, "webhook.gone", delivered=counts(2), missed=counts(4))
    assert (shown["missed_by_reason"]["deleted"], shown["pending"]) == (4, counts())


def test_a_receiver_that_hangs_holds_up_no_other_and_misses_what_is_trimmed(rig):
    server, hook, answers = rig
    answers["hang"], answers["trim"] = lambda _: None, lambda _: 503
    server.create("hang.a", **SWITCH)
    server.post("hang.a", 1)
    wait_until(lambda: any(post.path == "/hang/" for post in hook.tried))
    server.create("trim.a", history=10)
    server.post("trim.a", list(range(25)))
    status_with(server, "influxdb.trim", missed=counts(0, 15), pending=counts(0, 10))
    server.create("trim.b")
    server.post("trim.b", [1, 2, 3])
    server.http.post("/v1/streams/trim.b/reset")
    server.post("trim.b", 4)
    status_with(server, "influxdb.trim", missed=counts(0, 18), pending=counts(0, 11))
    del answers["trim"]
    shown = status_with(server, "influxdb.trim", delivered=counts(0, 11), pending=counts())
    assert shown["missed_by_reason"] == {"trimmed": 15, "deleted": 3, "refused": 0, "damaged": 0}
    lines = (
        b"".join(p.body for p in hook.taken if p.path.startswith("/trim/")).decode().splitlines()
    )
    seqs = [line.split("seq=")[1].split("i")[0] for line in lines if "trim.a" in line]
    assert seqs == [str(seq) for seq in range(16, 26)]
    assert status(server, "webhook.hang")["pending"] == counts(1)


def test_secrets_are_sent_but_never_shown(rig):
    server, hook, answers = rig
    answers["secret"] = lambda _: 401
    server.create("secret.a", **SWITCH)
    server.post("secret.a", 1)
    for name in "webhook.secret", "webhook.bearer", "notify.secret":
        assert "401" in status_with(server, name, state="retrying")["error"]
    sent = {p.headers["Authorization"] for p in hook.tried if p.path.startswith("/secret/")}
    assert sent == {"Bearer Tok4", "Basic dXNlcjpwYXNzL3dvcmQx"}
    assert "no: /***/***?" in status(server, "webhook.secret")["error"]
    shown = server.log + server.http.get("/v1/outputs").text + server.http.get("/metrics").text
    for secret in "word1", "PathToken2", "Token3", "Tok4", "dXNlcjpwYXNz":
        assert secret not in shown
    problem(
        server.http.get("/v1/outputs", headers={"Authorization": "Bearer some"}), 403, "forbidden"
    )


def test_an_output_that_points_at_its_own_server_is_refused(rig):
    server, _, _ = rig
    server.create("loop.a", **SWITCH)
    server.post("loop.a", 1)
    for name in "webhook.loop", "influxdb.loop":
        assert "feed its own input" in status_with(server, name, state="retrying")["error"]
    assert "403" in status_with(server, "notify.loop", state="retrying")["error"]
    listed = server.http.get("/v1/streams", params={"prefix": "loop"}).json()["streams"]
    assert [stream["id"] for stream in listed] == ["loop.a"]
    another = {"Motes-Output": "webhook.loop 0123456789abcdef"}
    assert server.http.post("/write?db=other", content="m v=1", headers=another).status_code == 204


def test_an_output_starts_from_now_and_goes_on_after_a_kill_and_a_stop(start_server):
    with Hook() as hook:
        server = start_server(durable=True)
        assert server.http.get("/v1/outputs").json() == {"outputs": []}
        for stream in "a.old", "a.doomed", "b.old":
            server.create(stream, **SWITCH)
            server.post(stream, [1, -1, 1])
        server.kill()

        def restart(prefix):
            server.config_file.write_text(table("webhook.ops", url=hook.url, prefix=prefix))
            server.start()

        hook.answer = lambda _: 503
        restart("a.")
        server.http.delete("/v1/streams/a.doomed")
        server.post("b.old", -1)
        server.post("a.old", [-1, 1])
        server.create("a.new", **SWITCH)
        server.post("a.new", 1)
        server.kill()

        hook.answer = lambda _: 200
        restart("")
        server.post("b.old", 1)
        status_with(server, "webhook.ops", delivered=counts(5), pending=counts(), missed=counts())
        assert server.stop() == 0
        restart("")
        server.post("a.old", -1)
        status_with(server, "webhook.ops", delivered=counts(6), pending=counts())
        got = sorted(hook.bodies(), key=lambda frame: frame["stream"])
        assert [(frame["stream"], frame["number"]) for frame in got] == [
            ("a.doomed", 4),
            ("a.new", 1),
            ("a.old", 4),
            ("a.old", 5),
            ("a.old", 6),
            ("b.old", 5),
        ]
