"""The [inputs] table of a scenario: which files to read, and the options that settle what a file leaves open."""

import re
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from typing import Annotated, Literal

from pydantic import BeforeValidator, PlainSerializer, ValidatorFunctionWrapHandler, WrapValidator

from gridflock.engine.parameters import Duration, Parameters, Period, Zone, format_duration, parameter, parse_duration

FIXED_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?")
PROFILES = ("wind_power", "pv_power", "demand", "heat_demand", "inflow")  # the keys that units follow


def _zone_or_offset(name: object, check_zone: ValidatorFunctionWrapHandler) -> object:
    return name if isinstance(name, str) and FIXED_OFFSET.fullmatch(name) else check_zone(name)


def _name_or_number(column: object) -> object:
    if (isinstance(column, str) and column.strip()) or (type(column) is int and column >= 1):
        return column
    raise ValueError("expected a name, or a number counted from 1")


def _position(value: object) -> object:
    if isinstance(value, str):
        for parse in (date.fromisoformat, datetime.fromisoformat, parse_duration):
            with suppress(ValueError):
                return _position(parse(value.strip()))
    if isinstance(value, time):
        return timedelta(hours=value.hour, minutes=value.minute, seconds=value.second)
    if isinstance(value, timedelta) or (isinstance(value, date) and 1900 <= value.year <= 2150):
        return value
    raise ValueError(
        "expected a date (2020-08-26) or a date and time (2020-08-26T06:00:00, with or without an offset) "
        'from 1900 to 2150, or a duration into the file ("6h")'
    )


def _write_position(value: date | timedelta) -> object:
    return format_duration(value) if isinstance(value, timedelta) else value


FileZone = Annotated[Zone, WrapValidator(_zone_or_offset)]
Column = Annotated[str | int, BeforeValidator(_name_or_number)]
Position = Annotated[datetime | date | timedelta, BeforeValidator(_position), PlainSerializer(_write_position)]


class InputFile(Parameters):
    """One file, and how to read it. An option is needed only where the file itself does not settle the matter."""

    path: str = parameter(..., "The file, relative to the scenario")
    column: Column | None = parameter(None, "The column of values: its name, or its number counted from 1")
    timezone: FileZone | None = parameter(
        None, 'The clock of stamps that state none: "UTC", a zone such as "Europe/Berlin", or a fixed "+01:00"'
    )
    unit: str | None = parameter(None, 'The unit of the values, such as "mHz", "MW", "ct/kWh", "degF" or "kWh"')
    start: Position | None = parameter(
        None,
        "Where in the file the scenario's start lies: a date (the time of day is kept), a date and time, "
        'or a duration from the beginning of the file ("0s"), which is the only form for a file without dates',
    )
    time_column: Column | None = parameter(
        None, 'The column of stamps (of arrivals, for charging sessions); join the parts of a split one: "Date+Hour"'
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = parameter(None, "How to read a date such as 01/02/2024")
    stamps: Literal["start", "end"] | None = parameter(None, "Which end of its interval a stamp marks")
    step: Period | None = parameter(None, "The time between the values of a file without stamps")
    decimal: Literal[".", ","] | None = parameter(None, "The decimal mark, which settles a number such as 1,234")
    missing: str | None = parameter(None, 'Further marks for a missing value, separated by spaces: "ERR 9999"')
    max_gap: Duration | None = parameter(None, "The longest gap that is filled; the default depends on the input")
    select: str | None = parameter(
        None, 'The rows to read from a file that stacks several series: "PriceArea=DK2"; join conditions with ";"'
    )
    invert: bool | None = parameter(
        None, "Change the sign: for a signal that is positive for down-regulation, or consumption written as negative"
    )
    full_scale: float | None = parameter(
        None, "The size of a regulation signal or a profile that means all of it", unit="the file's", low=1e-9
    )
    cumulative: bool | None = parameter(None, "Whether a load file holds the readings of a meter's register")
    exchange_rate: float | None = parameter(
        None, "What one unit of the file's currency is worth, for prices that are not in euros", unit="EUR", low=1e-9
    )
    irradiance_column: Column | None = parameter(None, 'Global horizontal irradiance in a weather file, or "none"')
    irradiance_unit: str | None = parameter(None, 'The unit of that column, such as "W/m2" or "J/cm2"')
    departure_column: Column | None = parameter(None, "The departures in a file of charging sessions")
    encoding: str | None = parameter(None, 'The encoding of a text file, such as "cp1250"')
    sheet: Column | None = parameter(None, "The sheet of a workbook, or the table of a JSON file")
    member: str | None = parameter(None, 'The file inside a zip archive; a pattern such as "*.csv" joins several')


def _from_path(value: object) -> object:
    return {"path": value} if isinstance(value, str) else value


_File = Annotated[InputFile, BeforeValidator(_from_path)]


class Inputs(Parameters):
    """Measured data that replaces the built-in models. A bare string stands for `{ path = ... }`."""

    frequency: _File | None = parameter(None, "Grid frequency, replayed in place of the model's")
    frequency_history: _File | None = parameter(None, "Grid frequency before the run, which `trigger-frequency` learns")
    regulation: _File | None = parameter(None, "The TSO's secondary control signal")
    regulation_history: _File | None = parameter(None, "That signal before the run, which `reserve-hierarchy` learns")
    day_ahead_price: _File | None = parameter(None, "Day-ahead energy prices")
    intraday_price: _File | None = parameter(None, "Intraday energy prices")
    balancing_price: _File | None = parameter(None, "Balancing energy or imbalance prices")
    reserve_price: _File | None = parameter(None, "Reserve capacity prices, for every product without its own")
    fcr_price: _File | None = parameter(None, "Capacity prices of FCR")
    fcr_n_price: _File | None = parameter(None, "Capacity prices of FCR-N")
    fcr_d_price: _File | None = parameter(None, "Capacity prices of FCR-D")
    afrr_price: _File | None = parameter(None, "Capacity prices of aFRR")
    weather: _File | None = parameter(None, "Air temperature and, if the file has it, global horizontal irradiance")
    base_load: _File | None = parameter(None, "One household's measured consumption")
    ev_sessions: _File | None = parameter(None, "Charging sessions of electric vehicles")
    wind_power: _File | None = parameter(None, "The output of wind units, scaled so that `full_scale` is their power")
    pv_power: _File | None = parameter(None, "That of PV units, likewise")
    demand: _File | None = parameter(None, "The demand of units that are loads, likewise")
    heat_demand: _File | None = parameter(None, "That of thermal loads, likewise")
    inflow: _File | None = parameter(None, "The inflow of hydro units, likewise")
