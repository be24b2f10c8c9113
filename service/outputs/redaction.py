"""What may be shown of an output's URL, and of errors that could quote it."""

import base64
import re
from urllib.parse import quote, quote_plus, unquote, unquote_plus, urlsplit

from pydantic import SecretStr

from service.settings.outputs import NotifyOutputConfig, OutputConfig

HIDDEN = "***"
_LONGEST = 300
#: A shorter piece of a path or a query is no secret, and hiding it would garble the text.
_SHORTEST_PIECE = 4
_ROUTINE = {"write", "write_lp", "bucket", "precision", "token"}
_NAMES_A_DATABASE = re.compile(r"(?<![^&])(db|rp|org|bucket|precision)=[^&]*")


def target(config: OutputConfig) -> str:
    """The scheme, host and port. In an Apprise URL even the host may be a token."""
    url = config.url.get_secret_value()
    if isinstance(config, NotifyOutputConfig):
        return f"{url.partition(':')[0]}://"
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"


class Redactor:
    """Anything in a URL but its `target` may be a secret, in any of the usual encodings."""

    def __init__(self, config: OutputConfig) -> None:
        url = config.url.get_secret_value()
        certain = {value.get_secret_value() for _, value in config if isinstance(value, SecretStr)}
        if isinstance(config, NotifyOutputConfig):
            rest = url.partition("://")[2]
            login = rest.rpartition("@")[0]
        else:
            parts = urlsplit(url)
            login = parts.netloc.rpartition("@")[0]
            rest = f"{login}/{parts.path}?{_NAMES_A_DATABASE.sub('', parts.query)}"
        if login:
            certain |= {login.partition(":")[2], base64.b64encode(unquote(login).encode()).decode()}
        pieces = {*re.split(r"[/?&]", rest), *re.split(r"[/?&=:@#,;]", rest)} - _ROUTINE
        secrets = certain | {piece for piece in pieces if len(piece) >= _SHORTEST_PIECE}
        secrets |= {decode(each) for each in secrets for decode in (unquote, unquote_plus)}
        secrets |= {form for each in secrets for form in (quote(each, safe=""), quote_plus(each))}
        longest_first = sorted(secrets - {""}, key=len, reverse=True)
        self._secrets = re.compile("|".join(map(re.escape, longest_first)), re.I)

    def __call__(self, text: str) -> str:
        """One short line, with no secret."""
        hidden = self._secrets.sub(HIDDEN, text)
        line = " ".join("".join(c if c.isprintable() else " " for c in hidden).split())
        return line if len(line) <= _LONGEST else f"{line[:_LONGEST]}..."
