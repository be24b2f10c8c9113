"""The commands for streams that exist, and the client's calls behind them."""

import asyncio
import gzip
import json
from datetime import UTC, datetime

import pytest

from motes import AsyncClient, Client, MotesError
from tests.support.cli import motes


@pytest.fixture
def run(server):
    return lambda *words, **options: motes(*words, "--url", server.url, **options)


def test_a_streams_life_on_the_command_line(run, server, stream_id, tmp_path):
    server.create(stream_id)
    server.post(stream_id, [1, 2, 99, 4])
    run("patch", stream_id, "--title", "1e3", "--label", f"of={stream_id}", "--set", "labels.a=b")
    assert "'titel'" in run("patch", stream_id, "--set", "titel=null", status=1).stderr
    assert "nothing to change" in run("patch", stream_id, status=1).stderr
    assert "seq 4  t 4  y 4" in run("retract", stream_id, 3).stdout
    assert "no reading with seq 9" in run("retract", stream_id, 9, status=1).stderr
    table = run("history", stream_id, "--from", 2, "--last", 2, "--order", "desc").stdout
    assert [line[:3] for line in table.splitlines()] == ["seq", "4,4", "3,3"]
    assert json.loads(run("history", stream_id, "--points", 1, "--json").stdout)["seq"] == 3
    assert "3 readings were filtered again" in run("patch", stream_id, "--param", "q=2").stdout

    export = run("export", stream_id).stdout
    for name, data in {"a": gzip.compress(export.encode()), "b": export.encode("utf-16")}.items():
        (tmp_path / name).write_bytes(data)
        said = run("import", tmp_path / name, "--stream", f"{stream_id}.{name}").stdout
        assert said.startswith("imported 3 readings")
    assert "exists" in run("import", "-", "--stream", stream_id, stdin=export, status=1).stderr
    assert "cannot read" in run("import", tmp_path, "--stream", "x", status=1).stderr
    lines = run("list", "--label", f"of={stream_id}", "--label", "a:b", "--sort", "updated").stdout
    rows = [line.split() for line in lines.splitlines()[1:]]
    assert [(row[0].removeprefix(stream_id), *row[1:3], *row[-3:]) for row in rows] == [
        (name, "healthy", "3", "(1", "sd)", "1e3") for name in (".b", ".a", "")
    ]

    run("delete", "--prefix", "", status=2)
    assert run("delete", "--prefix", stream_id, "--dry-run").stdout == "would delete 3 streams\n"
    run("delete", stream_id)
    assert "no stream" in run("delete", stream_id, status=1).stderr
    assert run("delete", "--prefix", stream_id).stdout == "deleted 2 streams\n"


def test_send_says_what_is_not_kept_and_can_keep_more(run, server, stream_id, tmp_path):
    file = tmp_path / "readings.csv"

    def send(count, *flags):
        file.write_text("t,level\n" + "".join(f"{t},{t % 3}\n" for t in range(count)))
        return run("send", file, "--stream", stream_id, "--model", "local_level", *flags)

    first = send(30, "--history", 20, "--title", "Tank")
    assert "--history 30" in first.stderr
    assert "keeps only the last 20" in first.stdout
    assert "keeps only" not in send(50, "--history", 100).stdout + send(60).stdout
    assert [row["t"] for row in server.estimates(stream_id)] == list(range(10, 60))
    assert server.http.get(f"/v1/streams/{stream_id}").json()["config"]["title"] == "Tank"


@pytest.mark.parametrize("kind", [Client, AsyncClient])
def test_both_clients_have_every_call(server, stream_id, kind):
    with asyncio.Runner() as runner:
        client = kind(server.url)

        def call(name, *arguments, **options):
            result = getattr(client, name)(*arguments, **options)
            return runner.run(result) if kind is AsyncClient else result

        days = [datetime(2024, 1, day, tzinfo=UTC) for day in range(1, 6)]
        call("send", stream_id, [{"t": day, "value": day.day} for day in days], create="sensor")
        assert call("patch", stream_id, labels={"of": stream_id}, title=None)["seq"] == 5
        assert call("retract", stream_id, 5)["estimate"]["seq"] == 4
        frame = call("history", stream_id, start=days[2], order="desc")
        assert (frame.index.tolist(), frame["t"].tolist()) == ([5, 4, 3], days[:1:-1])
        assert call("history_csv", stream_id, end=days[0]).count("\n") == 2
        with pytest.raises(TypeError, match="since"):
            call("history", stream_id, since=1)
        assert call("import_stream", f"{stream_id}.b", call("export", stream_id))["seq"] == 4
        assert len(call("list", labels={"of": stream_id}, sort="health")) == 2
        assert call("delete_all", stream_id, dry_run=True) == call("delete_all", stream_id) == 2
        with pytest.raises(MotesError, match="prefix"):
            call("delete_all", "")
        call("close")
