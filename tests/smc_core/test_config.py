import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smc_core import Filter
from smc_core.config import Config, resolve
from smc_core.errors import ConfigError
from smc_core.language.catalogue import built_in_models


def test_the_defaults_are_the_documented_ones():
    assert resolve({"source": "text", "seed": 1}).model_dump() == {
        "source": "text", "model": None, "params": {}, "tables": {}, "particles": 1000,
        "filter": "auto", "learning": "auto", "discount": None, "forgetting": 1, "moves": 0,
        "block": 1, "resampling": "systematic", "ess_threshold": 0.5, "quantiles": [],
        "tail_probability": False, "lag": 0, "clock": "count", "time_unit": "s", "step": None,
        "max_transitions": 10_000, "history": 10_000, "seed": 1,
        "valid": None, "sends": "samples", "late": "refuse", "substeps": 4, "start_time": None,
    }  # fmt: skip


def test_the_default_model_is_sensor_with_its_own_settings():
    config = resolve({})
    assert (config.source, config.model) == (built_in_models()["sensor"].source, None)
    assert config.tail_probability


def test_the_users_settings_beat_the_models():
    assert not resolve({"tail_probability": False}).tail_probability
    assert resolve({"model": "ar1"}).step == 1
    assert resolve({"model": "ar1", "step": None}).step is None


def test_a_seed_is_drawn_that_json_can_carry():
    seeds = {resolve({}).seed for _ in range(20)}
    assert len(seeds) == 20 and max(seeds) < 2**53
    assert resolve({"seed": 0}).seed == 0


@pytest.mark.parametrize("name", built_in_models())
def test_a_resolved_config_survives_json_and_resolves_to_itself(name):
    config = resolve({"model": name, "quantiles": [0.1], "tables": {"a": np.eye(2)}})
    assert resolve(json.loads(json.dumps(config.model_dump()))) == config


def test_numpy_values_and_tuples_are_welcome():
    config = resolve(
        {
            "particles": 1e4,
            "seed": np.int64(3),
            "quantiles": (np.float32(0.5), 0.9),
            "params": {"a": np.int32(2), "b": "normal(0, 1)"},
            "tables": {"a": np.arange(2), "b": [np.ones(2), (2, np.float32(3))]},
        }
    )
    assert (config.particles, config.seed, config.quantiles) == (10_000, 3, [0.5, 0.9])
    assert config.params == {"a": 2, "b": "normal(0, 1)"}
    assert config.tables == {"a": [0, 1], "b": [[1, 1], [2, 3]]}


@pytest.mark.parametrize(
    ("raw", "pointer", "words"),
    [
        ({"partcles": 5}, "/partcles", "did you mean 'particles'"),
        ({"a/b": 5}, "/a~1b", "unknown setting"),
        ({"model": "local-level"}, "/model", "did you mean 'local_level'"),
        ({"model": "observe y ~ normal(0, 1)"}, "/model", "goes in 'source'"),
        ({"model": "ar1", "source": "text"}, "/model", "not both"),
        ({"source": "\ud800"}, "/source", "[Uu]nicode"),
        ({"learning": "liu-west"}, "/learning", "did you mean 'liu_west'"),
        ({"clock": 3}, "/clock", "count, arrival"),
        *[({"particles": bad}, "/particles", "should") for bad in (0, 10**9, "5", True, 2.5, None)],
        *[({"step": bad}, "/step", "should") for bad in (0, math.inf, math.nan, 10**400)],
        ({"discount": 0.2}, "/discount", "greater than"),
        ({"ess_threshold": 500}, "/ess_threshold", "less than or equal to 1"),
        ({"tail_probability": 1}, "/tail_probability", "boolean"),
        ({"seed": -1}, "/seed", "greater"),
        ({"seed": 2**63}, "/seed", f"less than {2**63},"),
        ({"quantiles": [0.5, 95]}, "/quantiles/1", "less than 1"),
        ({"quantiles": [0.5, 0.5]}, "/quantiles", "repeat"),
        *[({"params": {"a": bad}}, "/params/a", "finite") for bad in (None, True, math.nan, [])],
        *[
            ({"tables": {"a": bad}}, "/tables/a", "list of finite")
            for bad in (1, [], [[]], [[1], [1, 2]], [1, [2]], [[[1]]], ["1"], [True], [math.inf])
        ],
        ({"tables": {"a": np.zeros((2001, 2000))}}, "/tables/a", "4,000,000"),
        ([1], "", "an object"),
    ],
)
def test_a_bad_config_is_refused_with_a_pointer(raw, pointer, words):
    with pytest.raises(ConfigError, match=words) as caught:
        resolve(raw)
    assert caught.value.pointer == pointer


ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner),
    max_leaves=5,
)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.sampled_from(list(Config.model_fields)), ANY_JSON)
def test_any_value_is_kept_or_refused_by_its_key(key, value):
    try:
        config = resolve({key: value})
    except ConfigError as error:
        assert error.pointer.startswith(f"/{key}")
    else:
        assert resolve(json.loads(json.dumps(config.model_dump(), allow_nan=False))) == config


def test_every_key_is_described_in_the_schema():
    assert all(field["description"] for field in Config.model_json_schema()["properties"].values())


def test_descriptions_are_kept_as_sent_and_change_no_number():
    described = {"title": "Tank <b>1</b> °", "unit": {"y": "m³"}, "labels": {"room": "a:b"}}
    plain, named = (Filter(model="local_level", seed=1, **keys) for keys in ({}, described))
    assert named.config == plain.config | described
    assert not plain.config.keys() & described.keys()
    assert named.update(3.0).to_dict() == plain.update(3.0).to_dict()
    assert Filter.restore(named.snapshot()).config == named.config
    assert "labels" not in Filter(labels={"gone": None}, unit="K").config


@pytest.mark.parametrize(
    ("key", "value", "said"),
    [
        ("title", "x" * 201, "at most 200"),
        ("title", "a\nb", "one line"),
        ("title", "\ud800", "one line"),
        ("title", 1, "one line"),
        ("unit", "x" * 33, "at most 32"),
        ("unit", {"y": 1}, "for 'y'"),
        ("labels", ["a"], "an object"),
        ("labels", {str(k): "" for k in range(33)}, "at most 32 entries"),
        ("labels", {"a:b": "c"}, "KEY:VALUE"),
        ("labels", {"": "c"}, "empty key"),
        ("labels", {1: "c"}, "each key"),
    ],
)
def test_a_malformed_description_is_refused(key, value, said):
    with pytest.raises(ConfigError, match=said) as caught:
        resolve({key: value})
    assert caught.value.pointer == f"/{key}"
