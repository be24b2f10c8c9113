"""Where a subscriber asks to resume."""

import re

from service.refusal import Refusal

_PLACE = re.compile(r"(?:([0-9a-z]{1,64}):)?([0-9]{1,18})").fullmatch


def resume_point(after: str | None, epoch: str | None) -> tuple[int | None, str | None]:
    """A seq and its epoch. `after` is a seq, or an event's id: `EPOCH:SEQ`."""
    if after is None:
        return None, epoch
    if not (place := _PLACE(after)):
        detail = f"expected a seq or an event's id to resume after, found {after[:80]!r}"
        raise Refusal(422, "invalid_request", detail, pointer="/after")
    return int(place[2]), place[1] or epoch
