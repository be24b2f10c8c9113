"""Outputs on JetStream: one node sends, and another takes over."""

import signal
import subprocess

from tests.service.outputs.rig import SWITCH, Hook, counts, events, status, status_with, table
from tests.support.server import command, wait_until


def test_one_node_sends_and_another_takes_over(nats, start_server):
    with Hook() as hook:
        node = nats.node()
        node["config"] += table("webhook.ops", url=hook.url)
        first, second = start_server(**node), start_server(**node)
        first.create("s", **SWITCH)
        for server, value in (first, 1), (second, -1), (second, 1), (first, -1):
            server.post("s", value)
        assert hook.wait_for(4) == events(second, "s")
        status_with(second, "webhook.ops", delivered=counts(4), state="ok")
        assert ("is sent from" in first.log, "is sent from" in second.log) == (True, False)

        # The node that sends stands still, as it would in a paused virtual machine.
        first.process.send_signal(signal.SIGSTOP)
        second.post("s", [1, -1])
        assert hook.wait_for(6) == events(second, "s")
        first.process.send_signal(signal.SIGCONT)
        first.post("s", 1)
        status_with(first, "webhook.ops", delivered=counts(7), pending=counts())
        assert hook.bodies() == events(second, "s")

        # The other node knows this output's requests too.
        mark = {"Motes-Output": hook.taken[-1].headers["Motes-Output"]}
        assert first.http.post("/write?db=d", content="m v=1", headers=mark).status_code == 403

        hook.answer = lambda _: 503
        second.post("s", -1)
        wait_until(lambda: status(second, "webhook.ops")["state"] == "retrying")
        second.kill()
        hook.answer = lambda _: 200
        first.post("s", 1)
        assert hook.wait_for(9) == events(first, "s")
        status_with(first, "webhook.ops", delivered=counts(9), missed=counts())


def test_the_past_of_a_migrated_stream_is_not_sent(nats, start_server):
    single = start_server(durable=True)
    single.create("s", **SWITCH)
    single.post("s", [1, -1, 1])
    single.kill()
    with Hook() as hook:
        node = nats.node()
        node["config"] += table("webhook.ops", url=f"{hook.url}/ops")
        node["config"] += table("influxdb.store", url=f"{hook.url}/write?db=d")
        server = start_server(**node)
        arguments = command("migrate", single.data_dir, "--config", server.config_file)
        subprocess.run(arguments, env=server.env, check=True, capture_output=True)
        server.post("s", -1)
        assert [frame["number"] for frame in hook.wait_for(1, "/ops")] == [4]
        status_with(server, "influxdb.store", delivered=counts(0, 1), missed=counts())
