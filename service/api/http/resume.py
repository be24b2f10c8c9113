"""Where a subscriber asks to resume."""

import re

from service.refusal import Refusal

_ALARM = r"(?:[0-9a-z]{1,64}-)?[0-9]{1,18}"
_PLACE = re.compile(rf"(?:([0-9a-z]{{1,64}}):)?([0-9]{{1,18}})(?::({_ALARM}))?").fullmatch


def resume_point(
    after: str | None, epoch: str | None, last_alarm: str | None
) -> tuple[int | None, str | None, str | None]:
    """A seq, its epoch and an alarm's id. `after` is a seq, or an id: `EPOCH:SEQ[:ALARM]`."""
    last_alarm = alarm_point(last_alarm, "last_alarm")
    if after is None:
        return None, epoch, last_alarm
    if not (place := _PLACE(after)):
        detail = f"expected a seq or an event's id to resume after, found {after[:80]!r}"
        raise Refusal(422, "invalid_request", detail, pointer="/after")
    return int(place[2]), place[1] or epoch, place[3] or last_alarm


def alarm_point(text: str | None, query: str) -> str | None:
    """The value of a query that must be an alarm event's id or number."""
    if text is not None and not re.fullmatch(_ALARM, text):
        detail = f"query '{query}' is an alarm event's id or number; found {text[:80]!r}"
        raise Refusal(422, "invalid_request", detail, pointer=f"/{query}")
    return text
