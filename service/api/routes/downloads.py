"""A file made from a stream's history, sent as it is read."""

from collections.abc import AsyncIterator

from fastapi import Response
from starlette.responses import StreamingResponse

from service.storage.store import Conflict
from service.streams.failures import explain


async def download(
    stream_id: str, suffix: str, media_type: str, chunks: AsyncIterator[str | bytes]
) -> Response:
    """The first chunk is made before the status is sent, so that its failure is still a problem."""
    try:
        first = await anext(chunks)
    except Exception as error:
        raise explain(error, stream_id) from None

    async def all_chunks() -> AsyncIterator[str | bytes]:
        yield first
        try:
            async for chunk in chunks:
                yield chunk
        except Conflict:
            # Breaking the connection is the only way left to say that the file is not whole.
            detail = f"the history of '{stream_id}' was dropped during its download"
            raise RuntimeError(detail) from None

    name = stream_id.replace(":", "_")
    headers = {"Content-Disposition": f'attachment; filename="{name}.{suffix}"'}
    return StreamingResponse(all_chunks(), headers=headers, media_type=media_type)
