import csv
import io

import numpy as np
import pytest

from tests.support.server import LEARNED_LEVEL, problem


def test_history_is_paged_across_records_and_bounded(server, stream_id):
    server.create(stream_id, history=12)
    answered = [
        e for size in (7, 1, 1, 6, 5) for e in server.post(stream_id, [1] * size)["estimates"]
    ]
    for after in range(23):
        for limit in (1, 4, 50):
            query = {"after": after, "limit": limit}
            page = server.http.get(f"/v1/streams/{stream_id}/estimates", params=query).json()
            expected = answered[max(after, 8) :][:limit]
            assert page["estimates"] == expected
            assert page["next"] == (expected[-1]["seq"] if expected else None)


def test_history_as_csv_has_every_digit(server, stream_id):
    server.create(stream_id, source=LEARNED_LEVEL, quantiles=[0.05], particles=50, history=20_000)
    estimates = server.post(stream_id, [1.5, None, 1e300] + [2.0] * 10_500)["estimates"]
    url = f"/v1/streams/{stream_id}/estimates"
    response = server.http.get(url, headers={"accept": "text/csv"})
    assert response.headers["content-type"].startswith("text/csv")
    rows = list(csv.DictReader(io.StringIO(response.text)))
    assert [int(row["seq"]) for row in rows] == list(range(1, 10_504))
    assert float(rows[0]["state.level.mean"]) == estimates[0]["state"]["level"]["mean"]
    assert (
        float(rows[9]["params.q.quantiles.0.05"])
        == estimates[9]["params"]["q"]["quantiles"]["0.05"]
    )
    assert (rows[1]["observed.y.value"], rows[2]["warnings"]) == ("", "impossible_observation")
    part = server.http.get(url, params={"format": "csv", "after": 2, "limit": 3}).text
    assert list(csv.DictReader(io.StringIO(part))) == rows[2:5]


def test_particles_give_the_estimates_mean(server, stream_id):
    server.create(stream_id, filter="bootstrap", particles=500, ess_threshold=0)
    assert server.http.get(f"/v1/streams/{stream_id}/particles").status_code == 200
    estimate = server.post(stream_id, [1, 2])["estimates"][-1]
    cloud = server.http.get(f"/v1/streams/{stream_id}/particles").json()
    assert len(cloud["weights"]) == 500 and cloud["ancestors"] == list(range(500))
    mean = np.dot(cloud["weights"], cloud["state"]["level"])
    assert mean == pytest.approx(estimate["state"]["level"]["mean"], rel=1e-9)


def test_a_forecast_widens_and_leaves_the_stream_alone(server, stream_id):
    twin = f"{stream_id}-twin"
    for name in (stream_id, twin):
        server.create(name, seed=3, particles=20_000)
        latest = server.post(name, [1, 2])["estimates"][-1]["state"]["level"]
    url = f"/v1/streams/{stream_id}/forecast"
    forecast = server.http.post(url, json={"steps": 3, "dt": 2}).json()["forecast"]
    assert [step["t"] for step in forecast] == [4, 6, 8]
    variance = forecast[-1]["state"]["level"]["sd"] ** 2
    assert variance == pytest.approx(latest["sd"] ** 2 + 6, rel=0.1)
    problem(server.http.post(url, json={"step": 3}), 422, "invalid_request")
    assert server.http.post(url, json={"steps": 0}).json()["errors"][0]["pointer"] == "/steps"
    assert server.post(stream_id, 3) == server.post(twin, 3) | {"stream": stream_id}


def test_an_estimate_says_how_noisy_it_is_and_what_it_lost(server, stream_id):
    source = "init s ~ normal(1, 1); state s ~ normal(1, 1)\nobserve y ~ normal(0, s)"
    server.create(stream_id, source=source, filter="bootstrap", ess_threshold=1, seed=1)
    estimate = server.post(stream_id, 1)
    (warning,) = estimate["warnings"]
    assert (warning["code"], warning["line"]) == ("invalid_particles", 2)
    assert warning["share"] == pytest.approx(0.159, abs=0.05)
    assert estimate["loglik_error"] == pytest.approx((1 / estimate["ess"] - 0.001) ** 0.5, rel=0.01)
    weights = server.http.get(f"/v1/streams/{stream_id}/particles").json()["weights"]
    server.post(stream_id, 1)
    ancestors = server.http.get(f"/v1/streams/{stream_id}/particles").json()["ancestors"]
    assert np.bincount(ancestors, minlength=1000) == pytest.approx(1000 * np.array(weights), abs=1)
