import pytest

from tests.support.cli import motes


@pytest.mark.parametrize(
    ("model", "times"),
    [
        ("local_level", [1_700_000_000 + n for n in range(6)]),
        ("sensor", [f"2024-03-0{n + 1}T12:00:00Z" for n in range(6)]),
        ("position", [f"2024-03-01T12:00:0{n}Z" for n in range(6)]),
    ],
)
def test_an_exported_csv_is_sent_again_with_no_flags(server, stream_id, tmp_path, model, times):
    def run(*words):
        return motes(*words, "--url", server.url)

    channels = server.create(stream_id, model=model, late="merge")["channels"]
    values = [50.1, 50.2, None, 50.3, 80.0, 50.4]
    readings = [{"t": t} | dict.fromkeys(channels, x) for t, x in zip(times, values, strict=True)]
    server.post(stream_id, [readings[n] for n in (0, 2, 3, 4, 5, 1)])
    run("retract", stream_id, 4)
    (file := tmp_path / "estimates.csv").write_text(run("history", stream_id).stdout)
    run("send", file, "--stream", f"{stream_id}.again")
    assert [
        (row["t"], *(each["value"] for each in row["observed"].values()))
        for row in server.estimates(f"{stream_id}.again")
    ] == [tuple(each.values()) for each in readings[:4] + readings[5:]]
    assert "state." in motes("filter", file, "--value", "loglik", "--time", "seq").stdout
