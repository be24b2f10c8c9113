"""What every job store must do."""

import os
import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from service.jobs.job import Job, new_id
from service.jobs.stores.jetstream import JetStreamJobStore
from service.jobs.stores.sqlite import SqliteJobStore
from service.storage import open_store
from service.storage.store import Conflict, StoreRefused
from service.timeouts import time_limit

pytestmark = pytest.mark.anyio


def new_job():
    return Job(id=new_id(), kind="smooth", options={"seed": 1}, readings={}, scope="")


@pytest.fixture(params=["memory", "sqlite", "jetstream"])
async def job_store(request, tmp_path):
    store = None
    if request.param == "jetstream":
        settings = request.getfixturevalue("nats").settings(nats_timeout=2)
        store = await open_store(settings)
        job_store = await JetStreamJobStore.open(store.shards[0], settings)
    else:
        job_store = SqliteJobStore(tmp_path if request.param == "sqlite" else None)
    yield job_store
    await job_store.close()
    if store:
        await store.close()


async def test_a_job_has_its_task_until_it_ends_and_then_its_result(job_store):
    task, result = os.urandom(2_500_000), os.urandom(2_500_000)
    job = await job_store.add(new_job(), task)
    assert (await job_store.task(job.id), await job_store.result(job.id)) == (task, None)
    job = await job_store.report(replace(job, progress=0.5))
    assert await job_store.get(job.id) == job
    job = await job_store.replace(job.ended("done"), result)
    assert (await job_store.task(job.id), await job_store.result(job.id)) == (None, result)
    assert await job_store.jobs() == [job]
    await job_store.remove(job.id)
    assert (await job_store.get(job.id), await job_store.result(job.id)) == (None, None)
    assert await job_store.jobs() == []


async def test_a_change_to_an_old_version_is_refused_and_leaves_no_result(job_store):
    job = await job_store.add(new_job(), b"task")
    cancelled = await job_store.replace(job.ended("cancelled"))
    for kept in (cancelled, None):
        with pytest.raises(Conflict):
            await job_store.report(replace(job, progress=0.5))
        with pytest.raises(Conflict):
            await job_store.replace(job.ended("done"), b"result")
        assert (await job_store.get(job.id), await job_store.result(job.id)) == (kept, None)
        await job_store.remove(job.id)


async def test_jobs_are_claimed_once_each_and_in_order(job_store):
    ids = [(await job_store.add(new_job(), b"task")).id for _ in range(3)]
    for job_id in ids:
        claim = await job_store.claim()
        await claim.finish()
        assert claim.job_id == job_id
    assert [job.id for job in await job_store.jobs()] == ids


@pytest.mark.parametrize("job_store", ["jetstream"], indirect=True)
@pytest.mark.untraced
async def test_a_job_that_a_dying_node_left_out_of_the_queue_is_found(job_store):
    job = await job_store.replace(new_job())
    async with time_limit(60):
        assert (await job_store.claim()).job_id == job.id


async def test_a_passing_job_reaches_no_disk(tmp_path):
    job_store = SqliteJobStore(tmp_path)
    job = await job_store.add(new_job(), b"task", lasting=False)
    await job_store.replace(job.ended("done"), b"result")
    assert await job_store.result(job.id) == b"result"
    await job_store.close()
    assert list(tmp_path.iterdir()) == []


async def test_a_newer_or_damaged_file_is_refused_and_left_alone(tmp_path):
    job_store = SqliteJobStore(tmp_path)
    await job_store.add(new_job(), b"task")
    await job_store.close()
    path = tmp_path / "jobs.db"
    with closing(sqlite3.connect(path)) as file:
        file.execute("PRAGMA user_version = 2")
    for content, message in [(path.read_bytes(), "newer release"), (b"x" * 5000, "damaged")]:
        path.write_bytes(content)
        with pytest.raises(StoreRefused, match=message):
            SqliteJobStore(tmp_path)
        assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], content)


async def test_the_file_has_its_marks_and_shrinks_when_a_job_is_removed(tmp_path):
    job_store = SqliteJobStore(tmp_path)
    job = await job_store.add(new_job(), bytes(1_000_000))
    await job_store.remove(job.id)
    await job_store.close()
    path = tmp_path / "jobs.db"
    with closing(sqlite3.connect(path)) as file:
        pragmas = "application_id", "user_version", "journal_mode"
        found = [file.execute(f"PRAGMA {name}").fetchone()[0] for name in pragmas]
    assert found == [int.from_bytes(b"motj"), 1, "wal"]
    assert path.stat().st_size < 100_000
