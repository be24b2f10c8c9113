"""JSON answers and problem documents."""

from typing import Any

import orjson
from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.responses import Response

from service import metrics
from service.refusal import Refusal

_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}
_CODES = {404: "not_found", 405: "method_not_allowed"}


def json_response(content: Any, status: int = 200) -> Response:
    """`content` may be JSON already, as bytes. A NaN becomes null."""
    body = content if isinstance(content, bytes) else orjson.dumps(content)
    return Response(body, status, media_type="application/json")


def problem_response(refusal: Refusal) -> Response:
    metrics.REFUSALS.labels(refusal.code).inc()
    body, headers = orjson.dumps(refusal.problem()), _HEADERS.get(refusal.status)
    return Response(body, refusal.status, headers, "application/problem+json")


def answer_with_problems(app: FastAPI) -> None:
    """Make every error that leaves the app a problem document."""

    @app.exception_handler(Refusal)
    async def refused(request: Request, refusal: Refusal) -> Response:
        return problem_response(refusal)

    @app.exception_handler(HTTPException)
    async def unrouted(request: Request, error: HTTPException) -> Response:
        detail = (
            f"{error.detail}: {request.method} {request.url.path[:200]}; /docs lists the routes"
        )
        code = _CODES.get(error.status_code, "invalid_request")
        response = problem_response(Refusal(error.status_code, code, detail))
        response.headers.update(error.headers or {})
        return response

    @app.exception_handler(RequestValidationError)
    async def invalid(request: Request, error: RequestValidationError) -> Response:
        fault = error.errors()[0]
        where, *path = map(str, fault["loc"])
        detail = f"{where} '{'.'.join(path)}': {fault['msg']}"
        pointer = "".join(f"/{part}" for part in path)
        return problem_response(Refusal(422, "invalid_request", detail, pointer=pointer))

    @app.exception_handler(Exception)
    async def failed(request: Request, error: Exception) -> Response:
        detail = "the server failed; its log has the cause"
        return problem_response(Refusal(500, "internal_error", detail))
