"""Outputs on JetStream: one node sends, and another takes over."""

import signal
import subprocess

from tests.service.outputs.rig import SWITCH, Hook, counts, events, status, status_with, table
from tests.support.server import command, wait_until


def test_one_node_sends_and_another_takes_over(nats, start_server):
    with Hook() as hook:
        node = nats.node()
        node["config"] += table("webhook.ops", url=f"{hook.url}/ops")
        node["config"] += table("influxdb.store", url=f"{hook.url}/write?db=d", prefix="moved")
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

        # What is migrated into the cluster is the past, though the stream is new there.
        single = start_server(durable=True)
        single.create("moved", **SWITCH)
        single.post("moved", [1, -1, 1])
        single.kill()
        arguments = command("migrate", single.data_dir, "--config", first.config_file)
        subprocess.run(arguments, env=first.env, check=True, capture_output=True)
        first.post("moved", -1)
        assert [frame["number"] for frame in hook.wait_for(10, "/ops")[9:]] == [4]
        status_with(first, "influxdb.store", delivered=counts(0, 1), missed=counts())
