import asyncio
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing, closing, contextmanager, suppress
from datetime import UTC, datetime
from itertools import islice

import numpy as np
import pandas as pd
import pytest

from motes import AsyncClient, Client, GapWarning, MotesError
from tests.support.feeds import seq, values
from tests.support.server import LEVEL, environment, wait_until


@pytest.fixture
def client(server):
    with Client(server.url) as connected:
        yield connected


def test_importing_it_loads_nothing_heavy():
    heavy = "{'numba', 'numpy', 'pandas', 'service', 'smc_core'}"
    code = f"import sys, motes; print({heavy} & set(sys.modules))"
    assert (
        subprocess.check_output([sys.executable, "-c", code], env=environment()).strip() == b"set()"
    )


def test_a_stream_from_creation_to_deletion(client, server, stream_id):
    assert client.check(source=LEVEL)["channels"] == ["y"]
    created = client.create(stream_id, source=LEVEL, particles=np.int64(50))
    assert client.send(stream_id, np.float32(1.5))["observed"]["y"]["value"] == 1.5
    assert client.send(stream_id, np.array([2, np.nan]))["accepted"] == 2
    assert client.history(stream_id, frame=False) == server.estimates(stream_id)
    frame = client.history(stream_id, after=1)
    assert frame.index.tolist() == [2, 3]
    np.testing.assert_array_equal(frame["observed.y.value"], [2, np.nan])
    assert [step["t"] for step in client.forecast(stream_id, 2, dt=5)] == [8, 13]
    assert [stream["seq"] for stream in client.list(stream_id)] == [3]
    assert client.reset(stream_id)["epoch"] != created["epoch"]
    assert client.history(stream_id).empty
    client.delete(stream_id)
    with pytest.raises(MotesError) as caught:
        client.get(stream_id)
    assert (caught.value.status, caught.value.code) == (404, "stream_not_found")


def test_date_times_of_python_numpy_and_pandas(client, stream_id):
    client.send(
        stream_id, {"t": datetime(2026, 1, 1, tzinfo=UTC), "value": 1}, create="local_level"
    )
    client.send(stream_id, {"t": np.datetime64("2026-01-02", "ns"), "value": 2})
    client.send(stream_id, pd.Series([3.0], pd.to_datetime(["2026-01-03"])))
    client.send(stream_id, pd.DataFrame({"t": pd.to_datetime(["2026-01-04"]), "y": [pd.NA]}))
    assert client.history(stream_id)["t"].tolist() == list(pd.date_range("2026", periods=4, tz=UTC))


def test_what_cannot_be_sent_is_refused(client, stream_id):
    client.create(stream_id, source=LEVEL)
    with pytest.raises(ValueError, match="None for a missing"):
        client.send(stream_id, [1, float("inf")])
    with pytest.raises(MotesError, match="unknown field") as caught:
        client.send(stream_id, [1, {"z": 2}])
    assert caught.value.problem["index"] == 1
    with pytest.raises(ValueError, match="not an id"):
        client.delete(f"x/../{stream_id}")
    assert client.get(stream_id)["seq"] == 0


def test_a_subscriber_is_told_what_it_missed(client, stream_id):
    client.create(stream_id, source=LEVEL, history=2)
    client.send(stream_id, [1, 2, 3, 4, 5])
    estimates = client.subscribe(stream_id, after=0)
    with pytest.warns(GapWarning, match="1 to 3"):
        assert [estimate["seq"] for estimate in islice(estimates, 2)] == [4, 5]
    client.reset(stream_id)
    sent = client.send(stream_id, 6)
    with pytest.warns(GapWarning, match="reset"):
        assert next(estimates) == sent
    client.delete(stream_id)
    assert list(estimates) == []


@contextmanager
def losing_the_first_answer(server):
    """A proxy that lets the first request through, and hangs up when the server answers it."""

    def pump(source, sink):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    def relay(near, lose):
        with near, socket.create_connection(("127.0.0.1", server.port)) as far:
            (asking := threading.Thread(target=pump, args=(near, far))).start()
            if lose:
                far.recv(1)
                near.shutdown(socket.SHUT_RDWR)
            else:
                pump(far, near)
            asking.join()

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as pool:
        listener.settimeout(60)
        serving = pool.submit(lambda: [relay(listener.accept()[0], lose) for lose in (True, False)])
        with Client(f"127.0.0.1:{listener.getsockname()[1]}") as client:
            yield client
        serving.result()


def test_a_batch_whose_answer_was_lost_counts_once(server, stream_id):
    server.create(stream_id)
    with losing_the_first_answer(server) as client:
        answer = client.send(stream_id, [1, 2, 3])
    assert (answer["duplicates"], values(server, stream_id)) == (3, [1, 2, 3])


def test_a_batch_longer_than_the_history_is_not_repeated_blindly(server, stream_id):
    server.create(stream_id, history=2)
    with losing_the_first_answer(server) as client, pytest.raises(MotesError) as caught:
        client.send(stream_id, [1, 2, 3])
    assert (caught.value.code, seq(server, stream_id)) == ("outcome_unknown", 3)


@pytest.mark.untraced
def test_the_server_is_killed_in_mid_stream(start_server):
    server = start_server(durable=True, env={"MOTES_TOKEN": "t"}, token="t")
    count, names = 240, ("blocking", "asyncio")
    connection = {"url": server.url, "token": "t", "retry_for": 250}
    restarts = [threading.Event(), threading.Event()]
    for name in names:
        server.create(name)

    def readings():
        for n in range(count):
            if n in (count // 2, count - 1):  # so that neither kill can come after the end
                assert restarts[n == count - 1].wait(250)
            yield n

    def write():
        with Client(**connection) as client:
            return [client.send("blocking", n)["seq"] for n in readings()]

    def listen():
        with Client(**connection) as client, closing(client.subscribe("blocking", after=0)) as feed:
            return [estimate["seq"] for estimate in islice(feed, count)]

    async def write_async():
        async with AsyncClient(**connection) as client:
            return [(await client.send("asyncio", n))["seq"] for n in readings()]

    async def listen_async():
        heard = []
        async with (
            AsyncClient(**connection) as client,
            aclosing(client.subscribe("asyncio", after=0)) as feed,
        ):
            while len(heard) < count:
                heard.append((await anext(feed))["seq"])
        return heard

    with ThreadPoolExecutor(4) as pool:
        tasks = [pool.submit(write), pool.submit(listen)]
        tasks += [pool.submit(asyncio.run, task()) for task in (write_async, listen_async)]
        for reached, restart in zip((20, count // 2 + 20), restarts, strict=True):
            wait_until(lambda reached=reached: seq(server, "blocking") >= reached)
            server.kill()
            restart.set()
            server.start()
        for task in tasks:
            assert task.result() == list(range(1, count + 1))
    for name in names:
        assert values(server, name) == list(range(count))

    with Client(server.url, "wrong") as client, pytest.raises(MotesError, match="token"):
        client.list()
    server.kill()
    with Client(server.url, retry_for=0) as client, pytest.raises(MotesError) as caught:
        client.list()
    assert (caught.value.code, caught.value.status) == ("unreachable", None)


def test_jobs_are_started_awaited_and_cancelled(client, stream_id):
    client.create(stream_id, source=LEVEL)
    client.send(stream_id, [1.0, 2.0, 4.0])
    result = client.wait_job(client.start_job("smooth", stream_id))
    assert [estimate["seq"] for estimate in result["estimates"]] == [1, 2, 3]

    config, readings = {"model": "stochastic_volatility"}, np.sin(np.arange(1000))
    endless = client.start_job("pmmh", config=config, observations=readings, warmup=100_000)
    try:
        with pytest.raises(TimeoutError):
            client.wait_job(endless, timeout=0)
    finally:
        client.cancel_job(endless["id"])
    with pytest.raises(MotesError) as caught:
        client.wait_job(endless)
    assert caught.value.code == "job_cancelled"
