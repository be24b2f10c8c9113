import os
from pathlib import Path

import pytest

from service.settings.server import SettingsError, load_settings


@pytest.fixture
def config(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith("MOTES_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("MOTES_CONFIG", str(tmp_path / "motes.toml"))
    return (tmp_path / "motes.toml").write_text


def test_a_flag_wins_over_a_variable_and_that_over_the_file(config, monkeypatch):
    config("port = 1\nhost = '::1'\nsnapshot_every = 7\n[limits]\nbatch = 1\nstreams = 2")
    for name, value in {
        "PORT": 2,
        "HOST": "localhost",
        "LIMITS__BATCH": 3,
        "ORIGINS": "a, b",
    }.items():
        monkeypatch.setenv(f"MOTES_{name}", str(value))
    settings = load_settings(port=3)
    assert (settings.port, settings.host, settings.snapshot_every) == (3, "localhost", 7)
    assert (settings.limits.batch, settings.limits.streams) == (3, 2)
    assert settings.origins == ["a", "b"]


def test_a_store_chosen_higher_up_replaces_one_below(config, monkeypatch):
    config("data_dir = 'kept'")
    for off in ("false", "False", "no", "0"):
        monkeypatch.setenv("MOTES_IN_MEMORY", off)
        assert load_settings().directory == Path("kept")
    assert load_settings(in_memory=True).in_memory
    monkeypatch.setenv("MOTES_IN_MEMORY", "1")
    assert not load_settings(data_dir=Path("other")).in_memory
    with pytest.raises(SettingsError, match="exclude each other"):
        load_settings(data_dir=Path("other"), in_memory=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("prot = 1", "did you mean 'port'"),
        ("[limits]\nbach = 1", "did you mean 'limits.batch'"),
        ("port = ", "not TOML"),
        ("tokens = [{token = 'hunter2', right = 'all'}]", "tokens.0.right"),
        ("tokens = ['hunter2']", "tokens.0"),
        ("token = ''", "token"),
    ],
)
def test_a_bad_file_is_explained_without_its_secrets(config, text, message):
    config(text)
    with pytest.raises(SettingsError, match=message) as error:
        load_settings()
    assert "hunter2" not in str(error.value)


def test_the_variables_of_kubernetes_services_are_not_settings(config, monkeypatch):
    for service, port in (("MOTES", 80), ("MOTES_NATS", 4222)):
        address = f"tcp://192.0.2.1:{port}"
        variables = {"PORT": address, f"PORT_{port}_TCP": address, "SERVICE_PORT": port}
        for name, value in (variables | {"SERVICE_HOST": "192.0.2.1"}).items():
            monkeypatch.setenv(f"{service}_{name}", str(value))
    config("")
    assert (load_settings().port, load_settings().nats) == (8000, [])
    config("port = 9000")
    assert load_settings().port == 9000
    monkeypatch.setenv("MOTES_PORT", "eighty")
    with pytest.raises(SettingsError, match="port"):
        load_settings()


def test_only_loopback_needs_no_token(config):
    config("")
    hosts = {"127.0.0.2": False, "::1": False, "localhost": False, "::": True, "": True, "a": True}
    assert {host: load_settings(host=host).exposed for host in hosts} == hosts
    assert not load_settings(host="::", token="t").exposed
