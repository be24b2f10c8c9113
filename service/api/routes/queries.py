"""Queries that a route does not know: a write refuses them, and a read names them in a header."""

from typing import Any
from urllib.parse import parse_qsl, quote

from fastapi import Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from service.refusal import Refusal

HEADER = "Motes-Ignored-Query"
_MOST_NAMES, _LONGEST_NAME = 20, 40
_NO = {"false", "0", "no", "off"}
_known: dict[Any, frozenset[str]] = {}


def refuse_unknown(request: Request) -> None:
    """For a write that a misspelt query, such as `dryrun`, must not turn into another."""
    for name in _unknown(request.scope):
        known = ", ".join(sorted(_known[request.scope["endpoint"]]))
        advice = f"the queries are {known}" if known else "this route takes none"
        detail = f"unknown query {name[:_LONGEST_NAME]!r}; {advice}"
        raise Refusal(422, "invalid_request", detail, pointer="")


def refuse_dry_run(request: Request) -> None:
    """For a write that cannot be undone, and that released programs may send other queries to."""
    for name in _unknown(request.scope):
        is_off = {*map(str.lower, request.query_params.getlist(name))} <= _NO
        if name.lower().startswith("dry") and not is_off:
            detail = f"this route has no {name[:_LONGEST_NAME]!r}, and would really make the change"
            raise Refusal(422, "invalid_request", f"{detail}; nothing was done", pointer="")


class NameIgnored:
    """Adds the header to the answers of the routes under /v1 that pass over a query."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or not scope["query_string"]:
            return await self._app(scope, receive, send)

        async def sending(message: Message) -> None:
            path = getattr(scope.get("route"), "path", "")
            is_read = scope["method"] == "GET" or path.endswith(("/forecast", "/check"))
            if message["type"] == "http.response.start" and is_read and path.startswith("/v1/"):
                names = [quote(name[:_LONGEST_NAME], safe="") for name in _unknown(scope)]
                if names:
                    header = HEADER.lower().encode(), ", ".join(names[:_MOST_NAMES]).encode()
                    message = {**message, "headers": [*message["headers"], header]}
            await send(message)

        await self._app(scope, receive, sending)


def _unknown(scope: Scope) -> list[str]:
    if (endpoint := scope["endpoint"]) not in _known:
        _known[endpoint] = frozenset(each.alias for each in scope["route"].dependant.query_params)
    pairs = parse_qsl(scope["query_string"].decode("latin-1"), keep_blank_values=True)
    return [name for name in dict(pairs) if name and name not in _known[endpoint]]
