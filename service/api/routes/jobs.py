"""Starting, following and cancelling jobs, and adopting their results."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Depends, FastAPI, Path, Query, Request, Response

from service.api.http.bodies import read_json
from service.api.http.context import Caller, StreamId, StreamsOf
from service.api.http.responses import json_response
from service.api.openapi import job_schemas as shapes
from service.api.openapi import schemas
from service.api.routes.queries import refuse_dry_run
from service.api.routes.streams import shown_stream
from service.jobs import tasks
from service.jobs.job import Job
from service.jobs.registry import Jobs, open_job_store
from service.refusal import Refusal
from service.streams.compute import in_thread

router = APIRouter(tags=["jobs"])


@asynccontextmanager
async def run_jobs(app: FastAPI) -> AsyncIterator[None]:
    app.state.jobs = jobs = Jobs(app.state.streams, await open_job_store(app.state.streams))
    try:
        yield
    finally:
        await jobs.close()


async def _jobs(request: Request) -> Jobs:
    jobs: Jobs = request.app.state.jobs
    return jobs


JobsOf = Annotated[Jobs, Depends(_jobs)]
JobId = Annotated[str, Path(alias="id", description="The job's id.")]
After = Annotated[str, Query(description="The previous page's `next`.")]
Limit = Annotated[int, Query(ge=1, le=1000)]

_JOB, _LIST = {"model": shapes.Job}, {"model": shapes.JobList}


@router.post(
    "/v1/streams/{id}/jobs",
    status_code=202,
    responses={202: _JOB},
    openapi_extra=shapes.STREAM_JOB_BODY,
)
async def start_stream_job(
    stream_id: StreamId, request: Request, jobs: JobsOf, caller: Caller
) -> Response:
    """Analyse the readings that are in a stream's history now. Options go beside `kind`."""
    body = read_json(await request.body())
    return _accepted(await jobs.start_on_stream(caller, stream_id, body), request)


@router.get("/v1/streams/{id}/jobs", responses={200: _LIST})
async def list_stream_jobs(
    stream_id: StreamId, jobs: JobsOf, caller: Caller, after: After = "", limit: Limit = 100
) -> Response:
    """The jobs on a stream since it was created or last reset."""
    return _page(await jobs.listed(caller, stream_id), after, limit)


@router.post("/v1/jobs", status_code=202, responses={202: _JOB}, openapi_extra=shapes.JOB_BODY)
async def start_job(request: Request, jobs: JobsOf, caller: Caller) -> Response:
    """Analyse a `config` and `observations`, with no stream."""
    return _accepted(await jobs.start(caller, read_json(await request.body())), request)


@router.get("/v1/jobs", responses={200: _LIST})
async def list_jobs(
    jobs: JobsOf, caller: Caller, after: After = "", limit: Limit = 100
) -> Response:
    """Every job that the token may read."""
    return _page(await jobs.listed(caller, None), after, limit)


@router.get("/v1/jobs/kinds", responses={200: {"model": shapes.JobKindList}})
async def list_job_kinds(
    streams: StreamsOf,
    caller: Caller,
    stream: Annotated[str, Query(description="Also say which apply to this stream.")] = "",
) -> Response:
    """The kinds of job, each with its options."""
    config = (await streams.describe(caller, stream)).definition.config if stream else None
    return json_response({"kinds": await in_thread(partial(tasks.kinds, config))})


@router.get("/v1/jobs/{id}", responses={200: _JOB})
async def get_job(
    job_id: JobId,
    jobs: JobsOf,
    caller: Caller,
    result: Annotated[bool, Query(description="Whether to send the result.")] = True,
) -> Response:
    """A job's status and progress, and once it is done, its result."""
    job = await jobs.get(caller, job_id)
    return json_response(job.shown(await jobs.result(job) if result else None))


@router.delete("/v1/jobs/{id}", responses={200: _JOB, 204: {"description": "It is removed."}})
async def delete_job(job_id: JobId, request: Request, jobs: JobsOf, caller: Caller) -> Response:
    """Cancel a job that is queued or running. Remove one that has ended, with its result."""
    refuse_dry_run(request)
    job = await jobs.delete(caller, job_id)
    return json_response(job.shown()) if job else Response(status_code=204)


@router.post(
    "/v1/streams/{id}/adopt",
    responses={200: {"model": schemas.Stream}},
    openapi_extra=shapes.ADOPT_BODY,
)
async def adopt_job(
    stream_id: StreamId, request: Request, jobs: JobsOf, caller: Caller
) -> Response:
    """Go on with a job's fitted values or posterior draws. Sending it again is harmless."""
    refuse_dry_run(request)
    body = read_json(await request.body())
    if type(body) is not dict or list(body) != ["job"] or type(body["job"]) is not str:
        raise Refusal(422, "invalid_request", 'expected {"job": ID}', pointer="/job")
    log_head = await jobs.adopt(caller, stream_id, body["job"])
    return json_response(await shown_stream(request.app.state.streams, stream_id, log_head))


def _accepted(job: Job, request: Request) -> Response:
    response = json_response(job.shown(), 202)
    response.headers["Location"] = f"{request.scope['root_path']}/v1/jobs/{job.id}"
    return response


def _page(jobs: list[Job], after: str, limit: int) -> Response:
    rest = [job for job in jobs if not after or job.id < after]
    shown = [job.shown() for job in rest[:limit]]
    return json_response({"jobs": shown, "next": rest[limit - 1].id if rest[limit:] else None})
