"""Notifications for people, through Apprise."""

import asyncio
import re
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from importlib.metadata import PackageNotFoundError, version

from service.outputs.receivers.receiver import HEADER, Receiver, Refused, Unreachable
from service.settings.outputs import NotifyOutputConfig
from service.settings.server import SettingsError
from service.streams.log.ledger import AlarmFrame
from service.timeouts import time_limit

_OLDEST = (2, 4)  # as pyproject.toml has it
# Chat services act on these even in plain text: a call to everyone, and Slack's and Discord's
# <@user>, <!channel> and <https://address|label>. A zero-width space makes each inert.
_ACTIVE = re.compile(r"@(?=everyone|here|channel|all|room)|<(?=[@!#]|[^<>]*\|)", re.I)
# These render Markdown even in what Apprise sends them as plain text.
_ALWAYS_MARKDOWN = ("NotifyDiscord", "NotifyMattermost")
_MARKUP = re.compile(r"[\\`*_~\[\]<>#|]")


class Notifier(Receiver):
    """Apprise does not tell a bad message from a bad moment, so every failure is tried again."""

    alarms_at_once = 1

    def __init__(self, name: str, config: NotifyOutputConfig) -> None:
        try:
            is_recent = tuple(map(int, re.findall(r"\d+", version("apprise")))) >= _OLDEST
            import apprise
        except (ImportError, PackageNotFoundError):
            is_recent = False
        if not is_recent:
            raise SettingsError(f"output {name} needs the notify extra: pip install 'apprise>=2.4'")
        self._name, self._timeout = name, config.timeout
        # With a timeout of its own, Apprise sends on threads that the process waits for at exit.
        asset = apprise.AppriseAsset(
            app_id="motes",
            app_desc="motes",
            async_mode=False,
            service_timeout=0,
            image_url_mask="",
            image_url_logo="",
        )
        url = config.url.get_secret_value()
        service = apprise.Apprise.instantiate(url, asset=asset)
        if service is None:
            raise SettingsError(
                f"output {name}: Apprise cannot use its {url.partition(':')[0]}:// URL;"
                " try it with `apprise -vv -b test URL`"
            )
        renders = any(each.__name__ in _ALWAYS_MARKDOWN for each in type(service).__mro__)
        self._escapes = renders and "format=markdown" not in url.lower()
        self._apprise = apprise.Apprise(asset=asset)
        self._apprise.add(service)
        #: Those of json://, xml:// and form://, which can be pointed at any server.
        headers = getattr(service, "headers", None)
        self._headers: dict[str, str] = headers if isinstance(headers, dict) else {}
        self._sending: tuple[str, Future[str | None]] | None = None

    async def begin(self, key: str, wake: Callable[[], None]) -> list[str]:
        self._headers[HEADER] = f"{self._name} {key}"
        return []

    async def send_alarms(self, frames: Sequence[AlarmFrame]) -> Refused:
        (frame,) = frames
        while True:
            # A thread cannot be stopped. One that is late is waited for, and not joined by another.
            if self._sending is None:
                self._sending = frame["id"], self._start(frame)
            sent, outcome = self._sending
            try:
                async with time_limit(self._timeout):
                    failure = await asyncio.wrap_future(outcome)
            except TimeoutError:
                raise Unreachable(f"no answer in {self._timeout:g} s") from None
            self._sending = None
            if sent == frame["id"]:
                if failure:
                    raise Unreachable(failure)
                return Refused()

    def _start(self, frame: AlarmFrame) -> Future[str | None]:
        """On a thread of its own, which does not keep the process from exiting."""
        outcome: Future[str | None] = Future()
        outcome.set_running_or_notify_cancel()

        def run() -> None:
            try:
                outcome.set_result(self._notify(frame))
            except Exception as error:
                outcome.set_result(f"Apprise failed with {type(error).__name__}")

        threading.Thread(target=run, name="motes-notify", daemon=True).start()
        return outcome

    def _notify(self, frame: AlarmFrame) -> str | None:
        """Why it failed, if it did."""
        self._headers["Idempotency-Key"] = frame["id"]
        # Users' text goes only in the body, which Apprise escapes for the service's format.
        message = _ACTIVE.sub("\\g<0>\N{ZERO WIDTH SPACE}", frame["message"])
        if self._escapes:
            message = _MARKUP.sub(r"\\\g<0>", message)
        result = self._apprise.notify(
            title=f"{frame['stream']}: {frame['name']} {frame['state']}",
            body=f"{message}\n{frame['at'][:19].replace('T', ' ')} UTC, event {frame['id']}",
            notify_type="warning" if frame["state"] == "raised" else "success",
            body_format="text",
            interpret_escapes=False,
        )
        with result:
            said = " ".join(dict.fromkeys(entry.message for entry in result.logs()))
            return None if result else said or "Apprise could not send it"
