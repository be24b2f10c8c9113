"""`motes serve` and `motes backup` as processes."""

import re
import ssl
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from websockets import ConnectionClosed

from tests.support.programs import program
from tests.support.server import LEARNED_LEVEL, command, environment, problem, receive, wait_until


def motes(*arguments):
    return subprocess.run(command(*arguments), env=environment(), capture_output=True, text=True)


def refusal(*arguments):
    run = motes(*arguments)
    assert run.returncode == 1
    assert "Traceback" not in run.stderr
    return run.stderr


def test_help_imports_nothing_heavy():
    arguments = [sys.executable, "-X", "importtime", "-m", "service", "--help"]
    run = subprocess.run(arguments, env=environment(), capture_output=True, text=True, check=True)
    assert "serve" in run.stdout
    assert not re.findall(
        r"\| +(numba|fastapi|scipy|service.files.readings)$", run.stderr, re.MULTILINE
    )


def test_the_core_imports_no_estimator_that_few_need_and_leaves_the_collector_on():
    script = "import gc, sys, smc_core; print(gc.isenabled(), *sys.modules)"
    run = subprocess.run([sys.executable, "-c", script], env=environment(), capture_output=True)
    is_collecting, *modules = run.stdout.decode().split()
    assert is_collecting == "True"
    slow = {"scipy.linalg", "scipy.special", "smc_core.samplers", "smc_core.estimators.replay"}
    assert not slow & {*modules}


@pytest.mark.untraced
def test_what_cannot_start_says_why(server, tmp_path):
    assert "--insecure" in refusal("serve", "--in-memory", "--host", "0.0.0.0")
    assert "in use" in refusal("serve", "--in-memory", "--port", server.port)
    (config := tmp_path / "motes.toml").write_text("[templates.tank]\nmodel = 'local_levl'")
    said = refusal("serve", "--in-memory", "--port", 0, "--config", config)
    assert "template 'tank'" in said
    assert "local_level" in said


@pytest.mark.untraced
def test_a_live_store_can_be_copied_but_not_served_twice(start_server, tmp_path):
    server = start_server(durable=True)
    server.create("s", source=LEARNED_LEVEL)
    server.post("s", [{"y": n % 4, "id": n} for n in range(30)])
    assert "another motes server" in refusal("serve", "--port", 0, "--data-dir", server.data_dir)
    backup = ["backup", tmp_path / "copy", "--data-dir", server.data_dir]
    assert motes(*backup).returncode == 0
    assert "already" in refusal(*backup)
    assert "no store" in refusal("backup", tmp_path / "other", "--data-dir", tmp_path / "none")
    restored = start_server("--data-dir", tmp_path / "copy", durable=None)
    for reading in ({"y": 1, "id": 29}, 7):
        assert restored.post("s", reading) == server.post("s", reading)


@pytest.mark.untraced
def test_sigterm_answers_what_is_under_way_and_closes_subscribers(start_server):
    server = start_server(durable=True)
    server.create("s", filter="bootstrap", particles=50_000)
    with (
        server.socket("/v1/ws?prefix=other") as socket,
        server.http.stream("GET", "/v1/streams/s/events") as events,
        ThreadPoolExecutor() as pool,
    ):
        receive(socket)
        batch = pool.submit(server.post, "s", [1.0] * 300, estimates="last")
        wait_until(lambda: server.metric("motes_queued_readings") or batch.done())
        assert server.stop() == 0
        assert b'"hello"' in events.read()
        with pytest.raises(ConnectionClosed, match="1012"):
            socket.recv(timeout=60)
    assert "ERROR" not in server.log
    assert not (server.data_dir / "motes.db-wal").exists()
    assert server.start().estimates("s")[-1:] == batch.result()["estimates"]


@pytest.mark.untraced
def test_sigterm_does_not_wait_for_a_step_that_takes_minutes(start_server):
    server = start_server(config="limits.work_seconds = 1e6")
    server.create("s", filter="bootstrap", particles=1_000_000)
    with ThreadPoolExecutor() as pool:
        batch = pool.submit(server.http.post, "/v1/streams/s/observations", json=[1.0] * 50_000)
        wait_until(lambda: server.metric("motes_queued_readings"))
        assert server.stop() == 0
    problem(batch.result(), 503, "shutting_down")


def test_tls(start_server, tmp_path):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=motes"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", cert, "-keyout", key]
    subprocess.run([program("openssl"), *make.split(), *names], check=True, capture_output=True)
    server = start_server("--tls-cert", cert, "--tls-key", key)
    trust = ssl.create_default_context(cafile=cert)
    url = f"https://127.0.0.1:{server.port}/readyz"
    assert httpx.get(url, verify=trust, trust_env=False).status_code == 200


def test_metrics_count_what_happened_with_no_label_for_a_stream(server, stream_id):
    server.create(stream_id, filter="bootstrap", ess_threshold=1)
    names = [
        "motes_observations_total",
        "motes_resamplings_total",
        'motes_warnings_total{code="impossible_observation"}',
        'motes_skipped_total{code="invalid_observation"}',
        "motes_duplicates_total",
        "motes_step_seconds_count",
        "motes_commit_seconds_count",
    ]
    before = [server.metric(name) for name in names]
    batch = [1, {"y": 2, "id": 1}, {"y": 2, "id": 1}, "x", 1e300]
    estimates = server.post(stream_id, batch, on_error="skip")["estimates"]
    resampled = sum(e["resampled"] for e in estimates if "duplicate" not in e)
    counted = [server.metric(name) - was for name, was in zip(names, before, strict=True)]
    assert counted == [3, resampled, 1, 1, 1, 1, 1]
    assert resampled > 0
    assert stream_id not in server.http.get("/metrics").text
