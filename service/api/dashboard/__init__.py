"""The page at `/`. Routes under /dashboard/ serve it alone, and are no part of the public API."""

from fastapi import APIRouter

from service.api.dashboard import assets, demo, files, models, session
from service.api.dashboard.demo import run_demo

__all__ = ["PARTS", "router", "run_demo"]

PARTS = [part.router for part in (assets, session, demo, models, files)]

router = APIRouter(include_in_schema=False)
for part in PARTS:
    router.include_router(part)
