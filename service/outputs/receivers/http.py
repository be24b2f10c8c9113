"""POSTs to one URL, and which answers are worth another try."""

import ipaddress
import ssl
from typing import NamedTuple

import httpx

from service.outputs.receivers.receiver import HEADER, Unreachable
from service.release import VERSION
from service.settings.outputs import HttpOutputConfig
from service.settings.server import SettingsError
from service.timeouts import time_limit

#: These blame the body. Any other failure, 401 and 404 too, is the receiver's or the config's, and
#: passes when that is put right.
_FOR_GOOD = (400, 413, 422)
_ANSWER_BYTES = 4096
_LONGEST_WAIT = 3600


class Rejection(NamedTuple):
    status: int
    #: The start of the answer's body.
    text: str

    def __str__(self) -> str:
        answer = f"the receiver answered {self.status} {httpx.codes.get_reason_phrase(self.status)}"
        return f"{answer.strip()}: {self.text}" if self.text else answer.strip()


class Poster:
    """A redirect is not followed: an address comes only from the config."""

    def __init__(self, name: str, config: HttpOutputConfig, scheme: str) -> None:
        """`scheme` goes before the token in `Authorization`."""
        self._name, self._timeout = name, config.timeout
        self._headers = {"User-Agent": f"motes/{VERSION}", "Accept-Encoding": "identity"}
        if config.token:
            self._headers["Authorization"] = f"{scheme} {config.token.get_secret_value()}"
        try:
            self.url = httpx.URL(config.url.get_secret_value())
            host = self.url.host
        except (httpx.InvalidURL, ValueError):
            raise SettingsError(f"output {name}: its url is not a valid one") from None
        self._uses_proxies = not _is_loopback(host)
        try:
            self._tls = ssl.create_default_context(cafile=config.tls_ca)
        except OSError as error:
            raise SettingsError(f"output {name}: cannot use its tls_ca: {error}") from None
        self._client: httpx.AsyncClient | None = None

    def open(self, key: str) -> None:
        self._client = httpx.AsyncClient(
            headers=self._headers | {HEADER: f"{self._name} {key}"},
            verify=self._tls,
            timeout=None,
            trust_env=self._uses_proxies,
        )

    async def close(self) -> None:
        if self._client:
            await self._client.aclose()

    async def post(self, body: bytes, headers: dict[str, str]) -> Rejection | None:
        """None if the body was taken, and the answer if it never will be."""
        assert self._client
        try:
            # One limit for it all, since an answer may trickle for ever.
            async with (
                time_limit(self._timeout),
                self._client.stream("POST", self.url, content=body, headers=headers) as response,
            ):
                start = b""
                async for chunk in response.aiter_raw():
                    if len(start := start + chunk) > _ANSWER_BYTES:
                        break
        except TimeoutError:
            raise Unreachable(f"no answer in {self._timeout:g} s") from None
        except (httpx.HTTPError, OSError) as error:
            raise Unreachable(f"the request failed: {_cause(error)}") from None
        if response.is_success:
            return None
        is_page = "html" in response.headers.get("content-type", "")
        text = "" if is_page else start[:_ANSWER_BYTES].decode(errors="replace").strip()
        rejection = Rejection(response.status_code, text)
        if rejection.status in _FOR_GOOD:
            return rejection
        wait = response.headers.get("retry-after", "")
        seconds = float(wait) if wait.isascii() and wait.isdigit() else 0.0
        raise Unreachable(str(rejection), min(seconds, _LONGEST_WAIT))


def _cause(error: BaseException) -> str:
    """The innermost error: httpx's own say no more than that a connection failed."""
    text = str(error) or type(error).__name__
    while inner := error.__cause__ or error.__context__:
        error, text = inner, str(inner) if isinstance(inner, OSError) and str(inner) else text
    return text


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
