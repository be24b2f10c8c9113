import math

import pytest

from smc_core import Filter
from smc_core.amending import reconfigured
from tests.support.server import LEARNED_LEVEL

SAMPLED = {"source": LEARNED_LEVEL, "particles": 50}


@pytest.mark.parametrize(
    "config",
    [
        {"model": "sensor"},
        {"model": "local_level"},
        SAMPLED | {"learning": "liu_west", "lag": 3},
        SAMPLED | {"learning": "ibis"},
    ],
)
def test_settings_that_apply_from_now_on_change_no_number(config):
    config = config | {"seed": 1}
    readings = [{"t": f"2024-01-01T00:{n:02}:00Z", "value": math.sin(n)} for n in range(24)]
    expected = [each.to_dict() for each in Filter(**config).update_many(readings).estimates]
    filter, found = Filter(**config), []
    for part, late in enumerate(["merge", "refuse", "merge"]):
        changes = {"late": late, "history": 100 + part, "title": str(part)}
        filter = reconfigured(filter, filter.config | changes)
        assert filter.config.items() >= changes.items()
        found += [each.to_dict() for each in filter.update_many(readings[6 * part :][:6]).estimates]
    assert found == expected[:18]
    filter.update_many(readings[19:])
    assert filter.update(readings[18]).to_dict()["state"] == expected[-1]["state"]
