import subprocess

import pytest

from service.access import OWNER
from service.refusal import Refusal
from service.settings.server import load_settings
from service.storage import open_store
from service.storage.memory import MemoryStore
from service.storage.store import StoreUnavailable
from service.streams import Streams
from service.streams.log.migration import migrate
from tests.support.server import LEARNED_LEVEL, command, environment

CONFIG = {"source": LEARNED_LEVEL, "particles": 200, "seed": 2}


@pytest.mark.untraced
def test_a_moved_store_answers_as_the_original_does(nats, start_server):
    single = start_server(durable=True, config="snapshot_every = 20")
    single.create("trimmed.1", **CONFIG, learning="liu_west", history=30)
    single.create("long", **CONFIG, learning="storvik", filter="bootstrap")
    for name in ("reset", "empty", "deleted"):
        single.create(name, **CONFIG)
    for number in range(67):
        single.post("trimmed.1", {"y": number / 10, "id": number})
    for name in ("long", "long", "long", "reset", "deleted"):
        single.post(name, [n % 7 for n in range(111)])
    single.http.post("/v1/streams/reset/reset?keep=params").raise_for_status()
    single.http.delete("/v1/streams/deleted").raise_for_status()
    node = start_server(**nats.node(snapshot_every=20))

    def run():
        arguments = command("migrate", single.data_dir, "--config", node.config_file)
        return subprocess.run(arguments, env=environment(), capture_output=True, text=True)

    refused = run()
    assert (refused.returncode, "another motes server" in refused.stderr) == (1, True)
    single.stop()
    done = run()
    assert done.stdout == "Streams copied: 4. Already there: 0. Not copied: 0.\n", done.stderr
    assert done.returncode == 0
    single.start()

    assert node.http.get("/v1/streams").json() == single.http.get("/v1/streams").json()
    assert node.post("trimmed.1", {"y": 6.0, "id": 60})["duplicate"]
    for name in ("trimmed.1", "long", "reset", "empty"):
        for batch in ([1.5], [2.5] * 40, [3.5]):
            assert node.estimates(name) == single.estimates(name)
            assert node.post(name, batch) == single.post(name, batch)


@pytest.mark.anyio
@pytest.mark.untraced
async def test_a_store_is_resharded_under_a_new_name(nats, tmp_path):
    old, new = nats.settings(nats_shards=1), nats.node(nats_name="wider", nats_shards=3)
    (config := tmp_path / "motes.toml").write_text(new["config"])
    before = Streams(await open_store(old), old)
    after = Streams(await open_store(load_settings(config)), old)

    def run(name):
        arguments = command("migrate", "--from-name", name, "--config", config)
        return subprocess.run(arguments, env=environment(), capture_output=True, text=True)

    try:
        for name in "abcd":
            await before.ingest(OWNER, name, [1.0, 2.0], create="local_level")
        assert "no store named mistyped" in run("mistyped").stderr
        assert run(old.nats_name).stdout.startswith("Streams copied: 4.")
        for name in "abcd":
            outcomes = [await streams.ingest(OWNER, name, [3.0]) for streams in (before, after)]
            assert outcomes[0].estimates == outcomes[1].estimates
    finally:
        await before.close()
        await after.close()


@pytest.mark.anyio
async def test_a_copy_that_is_cut_short_is_unusable_until_finished(nats):
    settings = nats.settings()
    single, node = Streams(MemoryStore(), settings), Streams(await open_store(settings), settings)
    await single.create(OWNER, "s", CONFIG)
    for _ in range(3):
        await single.ingest(OWNER, "s", [1.0] * 200)
    append = node.store.append

    async def failing(stream, expected, kind, seq, *rest):
        if seq > 400:
            raise StoreUnavailable("cut short")
        return await append(stream, expected, kind, seq, *rest)

    async def run():
        reports = {}
        await migrate(single.store, node.store, lambda name, *rest: reports.update({name: rest}))
        return reports

    try:
        node.store.append = failing
        with pytest.raises(StoreUnavailable):
            await run()
        node.store.append = append
        with pytest.raises(Refusal, match="cannot be read"):
            await node.ingest(OWNER, "s", [2.0], create="local_level")

        for streams in (single, node):
            await streams.create(OWNER, "taken", CONFIG)
        reports = await run()
        assert reports["s"] == ("copied", "")
        assert "another stream with this id" in reports["taken"][1]
        there = await node.ingest(OWNER, "s", [2.0])
        assert (await run())["s"] == ("present", "")
        assert (await single.ingest(OWNER, "s", [2.0])).estimates == there.estimates
        await single.ingest(OWNER, "s", [3.0])
        assert "took readings here" in (await run())["s"][1]
        await node.ingest(OWNER, "s", [4.0, 5.0])
        assert "took readings here" in (await run())["s"][1]
    finally:
        await node.close()
