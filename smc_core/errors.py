"""What `smc_core` raises. A call that raises one of these has changed nothing."""

from typing import Any


class FilterError(ValueError):
    """A refusal, with a stable `code` and a JSON `pointer` to the field at fault.

    `details` holds further facts for a program to read, such as `line` and `column`.
    """

    code = "invalid"

    def __init__(
        self, message: str, *, code: str | None = None, pointer: str = "", **details: Any
    ) -> None:
        super().__init__(message)
        self.code = code or self.code
        self.pointer = pointer
        self.details = details


class ConfigError(FilterError):
    """A config is malformed, or asks for a method that does not apply to its model."""

    code = "invalid_config"


class ModelError(ConfigError):
    """The model's text is wrong. The message starts with the line and column."""

    code = "invalid_model"


class ObservationError(FilterError):
    """An observation is refused. In a batch, `details["index"]` says which."""

    code = "invalid_observation"


class WorkLimitError(FilterError):
    """A call would take more work than it was allowed."""

    code = "too_much_work"


class SnapshotError(FilterError):
    """A snapshot is damaged, or was written by a newer release."""

    code = "invalid_snapshot"
