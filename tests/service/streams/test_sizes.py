"""What would take too much memory, or make too much output, is refused before it starts."""

import asyncio
import json

import pytest

from service.access import OWNER
from service.refusal import Refusal
from service.settings.server import Settings
from service.storage.memory import MemoryStore
from service.streams import Streams
from service.streams.changes.correction import retract
from service.streams.changes.patching import patch
from service.streams.sizes import SMALL_BYTES, Budget
from smc_core import Filter
from tests.service.streams.test_shared_log import SharedStore, heard
from tests.support.server import LEVEL, problem

pytestmark = pytest.mark.anyio

LEVELS = [level / 100 for level in range(1, 100)]


def test_the_default_limits_refuse_at_once_and_name_the_cause(server, stream_id):
    url = f"/v1/streams/{stream_id}"
    large = {"model": "stochastic_volatility", "particles": 10**6, "lag": 100}
    assert (
        "memory_bytes" in problem(server.http.put(url, json=large), 422, "limit_exceeded")["detail"]
    )

    source = LEVEL + "".join(f"report r{n} = level + {n}\n" for n in range(30))
    server.create(stream_id, source=source, quantiles=LEVELS, particles=10**6)
    server.post(stream_id, 1)
    for response, status, code in [
        (server.http.post(f"{url}/forecast", json={"steps": 10_000}), 422, "limit_exceeded"),
        (server.http.get(f"{url}/particles"), 422, "limit_exceeded"),
        (server.http.post(f"{url}/observations", json=[1] * 5000), 413, "batch_too_long"),
    ]:
        assert "answer_bytes" in problem(response, status, code)["detail"]
    assert len(server.http.post(f"{url}/forecast", json={"steps": 3}).json()["forecast"]) == 3
    assert server.post(stream_id, 1)["seq"] == 2


async def test_a_batch_whose_estimates_nobody_wants_makes_only_those_that_are_kept():
    store, config = SharedStore(), {"source": LEVEL, "history": 20, "late": "merge"}
    settings = Settings(limits={"answer_bytes": 30 * Filter(**config).estimate_bytes})
    one, other = Streams(store, settings), Streams(store, settings)
    await one.create(OWNER, "s", config)
    batch = [{"t": 1e9 if t == 9 else t, "y": t % 5, "id": t} for t in range(1, 301)]
    with pytest.raises(Refusal, match="answer_bytes"):
        await one.ingest(OWNER, "s", batch)
    with await one.subscribe(OWNER, "s") as near, await other.subscribe(OWNER, "s") as far:
        outcome = await one.ingest(OWNER, "s", [*batch, batch[0]], wants_all=False)
        expected = Filter(**config).update_many(batch).estimates[-20:]
        answered = [json.loads(estimate) for estimate in outcome.estimates]
        assert answered == [{"stream": "s"} | estimate.to_dict() for estimate in expected]
        assert (outcome.accepted, outcome.duplicates) == (300, 1)
        for subscription in (near, far):
            _, gap, *frames = await heard(subscription, 22)
            assert (gap["from"], gap["to"]) == (1, 280)
            assert frames == [{"type": "estimate"} | estimate for estimate in answered]
    await one.ingest_queue.drain()
    log_head = (await patch(other, OWNER, "s", {"history": 999})).log_head
    assert (await other.estimates("s", log_head, 0, 999)) == (281, outcome.estimates)
    corrected = json.loads((await retract(other, OWNER, "s", 299)).log_head.estimate)
    twin = Filter(**config).update_many([each for each in batch if each["id"] not in (9, 299)])
    assert corrected["loglik"] == twin.estimates[-1].loglik


async def test_a_stored_stream_past_the_limit_is_not_loaded_and_a_patch_can_shrink_it(monkeypatch):
    monkeypatch.setattr("service.streams.sizes.SMALL_BYTES", 0)
    config = {"source": LEVEL, "filter": "bootstrap", "particles": 50_000}
    roomy = Streams(MemoryStore(), Settings())
    await roomy.ingest(OWNER, "s", [1, 2], create=config)
    limits = {"memory_bytes": Filter(**config).peak_bytes - 1}
    streams = Streams(roomy.store, Settings(limits=limits))
    with monkeypatch.context() as unloaded:
        unloaded.delattr(Filter, "restore")
        with pytest.raises(Refusal, match=r"memory_bytes.*PATCH"):
            await streams.ingest(OWNER, "s", [3])
        log_head = (await patch(streams, OWNER, "s", {"title": "Large", "history": 5})).log_head
        assert len((await streams.estimates("s", log_head, 0, 9))[1]) == 2
        await patch(streams, OWNER, "s", {"particles": 100})
    assert json.loads((await streams.ingest(OWNER, "s", [3])).answers[0])["seq"] == 3


async def test_large_requests_take_turns_and_small_ones_do_not_wait():
    budget, running, ends = Budget(4 * SMALL_BYTES), [], {}

    async def work(name, share):
        ends[name] = asyncio.Event()
        async with budget.holding(int(share * SMALL_BYTES)):
            running.append(name)
            await ends[name].wait()

    async def settled():
        for _ in range(20):
            await asyncio.sleep(0)
        return "".join(running)

    tasks = [
        asyncio.create_task(work(*each)) for each in {"a": 3, "b": 9, "c": 1, "d": 0.5}.items()
    ]
    for ending, expected in [("a", "ad"), ("b", "adb"), ("c", "adbc"), ("d", "adbc")]:
        assert await settled() == expected
        ends[ending].set()
    await asyncio.gather(*tasks)
