"""The peer of `benchmarks.service.posts`: a FastAPI route that only echoes a pydantic body."""

from fastapi import FastAPI
from pydantic import BaseModel

app = FastAPI()


class Reading(BaseModel):
    y: float


@app.post("/v1/streams/{stream}/observations")
async def echo(reading: Reading) -> Reading:
    return reading
