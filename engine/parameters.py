"""Parameters that are declared once, with unit, range, default and meaning; checks and docs derive from that."""

import re
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import Annotated, Any
from zoneinfo import available_timezones

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer, model_validator

from gridflock.engine.errors import suggest

_UNITS_MS = {"d": 86_400_000, "h": 3_600_000, "min": 60_000, "s": 1000, "ms": 1}
_TERM = r"(\d+(?:\.\d+)?)\s*(ms|min|s|h|d)\s*"
_LONGEST_MS = 100 * 365 * _UNITS_MS["d"]


def to_ms(span: timedelta) -> int:
    """A duration in whole milliseconds."""
    return span // timedelta(milliseconds=1)


def epoch_ms(instant: datetime) -> int:
    """Milliseconds since 1970, UTC."""
    return to_ms(instant - datetime(1970, 1, 1, tzinfo=UTC))


def parse_duration(text: object) -> timedelta:
    """Read "90min", "1.5h" or "1h30min"."""
    if isinstance(text, timedelta):
        text = format_duration(text)
    if not isinstance(text, str) or not re.fullmatch(f"(?:{_TERM})+", text.strip()):
        raise ValueError('expected a duration with its unit (ms, s, min, h or d), such as "90min"')
    total = sum(Decimal(number) * _UNITS_MS[unit] for number, unit in re.findall(_TERM, text))
    if total != int(total) or total > _LONGEST_MS:
        raise ValueError("expected a whole number of milliseconds, up to 100 years")
    return timedelta(milliseconds=int(total))


def format_duration(span: timedelta) -> str:
    """Write a duration in the largest unit that keeps it whole."""
    ms = to_ms(span)
    return next(f"{ms // size}{unit}" for unit, size in _UNITS_MS.items() if ms % size == 0) if ms else "0s"


def parse_instant(text: object) -> datetime:
    """Read an instant that states its offset, as UTC."""
    value = text
    if isinstance(value, str):
        try:
            value = datetime.fromisoformat(value.strip())
        except ValueError:
            value = None
    if isinstance(value, datetime) and value.tzinfo is not None:
        if not 1900 <= value.year <= 2150:
            raise ValueError("expected a year from 1900 to 2150")
        return value.astimezone(UTC)
    day = f"{value:%Y-%m-%d}" if isinstance(value, date) else "2024-08-26"
    raise ValueError(f"expected a date and time with its offset from UTC, such as {day}T00:00:00Z")


def _positive(span: timedelta) -> timedelta:
    if not span:
        raise ValueError("must be longer than zero")
    return span


def _known_zone(name: str) -> str:
    if name != "UTC" and name not in (zones := available_timezones()):
        if same := [zone for zone in sorted(zones) if zone.lower() == name.strip().lower()]:
            return same[0]
        hint = suggest(name, zones)
        raise ValueError("unknown time zone; " + (hint if "?" in hint else 'use a name such as "Europe/Berlin"'))
    return name


def _pair(value: object) -> tuple[object, ...]:
    pair = tuple(value) if isinstance(value, list | tuple) else (value, value)
    if len(pair) != 2 or not all(isinstance(x, int | float) and not isinstance(x, bool) for x in pair):
        raise ValueError("expected one number, or [lowest, highest]")
    if pair[0] > pair[1]:
        raise ValueError("expected [lowest, highest] in that order")
    return pair


Duration = Annotated[timedelta, BeforeValidator(parse_duration), PlainSerializer(format_duration)]
Period = Annotated[Duration, AfterValidator(_positive)]
Instant = Annotated[datetime, BeforeValidator(parse_instant)]
Zone = Annotated[str, AfterValidator(_known_zone)]
Spread = Annotated[tuple[float, float], BeforeValidator(_pair)]


class Parameters(BaseModel):
    """An immutable table of a scenario. Declare each key with `parameter`; other keys are refused."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", strict=True, validate_default=True, allow_inf_nan=False, defer_build=True
    )


def parameter(
    default: Any, meaning: str, *, unit: str = "", low: float | None = None, high: float | None = None
) -> Any:
    """Declare a key. `low` and `high` are inclusive; a default of `...` makes the key required."""
    return Field(default, description=meaning, ge=low, le=high, json_schema_extra={"unit": unit})


def spread(default: tuple[float, float], meaning: str, *, unit: str = "", low: float, high: float) -> Any:
    """Declare a key of type `Spread`: a value that is uniform over the population between two bounds."""

    def within(pair: tuple[float, float]) -> tuple[float, float]:
        if pair[0] < low or pair[1] > high:
            raise ValueError(f"must lie from {low:g} to {high:g}")
        return pair

    declared: Any = Field(default, description=meaning, json_schema_extra={"unit": unit, "low": low, "high": high})
    declared.metadata.append(AfterValidator(within))
    return declared


def laid_over(defaults: Any, given: Any) -> Any:
    """What is given, with the defaults for whatever it leaves out, table by table."""
    if not isinstance(defaults, dict) or not isinstance(given, dict):
        return given
    return defaults | {key: laid_over(defaults.get(key), value) for key, value in given.items()}


def tables_with_defaults() -> Any:
    """Assign this in a class whose sub-tables have defaults of their own, so that setting one key keeps the rest."""

    def fill(cls: type[Parameters], given: Any) -> Any:
        return laid_over({key: f.default for key, f in cls.model_fields.items() if isinstance(f.default, dict)}, given)

    validator: Any = classmethod(fill)
    return model_validator(mode="before")(validator)
