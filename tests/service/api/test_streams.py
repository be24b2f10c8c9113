import pytest

from tests.support.server import LEARNED_LEVEL, LEVEL, problem


def test_put_creates_once_and_refuses_another_config(server, stream_id):
    url = f"/v1/streams/{stream_id}"
    created = server.http.put(url, json={"source": LEVEL})
    assert (created.status_code, created.headers["location"]) == (201, url)
    stream = created.json()
    assert (stream["id"], stream["seq"], stream["estimate"]) == (stream_id, 0, None)
    assert (stream["channels"], stream["config"]["particles"]) == (["y"], 1000)
    assert {"filter", "learning", "reasons"} <= stream["plan"].keys()
    for same in ({"source": LEVEL}, {"source": LEVEL, "particles": 1000}, stream["config"]):
        again = server.http.put(url, json=same)
        assert (again.status_code, again.json()) == (200, stream)
    for key, value in {"particles": 10, "seed": 1, "step": 2, "params": {"q": 2}}.items():
        other = server.http.put(url, json={"source": LEVEL, key: value})
        assert key in problem(other, 409, "stream_exists")["detail"]
    problem(server.http.put(url, content="[" * 500 + "]" * 500), 422, "invalid_config")
    assert server.http.get(url).json() == stream


def test_leaving_out_a_setting_is_another_config(server, stream_id):
    server.create(stream_id, step=2)
    response = server.http.put(f"/v1/streams/{stream_id}", json={"source": LEVEL})
    problem(response, 409, "stream_exists")


def test_post_generates_an_id_and_stores_the_models_text(server):
    response = server.http.post("/v1/streams", json={"model": "local_level"})
    models = {model["name"]: model for model in server.http.get("/v1/models").json()["models"]}
    assert response.status_code == 201
    assert response.json()["config"]["source"] == models["local_level"]["source"]
    assert server.http.get(response.headers["location"]).json() == response.json()


@pytest.mark.parametrize("bad", ["-a", "a b", "a%0A", "é", "a" * 129])
def test_bad_ids_are_refused(server, bad):
    problem(server.http.put(f"/v1/streams/{bad}", json={}), 422, "invalid_stream_id")
    problem(server.http.post(f"/v1/streams/{bad}/observations", json=1), 422, "invalid_stream_id")


def test_a_bad_config_says_where_and_creates_nothing(server, stream_id):
    url = f"/v1/streams/{stream_id}"
    wrong = {"source": LEVEL.replace("normal(level", "normal(levl")}
    refusal = problem(server.http.put(url, json=wrong), 422, "invalid_model")
    assert refusal["line"] == 5
    assert "did you mean 'level'" in refusal["detail"]
    assert server.http.post("/v1/models/check", json=wrong).json() == refusal
    refusal = problem(server.http.put(url, json={"particles": 0}), 422, "invalid_config")
    assert refusal["errors"][0]["pointer"] == "/particles"
    problem(server.http.put(url, json=[1]), 422, "invalid_config")
    problem(server.http.put(url, json={"self": 1}), 422, "invalid_config")
    problem(server.http.put(url, content='{"step": NaN}'), 422, "invalid_config")
    problem(server.http.put(url, content="{"), 400, "invalid_json")
    problem(server.http.get(url), 404, "stream_not_found")


def test_check_gives_the_plan_of_the_stream(server, stream_id):
    config = {"source": LEARNED_LEVEL, "seed": 1}
    checked = server.http.post("/v1/models/check", json=config).json()
    assert checked["plan"] == server.create(stream_id, **config)["plan"]


def test_delete_and_reuse_start_a_new_epoch(server, stream_id):
    url = f"/v1/streams/{stream_id}"
    first = server.create(stream_id)
    server.post(stream_id, {"y": 1, "id": "a"})
    assert server.http.delete(url).status_code == 204
    problem(server.http.delete(url), 404, "stream_not_found")
    problem(server.http.post(f"{url}/observations", json=1), 404, "stream_not_found")
    assert server.create(stream_id)["epoch"] != first["epoch"]
    assert server.post(stream_id, {"y": 2, "id": "a"})["seq"] == 1


def test_reset_forgets_everything_but_the_config(server, stream_id):
    before = server.create(stream_id, source=LEARNED_LEVEL)
    readings = [{"y": n % 3, "id": n} for n in range(20)]
    first = server.post(stream_id, readings)
    after = server.http.post(f"/v1/streams/{stream_id}/reset").json()
    assert after["epoch"] != before["epoch"]
    assert after == before | {"epoch": after["epoch"]}
    assert server.estimates(stream_id) == []
    assert server.post(stream_id, readings) == first


def test_reset_can_keep_what_was_learned(server, stream_id):
    server.create(stream_id, source=LEARNED_LEVEL, seed=1)
    learned = server.post(stream_id, [10.0 * (-1) ** n for n in range(100)])["estimates"][-1]
    url = f"/v1/streams/{stream_id}/reset"
    for slip in ({"params": {"keep": "param"}}, {"params": {"kep": "params"}}, {"json": {"a": 1}}):
        problem(server.http.post(url, **slip), 422, "invalid_request")
    assert server.http.post(url, params={"keep": "params"}).json()["seq"] == 0
    estimate = server.post(stream_id, {"t": 0, "y": None})

    def noise(estimate):
        return estimate["params"]["q"]["mean"] + estimate["params"]["r"]["mean"]

    assert (estimate["seq"], estimate["t"]) == (1, 0)
    assert noise(estimate) == pytest.approx(noise(learned), rel=0.2)
    assert noise(estimate) > 30  # the prior's is 2


def test_listing_pages_searches_and_draws(server, stream_id):
    names = [f"{stream_id}.{part}" for part in ("a", "b", "Cellar", "d", "e")]
    for name in names:
        server.create(name)
    estimates = server.post(names[0], [1, 2, 3, 4])["estimates"]

    def listed(**query):
        return server.http.get("/v1/streams", params={"prefix": stream_id} | query).json()

    first = listed(limit=3, sparkline=3)
    second = listed(limit=3, after=first["next"])
    assert [entry["id"] for entry in first["streams"] + second["streams"]] == sorted(names)
    assert second["next"] is None
    assert first["streams"][1]["estimate"] == estimates[-1]
    assert first["streams"][1]["sparkline"] == [e["state"]["level"]["mean"] for e in estimates[1:]]
    assert first["streams"][0]["sparkline"] == []
    assert [entry["id"] for entry in listed(contains="cELL")["streams"]] == [names[2]]
    latest = server.post(names[0], 9)["state"]["level"]["mean"]
    assert listed(sparkline=3)["streams"][1]["sparkline"][-1] == latest


def test_unknown_routes_and_bad_queries_are_problems(server):
    problem(server.http.get("/v1/nothing"), 404, "not_found")
    problem(server.http.patch("/v1/streams"), 405, "method_not_allowed")
    assert (
        "limit" in problem(server.http.get("/v1/streams?limit=0"), 422, "invalid_request")["detail"]
    )
