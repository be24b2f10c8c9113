import json
import subprocess
import sys
from datetime import datetime, timedelta

import pytest

from motes import Client
from tests.support.cli import motes
from tests.support.feeds import seq, values
from tests.support.reference import FOLDER
from tests.support.server import LEVEL, command, environment, wait_until


@pytest.fixture
def file(tmp_path):
    return tmp_path / "readings.csv"


@pytest.fixture
def send(server, stream_id, file):
    def run(text, *flags, status=0):
        file.write_text(text)
        return motes(
            "send", file, "--stream", stream_id, "--url", server.url, *flags, status=status
        )

    return run


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.untraced
def test_an_interrupted_send_of_a_file_longer_than_history(server, stream_id, file, timed):
    rows = [{"t": n // 2, "y": n % 7} if timed else {"y": n % 7} for n in range(2000)]
    file.write_text("\n".join([",".join(rows[0])] + [",".join(map(str, r.values())) for r in rows]))
    config = {"particles": 20, "seed": 1, "history": 5}
    server.create(stream_id, **config)
    arguments = ("send", file, "--stream", stream_id, "--url", server.url)
    with subprocess.Popen(
        command(*arguments), env=environment(), stderr=subprocess.DEVNULL
    ) as first:
        wait_until(lambda: seq(server, stream_id) > 20)
        first.kill()
    assert seq(server, stream_id) < len(rows)
    assert "resuming" in motes(*arguments).stderr
    assert "sent 0 readings" in motes(*arguments).stdout
    server.create(f"{stream_id}-whole", **config)
    expected = server.post(f"{stream_id}-whole", rows)["estimates"][-1]
    assert server.estimates(stream_id)[-1] == expected | {"stream": stream_id}


def test_a_file_that_grows_or_rolls_sends_only_its_new_rows(send, server, stream_id):
    send("t,v\n1,10\n2,20\n")
    send("t,v\n1,10\n2,20\n3,30\n")
    send("t;v\n4;40\n3;30\n2;20\n")
    assert "earlier than the last time" in send("t,v\n0,0\n5,50\n", status=1).stderr
    assert "left out 1" in send("t,v\n0,0\n5,50\n", "--skip-bad").stdout
    assert values(server, stream_id) == [10, 20, 30, 40, 50]


def test_files_with_no_times_that_start_alike_lose_nothing(send, server, stream_id):
    send("1\n2\n3\n")
    send("1\n2\n4\n")
    send("1\n2\n4\n", "--again")
    for _ in range(2):
        motes("send", "-", "--stream", stream_id, "--url", server.url, stdin="5\n")
    assert values(server, stream_id) == [1, 2, 3, 1, 2, 4, 1, 2, 4, 5, 5]


def test_a_bad_file_or_model_creates_nothing(send, server, stream_id, tmp_path):
    assert "readings.csv: line 3" in send("t,v\n1,1\n2,x\n3,3", status=1).stderr
    (model := tmp_path / "m.motes").write_text(LEVEL.replace("normal(level", "normal(levl"))
    assert "did you mean 'level'?\n  observe" in send("1", "--model", model, status=1).stderr
    daily = "date,r\n2026-01-01,1\n2026-01-02,2"
    assert "--time-unit" in send(daily, "--model", "stochastic_volatility", status=1).stderr
    assert server.http.get(f"/v1/streams/{stream_id}").status_code == 404


def test_settings_reach_the_config_and_a_refused_row_is_named(send, server, stream_id):
    flags = ("--model", "poisson_counts", "--particles", 30, "--set", "quantiles=[0.1]")
    assert "line 3: " in send("n\n1\n2.5\n3", *flags, status=1).stderr
    assert seq(server, stream_id) == 0
    assert "left out line 3" in send("n\n1\n2.5\n3", *flags, "--skip-bad").stderr
    config = server.http.get(f"/v1/streams/{stream_id}").json()["config"]
    assert (config["particles"], config["quantiles"]) == (30, [0.1])
    refused = send("4", "--model", "ar1", status=1).stderr
    assert "exists with another setting of source" in refused
    assert "`motes patch`" in refused
    assert values(server, stream_id) == [1, 3]


def test_a_live_pipe_is_sent_and_watched_as_it_comes(server, stream_id):
    server.create(stream_id)
    pipes = {"env": environment(MOTES_URL=server.url), "stdout": subprocess.PIPE, "text": True}
    with (
        subprocess.Popen(command("watch", stream_id, "--after", 0, "--count", 2), **pipes) as watch,
        subprocess.Popen(
            command("send", "-", "--stream", stream_id), stdin=subprocess.PIPE, **pipes
        ) as sender,
    ):
        for number, value in enumerate(["20.5", "21.25"], 1):
            print(value, file=sender.stdin, flush=True)
            assert watch.stdout.readline().startswith(f"seq {number}  t {number}  y {value}  level")
        assert sender.communicate()[0].startswith("sent 2 readings")
    assert (watch.returncode, sender.returncode) == (0, 0)
    latest = motes("watch", stream_id, "--count", 1, "--json", "--url", server.url).stdout
    assert json.loads(latest) == server.estimates(stream_id)[-1]
    assert "no stream" in motes("watch", "absent", "--url", server.url, status=1).stderr


def test_a_warning_in_the_middle_of_a_file_is_shown_and_counted(send):
    sent = send("t,v\n1,1\n2,1e30\n3,1e30\n4,2\n", "--model", "local_level", "--seed", 1)
    assert sent.stderr.count("impossible_observation") == 1
    assert "at t = 2, impossible_observation: the model cannot explain" in sent.stderr
    assert ", 2 impossible_observation" in sent.stdout


def test_a_server_that_knows_no_warned_estimates_is_asked_for_all(send, monkeypatch):
    asked, send_plain = [], Client._send_plain

    def to_an_older_server(client, stream, batch, estimates, **query):
        asked.append(estimates)
        return send_plain(
            client, stream, batch, estimates=estimates.replace("warned", "?"), **query
        )

    monkeypatch.setattr(Client, "_send_plain", to_an_older_server)
    sent = send("t,v\n1,1\n2,1e30\n3,2\n", "--model", "local_level", "--history", 2)
    assert "sent 3 readings" in sent.stdout and ", 1 impossible_observation" in sent.stdout
    assert asked == ["warned", "all", "all"]


def test_a_long_file_is_stored_as_its_rows_would_be(send, server, stream_id, monkeypatch):
    monkeypatch.setattr(sys.modules["service.cli.send"], "_USUAL_BATCH", 3)
    start, model = datetime(2024, 2, 28, 23), {"model": "local_level", "seed": 1}
    times = [(start + timedelta(seconds=n * 20.25)).isoformat() + "Z" for n in range(500)]
    rows = [{"t": t, "y": None if n % 9 == 4 else n % 7 / 4} for n, t in enumerate(times)]
    text = "t,y\n" + "".join(f"{row['t']},{row['y']}\n" for row in rows)
    send(text, "--model", "local_level", "--seed", 1, "--learning", "storvik", "--particles", 20)
    server.create(other := f"{stream_id}-whole", **model, learning="storvik", particles=20)
    expected = server.post(other, rows)["estimates"]
    assert server.estimates(stream_id) == [each | {"stream": stream_id} for each in expected]


TWO = "time,sensor,v\n1,shed,18\n1,deep freeze,-18\n2,shed,19\n2,deep freeze,-19\n"


def test_each_sensor_gets_a_stream_and_resumes(send, server, stream_id):
    assert "--where sensor=shed, or add --each" in send(TWO, status=1).stderr
    assert "line 6" in send(TWO + "3,deep freeze,x\n", "--each", status=1).stderr
    assert server.http.get(f"/v1/streams/{stream_id}.shed").status_code == 404
    send(TWO, "--each")
    assert "sent 0 readings" in send(TWO + "3,shed,20\n3,loft,5\n", "--each").stdout
    found = [values(server, f"{stream_id}.{name}") for name in ("shed", "deep_freeze", "loft")]
    assert found == [[18, 19, 20], [-18, -19], [5]]
    early = send("time,sensor,v\n9,loft,6\n0,shed,1\n", "--each", status=1).stderr
    assert "so is the whole file" in early and values(server, f"{stream_id}.loft") == [5]


def test_a_live_pipe_brings_new_sensors(server, stream_id):
    arguments = command("send", "-", "--each", "--stream", stream_id, "--url", server.url)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(arguments, env=environment(), **pipes) as sender:
        for name, value in [("Temp", 20.5), ("Hum", 50), ("Temp", 21)]:
            print(f"{name} = {value}", file=sender.stdin, flush=True)
            path = f"/v1/streams/{stream_id}.{name}"
            wait_until(lambda: f'"value":{value}' in server.http.get(path).text)  # noqa: B023
        assert f"sent 2 readings to '{stream_id}.Temp'" in sender.communicate()[0]
    assert values(server, f"{stream_id}.Hum") == [50]


def test_skipping_is_not_suggested_if_the_model_refuses_most_rows(send, file):
    flags = ("--model", "poisson_counts")
    for text, helps in [("n\n1\n2.5\n3\n4", True), ("n\n1\n2.5\n3.5\n4.5", False)]:
        assert ("--skip-bad" in send(text, *flags, status=1).stderr) is helps
        assert ("--skip-bad" in motes("filter", file, *flags, status=1).stderr) is helps


def test_gps_fixes_go_to_the_position_model(send, server, stream_id, file):
    send((FOLDER / "files" / "nmea.log").read_text())
    served = server.estimates(stream_id)[-1]
    assert served["t"] == "2026-03-14T09:00:07Z"
    assert served["state"]["lat"]["mean"] == pytest.approx(50 + 0.007 / 60, abs=5e-5)
    filtered = json.loads(motes("filter", file, "--json").stdout.splitlines()[-1])
    assert filtered["state"] == served["state"]
    assert "level" in motes("filter", file, "--value", "altitude").stdout
