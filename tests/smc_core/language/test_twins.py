"""A model with arrays gets the plan and the numbers of its scalar twin, and takes array data."""

import csv
import io
import re

import numpy as np
import pandas as pd
import pytest

from service.files import Readings
from smc_core import ConfigError, Filter, ObservationError
from tests.support.cli import motes

# A scalar twin is written with the elements' names, less their brackets.
TWINS = {
    "linear": (
        """param q ~ inv_gamma(2, 1); param b[2] ~ normal(0, 1); init x[2] ~ normal(0, 1)
        state x ~ mvnormal([[1, 1], [0, 0.5]] @ prev(x), q * diag([1, 4]))
        observe y ~ normal(x + b, 1)""",
        """param q ~ inv_gamma(2, 1); param b0 ~ normal(0, 1); param b1 ~ normal(0, 1)
        init x0 ~ normal(0, 1); init x1 ~ normal(0, 1)
        state x0 ~ normal(prev(x0) + prev(x1), sqrt(q))
        state x1 ~ normal(0.5 * prev(x1), sqrt(4 * q))
        observe y0 ~ normal(x0 + b0, 1); observe y1 ~ normal(x1 + b1, 1)""",
    ),
    "switching": (
        """param P = [[0.9, 0.1], [0.3, 0.7]]; param m[2] ~ normal([0, 2], 1)
        init k ~ categorical(P[0]); state k ~ categorical(P[prev(k)])
        observe y ~ normal(m[k], [1, 2])""",
        """param m0 ~ normal(0, 1); param m1 ~ normal(2, 1); init k ~ categorical(0.9, 0.1)
        state k ~ categorical(where(prev(k) == 0, 0.9, 0.3), where(prev(k) == 0, 0.1, 0.7))
        let m = where(k == 0, m0, m1); observe y0 ~ normal(m, 1); observe y1 ~ normal(m, 2)""",
    ),
}
DATA = np.array([[0.5, 1.0], [2.0, np.nan], [1.5, 2.5]])


def plain(text):
    return re.sub(r"[\[\]]", "", str(text))


@pytest.mark.parametrize("name", TWINS)
@pytest.mark.parametrize(
    "settings",
    [{}, {"learning": "storvik"}, {"learning": "score"}, {"filter": "auxiliary"}, {"block": 2}],
    ids=str,
)
def test_the_plan_or_the_refusal_is_the_twins(name, settings):
    def plan(source):
        try:
            return plain(Filter(source=source, **settings).plan)
        except ConfigError as refusal:
            return plain(refusal)

    arrays, scalars = TWINS[name]
    assert plan(arrays) == plan(scalars)


@pytest.mark.parametrize("name", TWINS)
def test_the_numbers_are_the_twins(name):
    arrays, scalars = (Filter(source=each, seed=1).run(DATA) for each in TWINS[name])
    assert list(map(plain, arrays)) == list(scalars)
    for column in arrays.keys() - {"warnings"}:
        np.testing.assert_allclose(arrays[column], scalars[plain(column)], rtol=1e-9, atol=1e-12)


SOURCE = """param m = zeros(2); input G = [[1, 0], [0, 1]]
observe y ~ normal(G @ m, 1); report shown = m"""


def test_params_fix_or_learn_a_whole_array_or_one_element():
    def shown(params):
        estimate = Filter(source=SOURCE, params=params, seed=1).update([None, None])
        return list(estimate.params), [round(each.mean) for each in estimate.state.values()]

    assert shown({"m": np.array([3, 4])}) == ([], [3, 4])
    assert shown({"m": 5, "m[1]": 6}) == ([], [5, 6])
    assert shown({"m": "normal(7, 0.1)"}) == (["m[0]", "m[1]"], [7, 7])
    assert shown({"m[1]": "normal(7, 0.1)"}) == (["m[1]"], [0, 7])
    assert shown({"m[0]": 2, "m": "mvnormal(0, ones(2, 2))"}) == ([], [2, 2])


def new(**config):
    return Filter(source=SOURCE, params={"m": [1, 2]}, **config)


@pytest.mark.parametrize(
    "observation",
    [
        {"y": [1.5, None], "G": [[2, 0], [0, 1]]},
        {"y": (1.5, None), "G": np.array([[2, 0], [0, 1]])},
        {"y[0]": 1.5, "G": [[2, None], None]},
        {"y[0]": 1.5, "y[1]": None, "G[0,0]": 2},
    ],
)
def test_an_observation_gives_an_array_whole_or_by_element(observation):
    batch = new().update_many([observation])
    assert batch.estimates[0].loglik == pytest.approx(-0.125 - np.log(2 * np.pi) / 2)
    given = {"G[0,0]": 2, "G[0,1]": 0, "G[1,0]": 0, "G[1,1]": 1}
    assert batch.readings == [{"t": 1, "y[0]": 1.5, "y[1]": None, **given}]


@pytest.mark.parametrize(
    ("observation", "pointer", "words"),
    [
        ({"y": [1.0, 2.0, 3.0]}, "/y", "shape (2,); found shape (3,)"),
        ({"y": 1.0}, "/y", "shape (2,); found 1.0"),
        ({"y": "ab"}, "/y", "shape (2,)"),
        ({"y": [1.0, np.inf]}, "/y/1", "'y[1]' must be a finite number"),
        ({"y": [[1], [2]]}, "/y/0", "finite number"),
        ({"G": [[1, 0], [True, 1]]}, "/G/1/0", "finite number"),
        ({"G": [1, 0, 0, 1]}, "/G", "shape (2, 2); found shape (4,)"),
        ({"y": [1.0, 2.0], "y[0]": 1.0}, "/y[0]", "only one"),
        ({"y[2]": 1}, "/y[2]", "'y' has shape (2,)"),
    ],
)
def test_a_malformed_array_is_refused(observation, pointer, words):
    with pytest.raises(ObservationError) as caught:
        new().update(observation)
    assert (caught.value.pointer, words in str(caught.value)) == (pointer, True)


def test_run_takes_an_array_in_any_layout_and_valid_covers_its_elements():
    expected = new().run({"y[0]": DATA[:, 0], "y[1]": DATA[:, 1]})["loglik"]
    for data in ({"y": DATA}, pd.DataFrame({"y": list(DATA)})):
        assert (new().run(data)["loglik"] == expected).all()
    screened = new(valid={"y": {"codes": [-1]}}).run({"y": np.nan_to_num(DATA, nan=-1)})
    assert (screened["loglik"] == expected).all()
    assert new().forecast(inputs={"G": [[0, 1], [1, 0]]})[0]["observed"]["y[0]"]["mean"] == 2


def filtered(tmp_path, header, *flags, status=0):
    (tmp_path / "m.motes").write_text(SOURCE)
    (tmp_path / "data.csv").write_text(f"t,{header}\n1,0.5,1.5,3\n2,2.5,,4\n")
    model = ("--model", tmp_path / "m.motes", "--param", "m=[1,2]")
    return motes("filter", tmp_path / "data.csv", *model, *flags, status=status)


@pytest.mark.parametrize(
    ("header", "flags"),
    [
        ('y[0],y[1],"G[0,1]"', ()),
        ("y0 (m),Y_1,G_0_1", ()),
        ("y1,y2,G_0_1", ()),
        ("east,north,g", ("--value", "y=east,north", "--value", "G[0,1]=g")),
    ],
)
def test_a_file_has_a_column_for_each_element(tmp_path, header, flags):
    rows = csv.DictReader(io.StringIO(filtered(tmp_path, header, *flags).stdout))
    names = ("observed.y[0].value", "observed.y[1].value", "observed.y[0].predicted")
    assert [[row[name] for name in names] for row in rows] == [
        ["0.5", "1.5", "7.0"],
        ["2.5", "", "9.0"],
    ]


@pytest.mark.parametrize(("header", "array"), [("y1,y2,y3", "y"), ("y0,y1,G_1_1", "G")])
def test_columns_that_may_count_from_one_are_not_shifted_in_silence(tmp_path, header, array):
    assert f"--value {array}=COLUMN,COLUMN" in filtered(tmp_path, header, status=1).stderr


def test_a_json_files_lists_are_read_in_order_and_an_input_may_be_short():
    text = b'{"t": 1, "y": [0.5, 1.5], "G": [[1, 2]]}\n{"t": 2, "y": [null, 2.5]}\n'
    assert Readings(text, None, new().channels, new().inputs).observations() == [
        {"t": 1, "y[0]": 0.5, "y[1]": 1.5, "G[0,0]": 1, "G[0,1]": 2},
        {"t": 2, "y[0]": None, "y[1]": 2.5},
    ]


@pytest.mark.untraced
def test_arrays_travel_over_http(server, stream_id):
    server.create(stream_id, source=SOURCE, params={"m": [1, 2]})
    first = server.post(stream_id, {"id": "a", "y": [1.5, None], "G": [[2, 0], [0, 1]]})
    assert first["observed"]["y[0]"] == {"value": 1.5, "predicted": 2, "sd": 1}
    table = server.http.get(f"/v1/streams/{stream_id}/estimates?format=csv").text
    assert next(csv.DictReader(io.StringIO(table)))["state.shown[1].mean"] == "2.0"
