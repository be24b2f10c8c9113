"""What the page asks first: whether the server is ready, and what its token may do."""

from fastapi import APIRouter, Request, Response

from service.api.http.responses import json_response
from service.refusal import Refusal

router = APIRouter()


@router.get("/dashboard/session")
async def session(request: Request) -> Response:
    """Open to all. `caller` is null if a token is needed and this is not one."""
    state = request.app.state
    token = request.headers.get("authorization", "").encode("latin-1").removeprefix(b"Bearer ")
    ready, caller, demo = state.ready.is_set(), None, []
    try:
        principal = state.tokens.identify(token.decode(errors="replace"))
    except Refusal:
        pass
    else:
        caller = {"right": principal.right, "prefix": principal.prefix}
        demo = [name for name in state.demo.ids if principal.may("read", name)] if ready else []
    answer = {"ready": ready, "guarded": state.tokens.required, "caller": caller, "demo": demo}
    response = json_response(answer)
    response.headers["Cache-Control"] = "no-store"
    return response
