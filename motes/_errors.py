"""What the client raises, and warns of."""

from typing import Any


class MotesError(Exception):
    """The server refused a call, or could not be reached.

    `problem` is the server's problem document, and `code` its stable code. `status` is the HTTP
    status, or None if the server did not refuse.
    """

    def __init__(self, problem: dict[str, Any]) -> None:
        super().__init__(problem)
        self.problem = problem
        self.code: str = problem["code"]
        self.status: int | None = problem.get("status")

    def __str__(self) -> str:
        return str(self.problem.get("detail", self.code))


class GapWarning(UserWarning):
    """A subscriber missed estimates: they had left the history, or a new epoch began."""


def failure(code: str, detail: str) -> MotesError:
    return MotesError({"code": code, "detail": detail})
