"""What the two clients are made from."""

import ssl
from abc import ABC, abstractmethod
from typing import Any

from motes._calls import Calls


class Base(ABC):
    def __init__(
        self,
        url: str | None = None,
        token: str | None = None,
        *,
        timeout: float = 120,
        retry_for: float = 30,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        """`url` and `token` default to `MOTES_URL` and `MOTES_TOKEN`.

        A request may take `timeout` seconds. One that finds the server away or overloaded is
        tried again for `retry_for` seconds. `tls` is for a private certificate authority.
        """
        self._calls = calls = Calls(url, token, retry_for)
        self._tls = tls
        self._open(
            headers=calls.headers | {"Content-Type": "application/json"},
            timeout=timeout,
            # Loading the authorities is slow, and plain HTTP has no use for them.
            verify=tls or calls.url.startswith("https") or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
            trust_env=not calls.is_local or calls.url.startswith("https"),
        )

    @abstractmethod
    def _open(self, **options: Any) -> None:
        """Make the httpx client."""
