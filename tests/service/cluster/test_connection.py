"""Credentials and TLS towards NATS, and what an operator is told when they are wrong."""

import asyncio
import base64
import json
import os
import socket
import struct
import subprocess
from contextlib import closing, suppress

import nkeys
import pytest
import trustme

from service.settings.server import Settings, SettingsError, load_settings
from service.storage import open_store
from service.storage.jetstream.link import Link
from service.storage.store import StoreRefused
from tests.support.nats import PASSWORD, Nats
from tests.support.server import command, environment, free_port

pytestmark = pytest.mark.anyio

GREETING = b'INFO {"version": "2.12.8", "max_payload": 1048576}\r\n'


def address(server):
    return f"nats://127.0.0.1:{server.sockets[0].getsockname()[1]}"


async def use(url, **keys):
    store = await open_store(Settings(nats=[url], nats_shards=1, **keys))
    try:
        await store.append("a", 0, "create", 0, b"", b"")
        assert await store.ids("", "", 9) == ["a"]
    finally:
        await store.close()
    return store.location


async def refusal(url, **keys):
    with pytest.raises(StoreRefused) as caught:
        await use(url, nats_timeout=1, **keys)
    return str(caught.value)


async def test_a_password_may_be_in_the_url_and_is_never_shown(nats, caplog):
    place = f"127.0.0.1:{nats.ports[0]}"
    assert await use(f"nats://motes:{PASSWORD}@{place}", nats_name="in_url") == f"NATS at {place}"
    message = await refusal(f"nats://motes:mistaken@{place}")
    assert "Authorization Violation" in message
    assert "mistaken" not in message + caplog.text


async def is_stopped_by_one_cancellation(task):
    task.cancel()
    is_stopped = bool((await asyncio.wait([task], timeout=10))[0])
    while task.cancel():
        await asyncio.sleep(0.1)
    return is_stopped and task.cancelled()


async def test_connecting_stops_at_whichever_turn_of_the_loop_it_is_cancelled():
    """A time limit is a cancellation, and nats-py tries again for ever if it misses one."""
    refusals = []

    async def refuse(reader, writer):
        with closing(writer), suppress(EOFError, OSError):
            writer.write(GREETING)
            await reader.readuntil(b"PING\r\n")
            writer.write(b"-ERR 'Authorization Violation'\r\n")
            refusals.append(writer)

    async with await asyncio.start_server(refuse, "127.0.0.1", 0) as server:
        for turns in range(40):
            link = Link(Settings(nats=[address(server)]))
            opening = asyncio.create_task(link.open())
            for _ in range(turns):
                await asyncio.sleep(0)
            assert await is_stopped_by_one_cancellation(opening), f"after {turns} turns"
            await link.close()
    assert refusals, "the turns should span a whole attempt"


async def test_a_sender_that_waits_for_a_server_to_read_can_be_cancelled():
    writers = []

    async def stall(reader, writer):
        writer.write(GREETING)
        await reader.readuntil(b"PING\r\n")
        writer.write(b"PONG\r\n")
        writers.append(writer)

    async def flood():
        while True:
            await link.send("a", bytes(1_000_000), None)

    async with await asyncio.start_server(stall, "127.0.0.1", 0) as server:
        link = Link(Settings(nats=[address(server)]))
        await link.open()
        flooding = asyncio.create_task(flood())
        await asyncio.sleep(0.2)
        try:
            assert await is_stopped_by_one_cancellation(flooding)
        finally:
            writers[0].close()
            await link.close()


async def test_a_reset_does_not_hide_the_reason_that_a_server_gave_before():
    reasons = [b"-ERR 'Authorization Violation'\r\n"]

    async def refuse(reader, writer):
        writer.write(GREETING)
        await reader.readuntil(b"PING\r\n")
        if reasons:
            writer.write(reasons.pop())
        else:
            abruptly = socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
            writer.get_extra_info("socket").setsockopt(*abruptly)
        writer.close()

    async with await asyncio.start_server(refuse, "127.0.0.1", 0) as server:
        message = await refusal(address(server))
    assert "Authorization Violation" in message


@pytest.mark.parametrize(
    ("access", "login"),
    [
        ('user: "a@b", password: "p@ss/w:rd,100%"', "a%40b:p%40ss%2Fw%3Ard%2C100%25"),
        ('token: "to/ken"', "to%2Fken"),
    ],
)
async def test_a_login_in_the_url_is_percent_decoded(tmp_path, access, login):
    with Nats(tmp_path, 1, f"authorization {{ {access} }}") as nats:
        place = f"127.0.0.1:{nats.ports[0]}"
        assert await use(f"nats://{login}@{place}") == f"NATS at {place}"
        with pytest.raises(StoreRefused, match="the same one"):
            await open_store(Settings(nats=[f"nats://{login}@{place}", f"nats://c:d@{place}"]))


async def test_tls_that_was_asked_for_is_never_dropped(nats):
    url = f"tls://127.0.0.1:{nats.ports[0]}"
    assert "secure connection" in await refusal(url, nats_user="motes", nats_password=PASSWORD)


async def test_mutual_tls_with_a_token(tmp_path):
    authority = trustme.CA()
    ca, pem = tmp_path / "ca.pem", tmp_path / "both.pem"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    access = f"""
        authorization {{ token: "sesame" }}
        tls {{ cert_file: "{pem}", key_file: "{pem}", ca_file: "{ca}", verify: true }}
    """
    with Nats(tmp_path, 1, access) as nats:
        url = f"tls://127.0.0.1:{nats.ports[0]}"
        await use(url, nats_token="sesame", nats_tls_ca=ca, nats_tls_cert=pem, nats_tls_key=pem)
        assert "CERTIFICATE_VERIFY_FAILED" in await refusal(url, nats_token="sesame")
        assert "nats_tls" in await refusal(url, nats_tls_ca=tmp_path / "absent.pem")


def key_pair(prefix):
    return nkeys.from_seed(nkeys.encode_seed(os.urandom(32), prefix))


def jwt(issuer, subject, **claims):
    def encoded(data):
        return base64.urlsafe_b64encode(data).rstrip(b"=")

    body = {"iss": issuer.public_key.decode(), "sub": subject.public_key.decode(), "name": "test"}
    parts = [{"typ": "JWT", "alg": "ed25519-nkey"}, body | {"nats": claims | {"version": 2}}]
    signed = b".".join(encoded(json.dumps(part).encode()) for part in parts)
    return (signed + b"." + encoded(issuer.sign(signed))).decode()


async def test_a_credentials_file(tmp_path):
    operator, user = key_pair(nkeys.PREFIX_BYTE_OPERATOR), key_pair(nkeys.PREFIX_BYTE_USER)
    system, account = (key_pair(nkeys.PREFIX_BYTE_ACCOUNT) for _ in range(2))
    free = dict.fromkeys(["subs", "data", "payload"], -1)
    limits = free | dict.fromkeys(["conn", "imports", "exports"], -1)
    storage = dict.fromkeys(["disk_storage", "streams"], -1)
    accounts = {
        key.public_key.decode(): jwt(operator, key, type="account", limits=limits | more)
        for key, more in [(system, {}), (account, storage)]
    }
    access = f"""
        operator: "{jwt(operator, operator, type="operator")}"
        system_account: {system.public_key.decode()}
        resolver: MEMORY
        resolver_preload: {json.dumps(accounts)}
    """
    file = tmp_path / "motes.creds"
    file.write_text(
        f"-----BEGIN NATS USER JWT-----\n{jwt(account, user, type='user', **free)}\n"
        f"-----BEGIN USER NKEY SEED-----\n{user.seed.decode()}\n"
    )
    with Nats(tmp_path, 1, access) as nats:
        await use(nats.urls[0], nats_creds=file)
        assert "not a NATS credentials" in await refusal(nats.urls[0], nats_creds=__file__)


def test_serve_says_when_nats_is_not_there():
    port = free_port()
    arguments = command("serve", "--port", 0, "--nats", f"nats://127.0.0.1:{port}")
    done = subprocess.run(
        arguments, env=environment(MOTES_NATS_TIMEOUT="0.5"), capture_output=True, text=True
    )
    assert done.returncode == 1
    assert f"motes: cannot connect to NATS at 127.0.0.1:{port}" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"nats": "http://a"}, "write nats://"),
        ({"nats": "nats://a,"}, "write nats://"),
        ({"nats": "nats://a", "in_memory": True}, "exclude each other"),
        ({"nats": "nats://a", "nats_user": "me"}, "together"),
        ({"nats": "nats://a", "nats_name": "a.b"}, "nats_name"),
    ],
)
def test_bad_settings_are_named(flags, message):
    with pytest.raises(SettingsError, match=message):
        load_settings(**flags)
