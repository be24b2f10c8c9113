"""An observation's channels, inputs and id."""

import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smc_core.distributions import Support, support
from smc_core.errors import ConfigError, ObservationError
from smc_core.graph.program import Array
from smc_core.language.model import READING_TIME, Model, is_hidden, visible
from smc_core.language.wording import pointer, shown, suggestion
from smc_core.readings.elements import elements_of
from smc_core.readings.row import CHANNELS, InvalidRow, MaskedRow, Row, T
from smc_core.validity import Rule, is_by_channel

MAX_ID = 256
_MAPPINGS = (dict, Mapping)


def as_float(value: Any) -> float | None:
    """A number of any type as a float. Booleans and strings are not numbers."""
    # isinstance on an abstract class is slow, so the two usual types are tested first.
    usual = type(value) is float or type(value) is int
    if not usual and (isinstance(value, bool | np.timedelta64) or not isinstance(value, Real)):
        return None
    try:
        return float(value)
    except OverflowError:
        return math.inf


class Fields:
    """Checks an observation's fields against a model, and puts them in the model's order."""

    def __init__(self, model: Model, valid: Mapping[str, Any] | None = None) -> None:
        self.channels, self.inputs = visible(model.observations), visible(model.inputs)
        self._supports = [support(law) for law in model.observations.values()]
        self._names = (*model.observations, *model.inputs)
        slots = {name: slot for slot, name in enumerate(self._names)}
        self._slots = {name: slot for name, slot in slots.items() if not is_hidden(name)}
        #: Each channel's and input's name, and its field in a row.
        self.places = [(name, CHANNELS + slot) for name, slot in self._slots.items()]
        #: The first slot and the shape of each channel or input that is an array.
        self.arrays = {
            name: (slots[first], shape)
            for name, shape in model.shapes.items()
            if (first := f"{name}[{','.join('0' * len(shape))}]") in slots
        }
        self._needs = [
            (CHANNELS + slots[name], [CHANNELS + slots[each] for each in needed])
            for name, needed in model.needs.items()
        ]
        self._time = CHANNELS + slots[READING_TIME] if READING_TIME in slots else None
        #: How many channels a row has, the hidden ones included.
        self.count = len(model.observations)
        if len(self.channels) == 1:
            self._slots.setdefault("value", 0)
        #: The `valid` rule of each channel that has one, by slot.
        self.rules = self._rules(valid or {})
        #: Whether a row has to be `finished`.
        self.finishes = bool(self.rules or self._needs or self._time)
        #: The values of an empty observation. A factor's channel is always read.
        self.blank = [0.0 if is_hidden(name) else math.nan for name in model.observations]
        self.blank += [math.nan if value is None else value for value in model.inputs.values()]
        self.required = [self._slots[name] for name, value in model.inputs.items() if value is None]
        #: Each name's slot, an open interval of floats that are valid, and whether only whole ones.
        supports = self._supports + [Support()] * len(model.inputs)
        self._bounds = [_surely(each) for each in supports]
        self.bounds = {name: (slot, *self._bounds[slot]) for name, slot in self._slots.items()}

    def _rules(self, valid: Mapping[str, Any]) -> dict[int, Rule]:
        if not is_by_channel(valid):
            return dict.fromkeys(range(len(self.channels)), Rule.of(valid)) if valid else {}
        rules = {}
        whole: dict[int, Rule] = {}
        for name, rule in valid.items():
            slot, where = self._slots.get(name, len(self.channels)), pointer("valid", name)
            if name in self.arrays and (first := self.arrays[name][0]) < len(self.channels):
                elements = range(first, first + math.prod(self.arrays[name][1]))
                whole |= dict.fromkeys(elements, Rule.of(rule))
                continue
            if slot >= len(self.channels):
                advice = suggestion(name, self.channels, "channels")
                raise ConfigError(f"the model has no channel {shown(name)}{advice}", pointer=where)
            if slot in rules:
                raise ConfigError(
                    f"'value' is another name for '{self.channels[0]}'; give `valid` only one",
                    pointer=where,
                )
            rules[slot] = Rule.of(rule)
        return whole | rules

    def finished(self, row: Row) -> Row:
        """`row` with its hidden input, and without the channels that count as missing."""
        if self._time:
            row = (*row[: self._time], row[T], *row[self._time + 1 :])
        screened = self._screened(row) if self.rules else row
        values = None
        for field, needed in self._needs:
            current = values or screened
            if any(math.isnan(current[each]) for each in needed):
                values = values or list(screened)
                values[field] = math.nan
        if values is None:
            return screened
        masked = MaskedRow(values)
        if isinstance(screened, InvalidRow):
            masked = InvalidRow(values)
            masked.fault = screened.fault
        masked.sent = row
        return masked

    def all_finished(self, sent: Array) -> Array:
        """`finished` for each row of a table. `sent` itself gets the hidden input."""
        if self._time:
            sent[:, self._time] = sent[:, T]
        rows = sent.copy() if self.rules or self._needs else sent
        for slot, rule in self.rules.items():
            rows[~_allowed(rule, rows[:, CHANNELS + slot]), CHANNELS + slot] = math.nan
        for field, needed in self._needs:
            rows[np.isnan(rows[:, needed]).any(axis=1), field] = math.nan
        return rows

    def _screened(self, row: Row) -> Row:
        """`row`; or, if a channel breaks its rule, an `InvalidRow` in which it is missing."""
        faults = {
            slot: f"{self.channels[slot]} was {value:.15g}, which is {rule.fault(value)}"
            for slot, rule in self.rules.items()
            if not (rule.allows(value := row[CHANNELS + slot]) or math.isnan(value))
        }
        if not faults:
            return row
        invalid = InvalidRow(math.nan if at in faults else x for at, x in enumerate(row, -CHANNELS))
        invalid.sent, invalid.fault = row, "; ".join(faults.values())
        return invalid

    def read(self, observation: object) -> tuple[list[float], object]:
        """The channels (NaN where missing) and inputs, and `t` as it was sent."""
        fields = observation if isinstance(observation, _MAPPINGS) else self._named(observation)
        values = self.blank.copy()
        for key, value in fields.items():
            if key == "id":
                _check_id(value)
            elif key in self.arrays:
                self._read_array(key, value, fields, values)
            elif key != "t":
                slot = self._slots.get(key)
                if slot is None:
                    advice = suggestion(key, (*self.arrays, *self._slots, "t", "id"), "fields")
                    if isinstance(key, str) and (name := key.partition("[")[0]) in self.arrays:
                        first, shape = self.arrays[name]
                        advice = f"; '{name}' has shape {shape}, from '{self._names[first]}' on"
                    raise ObservationError(
                        f"unknown field {shown(key)}{advice}", pointer=pointer(key)
                    )
                if key != self._names[slot] and self._names[slot] in fields:
                    raise ObservationError(
                        f"'value' is another name for '{self._names[slot]}'; send only one",
                        pointer="/value",
                    )
                if value is not None:
                    values[slot] = self._number(key, slot, value)
        for slot in self.required:
            if math.isnan(values[slot]):
                name = self._names[slot]
                raise ObservationError(
                    f"input '{name}' is missing, and has no default", pointer=pointer(name)
                )
        return values, fields.get("t")

    def fill(self, name: str, value: object, values: list[float]) -> bool:
        """Put a vector of plainly valid floats in `values`. False if `read` has to judge it."""
        first, shape = self.arrays.get(name, (0, ()))
        if type(value) is not list or shape != (len(value),):
            return False
        for number, (low, high, whole) in zip(value, self._bounds[first:], strict=False):
            if type(number) is not float or not low < number < high or (whole and number % 1):
                return False
        values[first : first + len(value)] = value
        return True

    def fill_all(self, columns: Mapping[Any, NDArray[Any]], values: Array) -> bool:
        """Fill `values`, a row for each reading, from columns in which NaN is missing.

        False unless all are plainly valid; `read` then has to judge each reading.
        """
        given, is_taken = np.full(values.shape, math.nan), np.zeros(len(self.blank), bool)
        for name, column in columns.items():
            first, shape = self.arrays.get(name) or (self._slots.get(name), ())
            if first is None or column.dtype.kind not in "iuf" or column.shape[1:] != shape:
                return False
            slots = slice(first, first + math.prod(shape))
            if is_taken[slots].any():
                return False
            with np.errstate(over="ignore"):
                given[:, slots], is_taken[slots] = column.reshape(len(values), -1), True
        low, high, whole = np.array(self._bounds).reshape(-1, 3).T
        is_missing, is_valid = np.isnan(given), (low < given) & (given < high)
        if whole.any():
            is_valid &= (whole == 0) | (given == np.floor(given))
        for slot, rule in self.rules.items():
            is_valid[:, slot] |= np.isfinite(given[:, slot]) & ~_allowed(rule, given[:, slot])
        values[:] = np.where(is_missing, self.blank, given)
        return bool((is_valid | is_missing).all() and not is_missing[:, self.required].any())

    def _read_array(
        self, name: str, value: object, fields: Mapping[Any, object], values: list[float]
    ) -> None:
        first, shape = self.arrays[name]
        for slot, element in enumerate(elements_of(name, value, shape), first):
            label = self._names[slot]
            if label in fields:
                raise ObservationError(
                    f"'{label}' is an element of '{name}'; send only one", pointer=pointer(label)
                )
            try:
                values[slot] = (
                    values[slot] if element is None else self._number(label, slot, element)
                )
            except ObservationError as error:
                error.pointer = pointer(name, *np.unravel_index(slot - first, shape))
                raise

    def _named(self, bare: object) -> Mapping[Any, object]:
        if bare is None and not self.channels:
            return {}
        for name, (first, shape) in self.arrays.items():
            is_only = first == 0 and math.prod(shape) == len(self.channels)
            if is_only and (bare is None or isinstance(bare, list | tuple | np.ndarray)):
                return {name: bare}
        if not self.channels:
            raise ObservationError(
                f"this model has no channel, so an observation is an object of its inputs; found "
                f"{shown(bare)}"
            )
        if len(self.channels) > 1:
            raise ObservationError(
                f"this model has several channels, so an observation is an object that names them "
                f"({', '.join(self.channels[:25])}); found {shown(bare)}"
            )
        if bare is not None and as_float(bare) is None:
            raise ObservationError(
                f"an observation is an object, a number or null; found {shown(bare)}"
            )
        return {self.channels[0]: bare}

    def _number(self, key: str, slot: int, value: object) -> float:
        number = as_float(value)
        is_channel = slot < len(self.channels)
        if number is None or not math.isfinite(number):
            advice = "; send null for a missing reading" if is_channel and number else ""
            raise ObservationError(
                f"'{key}' must be a finite number, found {shown(value)}{advice}",
                pointer=pointer(key),
            )
        if slot in self.rules and not self.rules[slot].allows(number):
            return number  # An error code, such as -1 for a count, need not be in the support.
        if is_channel and not self._supports[slot].contains(number):
            raise ObservationError(
                f"'{key}' must be {self._supports[slot].describe()}, found {shown(value)}",
                pointer=pointer(key),
            )
        return number


def _allowed(rule: Rule, values: Array) -> NDArray[np.bool_]:
    return (rule.low <= values) & (values <= rule.high) & ~np.isin(values, list(rule.codes))


def _surely(allowed: Support) -> tuple[float, float, bool]:
    part = allowed.parts[0] if allowed.parts else allowed
    low = part.low if part.excludes_low else math.nextafter(part.low, -math.inf)
    high = part.high if part.excludes_high else math.nextafter(part.high, math.inf)
    return low, high, part.integer


def _check_id(value: object) -> None:
    if isinstance(value, str):
        valid = 0 < len(value) <= MAX_ID and value.encode(errors="replace").decode() == value
    elif isinstance(value, Integral) and as_float(value) is not None:
        valid = -(2**63) <= int(value) < 2**64
    else:
        valid = value is None
    if not valid:
        raise ObservationError(
            f"id must be a string of 1 to {MAX_ID} characters or a 64-bit integer, "
            f"found {shown(value)}",
            pointer="/id",
        )
