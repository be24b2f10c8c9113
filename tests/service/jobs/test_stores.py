"""What every shelf must do."""

import asyncio
import os
import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from service.jobs.job import Job, new_id
from service.jobs.stores.jetstream import JetStreamShelf
from service.jobs.stores.sqlite import SqliteShelf
from service.storage import open_store
from service.storage.store import Conflict, StoreRefused

pytestmark = pytest.mark.anyio


def new_job():
    return Job(id=new_id(), kind="smooth", options={"seed": 1}, readings={}, scope="")


@pytest.fixture(params=["memory", "sqlite", "jetstream"])
async def shelf(request, tmp_path):
    store = None
    if request.param == "jetstream":
        settings = request.getfixturevalue("nats").settings(nats_timeout=2)
        store = await open_store(settings)
        shelf = await JetStreamShelf.open(store.shards[0], settings)
    else:
        shelf = SqliteShelf(tmp_path if request.param == "sqlite" else None)
    yield shelf
    await shelf.close()
    if store:
        await store.close()


async def test_a_job_has_its_task_until_it_ends_and_then_its_result(shelf):
    task, result = os.urandom(2_500_000), os.urandom(2_500_000)
    job = await shelf.add(new_job(), task)
    assert (await shelf.task(job.id), await shelf.result(job.id)) == (task, None)
    job = await shelf.report(replace(job, progress=0.5))
    assert await shelf.get(job.id) == job
    job = await shelf.replace(job.ended("done"), result)
    assert (await shelf.task(job.id), await shelf.result(job.id)) == (None, result)
    assert await shelf.jobs() == [job]
    await shelf.remove(job.id)
    assert (await shelf.get(job.id), await shelf.result(job.id)) == (None, None)
    assert await shelf.jobs() == []


async def test_a_change_to_an_old_version_is_refused_and_leaves_no_result(shelf):
    job = await shelf.add(new_job(), b"task")
    cancelled = await shelf.replace(job.ended("cancelled"))
    for kept in (cancelled, None):
        with pytest.raises(Conflict):
            await shelf.report(replace(job, progress=0.5))
        with pytest.raises(Conflict):
            await shelf.replace(job.ended("done"), b"result")
        assert (await shelf.get(job.id), await shelf.result(job.id)) == (kept, None)
        await shelf.remove(job.id)


async def test_jobs_are_claimed_once_each_and_in_order(shelf):
    ids = [(await shelf.add(new_job(), b"task")).id for _ in range(3)]
    for job_id in ids:
        claim = await shelf.claim()
        await claim.finish()
        assert claim.job_id == job_id
    assert [job.id for job in await shelf.jobs()] == ids


@pytest.mark.parametrize("shelf", ["jetstream"], indirect=True)
async def test_a_job_that_a_dying_node_left_out_of_the_queue_is_found(shelf):
    job = await shelf.replace(new_job())
    assert (await asyncio.wait_for(shelf.claim(), 60)).job_id == job.id


async def test_a_passing_job_reaches_no_disk(tmp_path):
    shelf = SqliteShelf(tmp_path)
    job = await shelf.add(new_job(), b"task", lasting=False)
    await shelf.replace(job.ended("done"), b"result")
    assert await shelf.result(job.id) == b"result"
    await shelf.close()
    assert list(tmp_path.iterdir()) == []


async def test_a_newer_or_damaged_file_is_refused_and_left_alone(tmp_path):
    shelf = SqliteShelf(tmp_path)
    await shelf.add(new_job(), b"task")
    await shelf.close()
    path = tmp_path / "jobs.db"
    with closing(sqlite3.connect(path)) as file:
        file.execute("PRAGMA user_version = 2")
    for content, message in [(path.read_bytes(), "newer release"), (b"x" * 5000, "damaged")]:
        path.write_bytes(content)
        with pytest.raises(StoreRefused, match=message):
            SqliteShelf(tmp_path)
        assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], content)
