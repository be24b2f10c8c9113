"""Who is calling, and from where: tokens, `Origin` and `Host`."""

import base64
import ipaddress
from functools import lru_cache
from urllib.parse import parse_qsl

from starlette.types import Scope

from service.access import Principal, Tokens
from service.refusal import Refusal
from service.settings.server import Settings

_READS = ("GET", "HEAD", "OPTIONS")


class Auth:
    """Checks a request's origin and host, and identifies its caller by token."""

    def __init__(self, settings: Settings) -> None:
        self.tokens = Tokens(settings)
        self.origins = [origin.lower().rstrip("/") for origin in settings.origins]
        self._hosts = {name.lower() for name in (settings.host, *settings.allowed_hosts)}

    def admit(self, scope: Scope, path: str, headers: dict[bytes, bytes]) -> Principal | None:
        """The caller; None for a socket that has yet to send its token in a frame."""
        host = headers.get(b"host", b"")
        if b"origin" in headers and scope.get("method") not in _READS:
            self._check_origin(headers[b"origin"].decode("latin-1").lower(), host)
        if not self.tokens.required:
            # A page elsewhere can point its own name at this address, and so pass as same-origin.
            name = _rebindable_name(host)
            if name and name not in self._hosts and "*" not in self._hosts:
                detail = f"the host {name!r} is not in allowed_hosts; add it there, or set a token"
                raise Refusal(403, "foreign_host", detail)
            return self.tokens.identify(None)
        token = _token(headers.get(b"authorization", b""))
        if token is None and path == "/write":  # where InfluxDB 1 clients put their password
            token = dict(parse_qsl(scope["query_string"].decode("latin-1"))).get("p")
        if token is None and scope["type"] == "websocket":
            return None
        return self.tokens.identify(token)

    def _check_origin(self, origin: str, host: bytes) -> None:
        own = origin.partition("://")[2] == host.decode("latin-1").lower() != ""
        if not (own or origin in self.origins or "*" in self.origins):
            detail = f"pages from {origin[:200]!r} may not use this server; add it to origins"
            raise Refusal(403, "foreign_origin", detail)


@lru_cache(maxsize=64)
def _rebindable_name(host: bytes) -> str | None:
    """The name in a `Host` header, unless it is an address or localhost."""
    text = host.decode("latin-1").lower()
    name = text[1:].partition("]")[0] if text.startswith("[") else text.partition(":")[0]
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return None if name == "localhost" or name.endswith(".localhost") else name
    return None


def _token(authorization: bytes) -> str | None:
    scheme, _, credentials = authorization.partition(b" ")
    if scheme.lower() == b"basic":
        try:
            credentials = base64.b64decode(credentials).partition(b":")[2]
        except ValueError:
            return None
    elif scheme.lower() not in (b"bearer", b"token"):
        return None
    return credentials.strip().decode(errors="replace")
