"""Replay's kept rows, which copies share."""

import tracemalloc

import numpy as np
import pytest

from smc_core import Filter
from smc_core.estimators.replay.kept_rows import KeptRows


@pytest.mark.parametrize("seed", range(4))
def test_kept_rows_and_their_copies_each_hold_what_they_were_given(seed):
    random = np.random.default_rng(seed)
    held = [(KeptRows(np.zeros((0, 2)), 2, 10**6), [])]
    for _ in range(60):
        kept, rows = held[random.integers(len(held))]
        for row in random.normal(size=(random.choice([1, 100, 512]), 2)).tolist():
            kept.write(len(rows), [0, 0])  # as for a step that then fails
            kept.write(len(rows), row)
            rows.append(row)
        first = int(random.choice([kept.first, random.integers(kept.first, len(rows)), len(rows)]))
        loaded = KeptRows(kept.between(first, len(rows)).copy(), 2, 10**6, first)
        held += [(kept.copy(first, len(rows)), [*rows]), (loaded, [*rows])]
    for kept, rows in held:
        assert kept.between(kept.first, len(rows)).tolist() == rows[kept.first :]


def test_a_merging_streams_checkpoints_share_its_kept_readings():
    random = np.random.default_rng(0)
    values = np.cumsum(random.normal(0, 0.3, 30_000)) + random.normal(size=30_000)
    readings = [{"t": t, "value": y} for t, y in enumerate(values.tolist())]
    stream = Filter(model="local_level", seed=1, late="merge")
    stream.update_many(readings[:-400], keep=1)
    data = stream.snapshot()
    tracemalloc.start()
    try:
        restored = Filter.restore(data)
        for index in range(-400, 0, 2):
            restored.update(readings[index + 1])
            restored.update(readings[index])
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert held < 2e6 and restored.nbytes == pytest.approx(held, rel=0.25)
