"""The server's log, as text or as one JSON object a line. No header or query reaches it."""

import logging
from datetime import UTC, datetime

import orjson

from service.settings.server import Settings

#: These libraries quote URLs even in warnings. An output reports their failures itself, redacted.
_QUOTING_URLS = ("apprise", "httpcore", "httpx", "oauthlib", "paho", "requests_oauthlib", "urllib3")


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage().encode(errors="replace").decode(),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return orjson.dumps(line).decode()


def configure_logs(settings: Settings) -> None:
    handler = logging.StreamHandler()
    text = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S")
    handler.setFormatter(_JsonLines() if settings.log_format == "json" else text)
    # Libraries stay at warnings: below that, uvicorn prints URLs and sockets' frames.
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("motes").setLevel(settings.log_level.upper())
    for name in _QUOTING_URLS:
        logging.getLogger(name).propagate = False
        logging.getLogger(name).addHandler(logging.NullHandler())
    logging.captureWarnings(True)
