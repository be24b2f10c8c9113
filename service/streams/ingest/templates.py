"""The configs from which readings create their streams, each built once for all of them."""

import asyncio
import secrets
from typing import Any, NamedTuple

from service.settings.server import Limits
from service.storage.store import Store
from service.streams import configs
from service.streams.log.blueprints import Blueprint
from service.streams.log.records import Definition
from smc_core import Filter
from smc_core.config import drawn_seed

_MOST_KEPT = 64


class Newborn(NamedTuple):
    """A stream that is not stored yet."""

    definition: Definition
    filter: Filter
    #: If its creation is to be brief, the digest of a blueprint that is in the store.
    blueprint: str | None


class _Template:
    def __init__(self, config: dict[str, Any]) -> None:
        self.config = config
        self.building = asyncio.Lock()
        self.blueprint: Blueprint | None = None
        #: None if each stream draws its own.
        self.seed: int | None = None
        self.is_brief = False


class Templates:
    def __init__(self, store: Store, limits: Limits) -> None:
        self._store, self._limits = store, limits
        self._kept: dict[str, _Template] = {}
        self._latest: _Template | None = None

    async def newborn(self, config: dict[str, Any]) -> Newborn:
        """What `configs.build` gives. The config must not be changed afterwards."""
        template = self._find(config)
        blueprint = template.blueprint or await self._build(template)
        seed = drawn_seed() if template.seed is None else template.seed
        definition = blueprint.definition(secrets.token_hex(8), seed)
        digest = blueprint.digest if template.is_brief else None
        return Newborn(definition, await blueprint.filter(seed), digest)

    def is_at_hand(self, config: dict[str, Any]) -> bool:
        """Whether `newborn` would wait for nothing, and the stream's creation be brief."""
        template = self._find(config)
        return template.blueprint is not None and template.is_brief and template.blueprint.is_quick

    def _find(self, config: dict[str, Any]) -> _Template:
        if self._latest is None or self._latest.config is not config:
            key = configs.digest_of(config)
            self._latest = self._kept.pop(key) if key in self._kept else _Template(config)
            self._kept[key] = self._latest
            self._latest.config = config
            if len(self._kept) > _MOST_KEPT:
                del self._kept[next(iter(self._kept))]
        return self._latest

    async def _build(self, template: _Template) -> Blueprint:
        async with template.building:
            if template.blueprint is None:
                definition, unused = await configs.build(template.config, self._limits)
                if template.config.get("seed") is not None:
                    template.seed = definition.config["seed"]
                blueprint = Blueprint(definition, unused)
                # Any other stream stays readable by the releases that have no alarms.
                template.is_brief = bool(definition.config.get("alarms"))
                if template.is_brief:
                    await blueprint.save(self._store)
                template.blueprint = blueprint
            return template.blueprint
