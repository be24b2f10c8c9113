"""The page's own files and plotly.js: compressed once, and cached by the browser."""

import asyncio
import gzip
import hashlib
import importlib.util
from functools import cache
from pathlib import Path
from typing import NamedTuple

from fastapi import APIRouter, Request, Response

from service.refusal import Refusal

router = APIRouter()

_FOLDER = Path(__file__).with_name("static")
_PLOTLY = "plotly.min.js"
_TYPES = {
    ".css": "text/css",
    ".html": "text/html",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
# plotly.js writes its own style sheet into the page, so styles, unlike scripts, may be inline.
# It draws a heat map as a `data:` image.
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data:; connect-src 'self'; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'"
)


class _Asset(NamedTuple):
    plain: bytes
    packed: bytes
    tag: str


@router.get("/")
@router.head("/", include_in_schema=False)
async def page(request: Request) -> Response:
    return await asset("index.html", request)


@router.get("/static/{name:path}")
@router.head("/static/{name:path}", include_in_schema=False)
async def asset(name: str, request: Request) -> Response:
    path = _paths().get(name)
    if path is None:
        raise Refusal(404, "not_found", f"the dashboard has no file {name[:200]!r}")
    found = await asyncio.to_thread(_load, path)
    headers = {
        # The page's files must match the server's release, so the browser asks each time.
        "Cache-Control": "max-age=86400" if name == _PLOTLY else "no-cache",
        "Content-Security-Policy": _POLICY,
        "ETag": found.tag,
        "Referrer-Policy": "same-origin",
        "Vary": "Accept-Encoding",
        "X-Content-Type-Options": "nosniff",
    }
    if found.tag in request.headers.get("if-none-match", ""):
        return Response(status_code=304, headers=headers)
    if "gzip" in request.headers.get("accept-encoding", ""):
        headers["Content-Encoding"] = "gzip"
        return Response(found.packed, headers=headers, media_type=_TYPES[path.suffix])
    return Response(found.plain, headers=headers, media_type=_TYPES[path.suffix])


@cache
def _paths() -> dict[str, Path]:
    """All that is served. A request's path is only ever looked up here."""
    own = (path for path in _FOLDER.rglob("*") if path.suffix in _TYPES)
    paths = {path.relative_to(_FOLDER).as_posix(): path for path in own}
    plotly = importlib.util.find_spec("plotly")  # found, not imported
    if plotly and plotly.origin:
        paths[_PLOTLY] = Path(plotly.origin).with_name("package_data") / _PLOTLY
    return paths


@cache
def _load(path: Path) -> _Asset:
    plain = path.read_bytes()
    tag = f'W/"{hashlib.sha256(plain).hexdigest()[:24]}"'
    return _Asset(plain, gzip.compress(plain, 6, mtime=0), tag)
