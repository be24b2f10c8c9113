"""The built-in models, and checking a config."""

from fastapi import APIRouter, Request, Response

from service.api.http.bodies import read_json
from service.api.http.context import StreamsOf
from service.api.http.responses import json_response
from service.api.openapi import schemas
from smc_core.language.catalogue import built_in_models

router = APIRouter(tags=["models"])


@router.get("/v1/models", responses={200: {"model": schemas.ModelList}})
async def list_models() -> Response:
    """The built-in models, with their text and the settings that they imply."""
    models = [
        {"name": name, "summary": model.summary, "source": model.source}
        | {"settings": dict(model.settings)}
        for name, model in built_in_models().items()
    ]
    return json_response({"models": models})


@router.post(
    "/v1/models/check", responses={200: {"model": schemas.Check}}, openapi_extra=schemas.CONFIG_BODY
)
async def check_model(request: Request, streams: StreamsOf) -> Response:
    """A config's plan, or the problem that creating a stream from it would give."""
    definition = await streams.check(read_json(await request.body(), {}))
    return json_response({key: getattr(definition, key) for key in schemas.Check.model_fields})
