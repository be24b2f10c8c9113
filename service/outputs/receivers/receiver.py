"""What an output needs of the system that it sends to."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from service.streams.log.head import LogHead
from service.streams.log.ledger import AlarmFrame
from service.streams.log.records import Definition

#: Marks an output's requests, so that this server can refuse its own.
HEADER = "Motes-Output"


class Unreachable(Exception):
    """The receiver took nothing, or did not say so. It is tried again, after at least `wait` s."""

    def __init__(self, reason: str, wait: float = 0.0) -> None:
        super().__init__(reason)
        self.wait = wait


class Refused(NamedTuple):
    """How many of the items sent the receiver will never take, and its reason."""

    items: int = 0
    reason: str = ""


class Row(NamedTuple):
    stream: str
    definition: Definition
    seq: int
    estimate: bytes
    #: When its reading reached the server, in Unix seconds.
    arrived: float | None


class View(NamedTuple):
    """A stream as it is now. `log_head` is None if it is gone, or is not this output's."""

    stream: str
    log_head: LogHead | None
    #: Whether all its estimates have been sent.
    is_sent: bool


class Receiver:
    """Its calls are made one at a time. Each returns once the receiver has confirmed, or raises
    `Unreachable`.
    """

    #: The most that one call is given; 0 for a receiver that takes none.
    alarms_at_once = 0
    estimates_at_once = 0
    #: Whether it wants only each stream's latest estimate.
    latest_only = False
    #: Whether it keeps the present state of streams, and so wants `show`.
    mirrors = False
    #: Seconds over which estimates are gathered, so that they share a request.
    linger = 0.0

    async def begin(self, key: str, wake: Callable[[], None]) -> list[str]:
        """This node starts to send. Returns the streams that the receiver has been shown before.

        `key` tells this store's output from any other. After `wake()`, `connect` is called.
        """
        return []

    async def connect(self) -> bool:
        """Called before each round. True if every stream is to be shown again."""
        return False

    async def send_alarms(self, frames: Sequence[AlarmFrame]) -> Refused:
        raise NotImplementedError

    async def send_estimates(self, rows: Sequence[Row]) -> Refused:
        raise NotImplementedError

    async def show(self, views: Sequence[View]) -> None:
        raise NotImplementedError

    async def save(self) -> None:
        """Store what `begin` will need. It may be called while another call is under way."""

    async def end(self) -> None:
        """This node stops sending. `begin` may follow."""
