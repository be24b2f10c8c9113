"""Whole posts skip uvicorn's cycle of a request. A client must not be able to tell."""

import asyncio
import gzip
import re
import socket
from contextlib import asynccontextmanager, suppress

import orjson
import pytest
import uvicorn
from hypothesis import example, given, settings
from hypothesis import strategies as st
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol
from uvicorn.server import ServerState

from service.api.http.connections import Connection, send_json
from service.api.http.whole_posts import whole_post

PATH = "/v1/streams/a/observations"


def post(body=b"1", *headers, target=PATH, version="1.1", length=True):
    lines = [f"POST {target} HTTP/{version}", "Host: localhost", *headers]
    lines += [f"Content-Length: {len(body)}"] * length
    return "\r\n".join([*lines, "", ""]).encode() + body


async def turns(count):
    for _ in range(count):
        await asyncio.sleep(0)


class Peer:
    """One connection to an app that answers with what it was given."""

    def __init__(self):
        self.gate = asyncio.Event()
        self.gate.set()
        self.ready = asyncio.Event()
        self.ready.set()
        self.messages = []
        self.state = ServerState()
        self.state.default_headers = [(b"date", b"today")]
        #: For each request, whether it came by uvicorn's cycle.
        self.cycled = []

    async def app(self, scope, receive, send):
        self.cycled.append(not isinstance(getattr(send, "__self__", None), Connection))
        names = "path", "raw_path", "query_string", "method", "http_version", "root_path", "scheme"
        seen, body = [[scope[name] for name in names], list(scope["headers"])], b""
        headers = dict(scope["headers"])
        await self.ready.wait()
        while b"early" not in headers:
            self.messages.append((message := await receive())["type"])
            body += message.get("body", b"")
            if not message.get("more_body"):
                break
        await self.gate.wait()
        if b"fail" in headers:
            raise RuntimeError("a fault of the app")
        await send_json(scope, send, repr([seen, body]).encode())

    async def send(self, data):
        with suppress(OSError):
            self.client.sendall(data)
        await turns(20)

    def received(self):
        """What has come, and then `closed` if the server has hung up."""
        data = b""
        with suppress(BlockingIOError):
            with suppress(ConnectionResetError):
                while more := self.client.recv(1 << 20):
                    data += more
            data += b"closed"
        return data


@asynccontextmanager
async def connected(kind=Connection, **options):
    peer = Peer()
    config = uvicorn.Config(
        peer.app, interface="asgi3", log_config=None, proxy_headers=False, ws="none", **options
    )
    peer.client, served = socket.socketpair()
    peer.client.setblocking(False)
    with peer.client:
        transport, peer.connection = await asyncio.get_running_loop().connect_accepted_socket(
            lambda: kind(config, peer.state, {}), served
        )
        try:
            yield peer
        finally:
            transport.abort()
            peer.gate.set()
            await turns(20)


HEADERS = st.sampled_from(
    [
        "Content-Type: application/json",
        "X-PADDED: \t a b \t",
        "Empty:",
        "Host: another",
        "Early: yes",
        "Connection: Keep-Alive",
        "Connection: close",
        "Connection: keep-alive, close",
        "Proxy-Connection: close",
        "Connection: upgrade\r\nUpgrade: h2c",
        "Expect: 100-continue",
        "Transfer-Encoding: chunked",
        "Content-Length: 1",
        "Content-Length: +1",
        "Content-Length : 1",
        "Folded: a\r\n b",
        "Bare: a\nOther: b",
        "Bare: a\n",
        "No colon",
        "Nul: \0",
        "Long: " + "a" * 5000,
    ]
)
TARGETS = [PATH + "?create=sensor&on_error=skip", PATH + "?", PATH + "?a=%41", PATH + "#a", "/"]
TARGETS += ["/v1/streams/a%2Fb/observations", "/v1/streams/A.b:c_d-9/observations", PATH + "/"]
BODIES = st.sampled_from([b"", b"1", b'{"y": 2}', b"\r\n\r\n", b"1\r\n7\r\n0\r\n\r\n", post()])
REQUESTS = st.builds(
    lambda body, headers, **parts: post(body, *headers, **parts),
    BODIES,
    st.lists(HEADERS, max_size=2),
    target=st.just(PATH) | st.sampled_from(TARGETS),
    version=st.sampled_from(["1.1"] * 7 + ["1.0"]),
    length=st.sampled_from([True] * 7 + [False]),
)


@st.composite
def reads(draw):
    """A few requests, each in one read, cut in two, or joined to the one before."""
    pieces = [b""]
    for request in draw(st.lists(st.just(post()) | REQUESTS, min_size=1, max_size=4)):
        way = draw(st.sampled_from(["whole", "whole", "joined", "head first", "cut"]))
        if way == "joined":
            pieces[-1] += request
        elif way == "whole":
            pieces.append(request)
        else:
            head = request.index(b"\r\n\r\n") + 4
            cut = draw(st.integers(1, len(request))) if way == "cut" else head
            pieces += [request[:cut], request[cut:]]
    return pieces


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(reads(), st.sampled_from(["", "/motes"]))
# The body of a request that was refused early is no request, whatever it looks like.
@example([post(post(), "Early: yes").removesuffix(post()), post(), post(b"2")], "")
def test_any_bytes_are_answered_as_uvicorn_answers_them(pieces, root_path):
    async def transcript(kind):
        async with connected(kind, root_path=root_path) as peer:
            for piece in pieces:
                await peer.send(piece)
            return peer.received()

    assert asyncio.run(transcript(Connection)) == asyncio.run(transcript(HttpToolsProtocol))


@pytest.mark.anyio
async def test_whole_posts_and_other_requests_take_turns_on_a_connection():
    async with connected() as peer:
        for request in (post(), post(target="/"), post(b"2", "Connection: keep-alive"), post()):
            await peer.send(request)
        assert peer.received().count(b"200 OK") == 4
        assert peer.cycled == [False, True, False, False]
        assert not peer.state.tasks


@pytest.mark.anyio
@pytest.mark.parametrize("first", [PATH, "/"])
async def test_requests_that_come_during_an_answer_are_answered_in_order(first):
    async with connected() as peer:
        peer.gate.clear()
        for number, target in enumerate([first, PATH, "/", PATH]):
            await peer.send(post(b"number %d" % number, target=target))
        assert len(peer.cycled) == 1
        peer.gate.set()
        await turns(60)
        assert re.findall(rb"number (\d)", peer.received()) == [b"0", b"1", b"2", b"3"]


@pytest.mark.anyio
async def test_a_client_that_never_reads_is_not_answered_without_end():
    async with connected() as peer:
        for _ in range(200):
            await peer.send(post(bytes(20_000)))
        assert 0 < len(peer.cycled) < 100


@pytest.mark.anyio
async def test_a_shutdown_waits_for_the_answer_and_says_that_it_is_the_last():
    async with connected() as peer:
        peer.gate.clear()
        await peer.send(post())
        await peer.send(post(b"2"))
        peer.connection.shutdown()
        await turns(20)
        assert peer.received() == b"" and len(peer.state.tasks) == 1
        peer.gate.set()
        await turns(20)
        assert re.fullmatch(rb"HTTP/1.1 200.*connection: close\r\n.*closed", peer.received(), re.S)
        assert peer.cycled == [False] and not peer.state.connections
    async with connected() as peer:
        await peer.send(post())
        peer.connection.shutdown()
        await turns(20)
        assert peer.received().endswith(b"closed")


@pytest.mark.anyio
async def test_a_client_that_leaves_is_not_written_to_and_what_it_sent_later_is_dropped(caplog):
    async with connected() as peer:
        peer.gate.clear()
        await peer.send(post())
        await peer.send(post(b"2"))
        peer.connection.transport.abort()
        await turns(20)
        peer.gate.set()
        await turns(20)
        assert peer.cycled == [False] and not peer.state.tasks and not peer.state.connections
    assert not caplog.records


@pytest.mark.anyio
@pytest.mark.parametrize("kind", [Connection, HttpToolsProtocol])
@pytest.mark.parametrize(("waits", "given"), [(True, "http.disconnect"), (False, "http.request")])
async def test_a_post_is_dropped_only_if_its_client_left_before_the_app_asked(kind, waits, given):
    async with connected(kind) as peer:
        if waits:
            peer.ready.clear()
        peer.client.sendall(post())
        peer.client.close()
        await turns(20)
        peer.ready.set()
        await turns(20)
        assert peer.messages == [given]


@pytest.mark.anyio
async def test_a_fault_of_the_app_is_answered_and_logged(caplog):
    async with connected() as peer:
        await peer.send(post(b"1", "Fail: yes"))
        assert re.fullmatch(rb"HTTP/1.1 500.*closed", peer.received(), re.S)
    assert "a fault of the app" in caplog.text


@pytest.mark.anyio
@pytest.mark.parametrize("first", [PATH, "/"])
@pytest.mark.parametrize("second", [PATH, "/"])
async def test_a_connection_is_closed_only_when_it_has_been_idle(first, second, monkeypatch):
    loop, now = asyncio.get_running_loop(), [0.0]
    real = loop.time
    monkeypatch.setattr(loop, "time", lambda: real() + now[0])

    async def is_closed_after(seconds):
        now[0] += seconds
        await turns(20)
        return peer.received().endswith(b"closed")

    async with connected(timeout_keep_alive=1000) as peer:
        await peer.send(post(target=first))
        assert not await is_closed_after(600)
        peer.gate.clear()
        await peer.send(post(target=second))
        assert not await is_closed_after(600) and not await is_closed_after(5000)
        assert not await is_closed_after(600)
        peer.gate.set()
        await turns(20)
        assert not await is_closed_after(600)
        assert await is_closed_after(600)


def test_a_server_holds_a_whole_post_to_every_rule(start_server):
    config = 'token = "sesame-sesame-sesame"\norigins = ["https://a.example"]\n'
    server = start_server(
        config=config + "[limits]\nbody_bytes = 1000", token="sesame-sesame-sesame"
    )
    server.create("a")
    token = "Authorization: Bearer sesame-sesame-sesame"
    with socket.create_connection(("127.0.0.1", server.port), 60) as client:

        def ask(request):
            assert whole_post(request)
            client.sendall(request)
            head, _, body = client.recv(100_000).partition(b"\r\n\r\n")
            assert b"content-length: %d" % len(body) in head.split(b"\r\n")
            return head, orjson.loads(body)

        assert ask(post(b"1", token))[1] == server.estimates("a")[0]
        for request, code in [
            (post(b"1"), "unauthorized"),
            (post(b"1", token + "x"), "unauthorized"),
            (post(b"1", token, "Origin: https://b.example"), "foreign_origin"),
            (post(b"1" * 1001, token), "body_too_large"),
            (post(b"{", token), "invalid_json"),
            (post(b"1", token, target=PATH + "?t=1"), "invalid_request"),
        ]:
            assert ask(request)[1]["code"] == code
        packed = gzip.compress(b"[2, 3]"), token, "Content-Encoding: gzip"
        head, answer = ask(post(*packed, "Origin: https://a.example"))
        assert b"access-control-allow-origin: https://a.example" in head
        assert [estimate["seq"] for estimate in answer["estimates"]] == [2, 3]
