"""The short cuts that `update` takes give what the general way gives."""

import dataclasses
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smc_core import Filter, ObservationError, Summary
from smc_core.engine import workspace
from smc_core.kernels.brief import Block

WALK = "init x ~ normal(0, 1); state x ~ normal(prev(x) + t / 1e18, sqrt(dt))\n"
WALK += "observe y ~ student_t(4, x, 1)"


def answer(stream, observation):
    try:
        return stream.update(observation).to_dict()
    except ObservationError as error:
        return error.code


NUMBERS = st.sampled_from([0.3, -1.5, 2.0, np.float64(0.7), 9.0, 1, math.nan, math.inf, None])
NAMED = st.sampled_from(
    [{"y": 0.4}, {"y": 6.0}, {"y": True}, {"value": 0.2}, {"z": 1.0}, {"t": 9.0}]
)
TIMES = st.sampled_from([2, 7.5, 40.0, 10**6, 2**53 - 7]).map(lambda t: {"t": t, "y": 0.1})
CALLS = st.sampled_from(["reset", "restore", "run", "update_many"])
CONFIGS = [{}, {"step": 3}, {"step": 0.1}, {"valid": {"max": 5}}, {"lag": 2}, {"start_time": -9}]
CONFIGS += [{"alarms": {"high": {"when": "above", "of": "x", "value": 0.5}}}]


@pytest.mark.parametrize("config", CONFIGS, ids=str)
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.lists(st.one_of(NUMBERS, NUMBERS, NAMED, TIMES, CALLS), min_size=8, max_size=25))
def test_numbers_alone_give_what_the_same_numbers_give_with_an_id(config, script):
    config = {"source": WALK, "particles": 8, "seed": 1, "max_transitions": 50, **config}
    bare, named = Filter(**config), Filter(**config)
    for item in script:
        if not isinstance(item, str):
            with_id = (item if isinstance(item, dict) else {"y": item}) | {"id": 1}
            assert repr(answer(bare, item)) == repr(answer(named, with_id))
        elif item == "restore":
            bare = Filter.restore(bare.snapshot())
        elif item == "reset" or (bare.t or 0) < 2**52:
            for stream in (bare, named):
                getattr(stream, item)(*[[0.2, 0.4]] * (item != "reset"))
        assert repr((bare.seq, bare.t)) == repr((named.seq, named.t))
    assert bare.snapshot() == named.snapshot()


def test_a_run_of_bare_numbers_stops_where_time_would_no_longer_move():
    stream = Filter(source=WALK, particles=8)
    stream.update({"t": 2**53 - 4, "y": 0.0})
    assert [stream.update(0.1).t for _ in range(3)] == [2**53 - 3, 2**53 - 2, 2**53 - 1]
    with pytest.raises(ObservationError, match="2\\^53"):
        stream.update(0.1)


def test_a_failed_step_in_a_run_of_bare_numbers_takes_no_time():
    source = "init x ~ normal(0, 1); state x ~ normal(prev(x), 3.5 - t); observe y ~ normal(x, 1)"
    stream = Filter(source=source, particles=8)
    for _ in range(3):
        stream.update(0.1)
    with pytest.raises(ObservationError, match="at t = 4 the model is invalid"):
        stream.update(0.1)
    assert (stream.seq, stream.t) == (3, 3)


def test_a_summary_is_an_ordinary_frozen_dataclass():
    summary = Filter(source=WALK, particles=8, quantiles=[0.5]).update(0.1).state["x"]
    assert type(summary) is Summary
    assert summary == Summary(**dataclasses.asdict(summary)) == pickle.loads(pickle.dumps(summary))
    assert list(summary.quantiles) == ["0.5"]
    with pytest.raises(dataclasses.FrozenInstanceError):
        summary.mean = 0


def logliks(seed):
    stream = Filter(source=WALK, particles=200, seed=seed, step=1)
    return [stream.update({"t": n + n // 9, "y": math.sin(n)}).loglik for n in range(300)]


def test_filters_on_several_threads_share_the_scratch_for_brief_steps():
    alone = [*map(logliks, range(4))]
    with ThreadPoolExecutor(4) as threads:
        assert [*threads.map(logliks, range(4))] == alone


def test_a_brief_step_leaves_the_shared_scratch_alone_while_another_has_it():
    block, expected = workspace._BRIEF_BLOCK, logliks(1)
    before = block.copy()
    block[Block.LOCK] = 1
    try:
        assert logliks(1) == expected
        logliks(2)
    finally:
        block[Block.LOCK] = 0
    assert (block == before).all()
    logliks(2)
    assert (block != before).any()
