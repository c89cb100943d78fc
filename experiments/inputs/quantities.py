"""From values in a file's unit and sign to those of a run."""

import re
from dataclasses import replace

import numpy as np

from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.experiments.inputs.findings import HOUR_MS, Findings, counted, duration_text, refuse
from gridflock.experiments.inputs.intervals import Intervals, interval_lengths, sample_lengths
from gridflock.experiments.inputs.measurements import Column, Measurements, nominal_hz
from gridflock.experiments.inputs.spec import InputFile
from gridflock.experiments.inputs.tables import words

_MOST_HOUSEHOLD_KW = 50
_MOST_MEDIAN_EUR_MWH = 1000
_MOST_W_M2 = 1800
_REGISTER = re.compile(r"cumul|kumul|register|reading|stand\b|counter|index|\b1[.-]8[.-]\d")


def lengths(series: Measurements, kind: str) -> IntArray:
    signal = kind in ("frequency", "regulation") or series.step_ms < 60_000
    return (sample_lengths if signal else interval_lengths)(series.time_ms, series.step_ms)


def _intervals(series: Measurements, kind: str, column: Column, values: FloatArray) -> Intervals:
    length_ms = lengths(series, kind)
    rates = values * (HOUR_MS / length_ms) if column.unit.per_interval else values
    return Intervals.of(series.time_ms, length_ms, rates, series.step_ms)


def deviation_hz(series: Measurements, findings: Findings) -> Intervals:
    column = series.main
    nominal = nominal_hz(column.values, column.unit)
    if nominal == 60:
        findings.note(f"{series.name} is from a 60 Hz system; its deviation from 60 Hz is replayed")
    data = _intervals(series, "frequency", column, column.values)
    # A year of seconds is large, so a copy that was made to drop the missing values is used again.
    values = data.values.copy() if data.values is column.values else data.values
    values *= column.unit.scale
    values -= nominal
    return replace(data, values=values)


def signal(series: Measurements, spec: InputFile, findings: Findings) -> Intervals:
    """Per unit, positive for up-regulation."""
    return _intervals(series, "regulation", series.main, _per_unit(series, spec, "full activation", findings))


def profile(series: Measurements, spec: InputFile, findings: Findings) -> Intervals:
    """A unit's supply or demand, from 0 to 1. Energy per interval is taken at the file's usual step."""
    column, length_ms = series.main, lengths(series, "profile")
    if column.unit.per_interval:
        series = replace(series, main=replace(column, values=column.values * (series.step_ms / length_ms)))
    values = _per_unit(series, spec, "a unit's full power", findings)
    if below := int(np.count_nonzero(values < 0)):
        if np.nansum(values) < 0:
            raise refuse(
                "invert", f"{series.name} is negative on the whole; set this to {str(not spec.invert).lower()}"
            )
        findings.note(f"{counted(below, 'negative value')} in {series.name}: read as 0")
    return Intervals.of(series.time_ms, length_ms, np.maximum(values, 0), series.step_ms)


def _per_unit(series: Measurements, spec: InputFile, whole: str, findings: Findings) -> FloatArray:
    column = series.main
    largest = float(np.nanmax(np.abs(column.values)))
    full = spec.full_scale or (1 / column.unit.scale if column.unit.name.endswith(("pu", "%")) else None)
    if full is None:
        full = largest or 1
        findings.note(f"{whole} is the largest value in the file, {full:g} {column.unit.name} (full_scale)")
    elif largest > 2 * full and not spec.full_scale:
        raise refuse("unit", f"{series.name} reaches {largest:g}, which is not {column.unit.name}; check its unit")
    elif largest > full:
        findings.note(f"the signal reaches {largest:g}, and is limited to {whole} at {full:g}")
    return np.clip(column.values / (-full if spec.invert else full), -1, 1)


def price(series: Measurements, spec: InputFile, reserve: bool, findings: Findings) -> Intervals:
    """EUR/MWh, which for reserve is EUR per MW and hour."""
    column, unit = series.main, series.main.unit
    title = f'column "{column.title}" of {series.name}'
    if not reserve and not unit.name.endswith("Wh"):
        raise refuse("unit", f"{title} is in {unit.name}, a price of capacity; this input takes a price of energy")
    if unit.name.endswith("/MW") and series.step_ms != HOUR_MS:
        raise refuse(
            "unit",
            f"{title} is in {unit.name} at steps of {duration_text(series.step_ms)}; "
            f'say whether that is "{unit.name}/h" or "{unit.name}/period"',
        )
    if unit.currency != "EUR" and spec.exchange_rate is None:
        raise refuse("exchange_rate", f"{title} is in {unit.name}; give the worth of one {unit.currency} in euros")
    if unit.name.startswith(("EUR", "kEUR")) and spec.exchange_rate not in (None, 1):
        raise refuse("exchange_rate", f"{title} is in euros already; leave this option out")
    if unit.name.startswith("ct") and spec.exchange_rate is None:
        findings.note(f"the cents of {title} are taken for euro cents")
    remark_on_price_level(series, spec, findings)
    return _intervals(series, "price", column, unit.convert(column.values) * (spec.exchange_rate or 1))


def remark_on_price_level(series: Measurements, spec: InputFile, findings: Findings) -> None:
    """Spikes reach thousands of euros, but a median that does so points to a wrong unit."""
    column, unit = series.main, series.main.unit
    if unit.per_interval or unit.name.endswith("/MW") or (unit.currency != "EUR" and spec.exchange_rate is None):
        return
    median = float(np.nanmedian(column.values)) * unit.scale * (spec.exchange_rate or 1)
    if median > _MOST_MEDIAN_EUR_MWH:
        findings.note(
            f'column "{column.title}" of {series.name} has a median of {median:,.0f} EUR/MWh when it is read as '
            f"{unit.name}, far more than markets pay; check its unit"
        )


def temperature_c(series: Measurements) -> Intervals:
    return _intervals(series, "weather", series.main, series.main.unit.convert(series.main.values))


def irradiance_w_m2(series: Measurements, findings: Findings) -> Intervals | None:
    column = series.irradiance
    if column is None or np.isnan(column.values).all():
        return None
    read = _intervals(series, "weather", column, np.maximum(column.unit.convert(column.values), 0))
    if (read.values > _MOST_W_M2).mean() > 0.05:
        raise refuse(
            "irradiance_unit",
            f'column "{column.title}" of {series.name} reaches {read.values.max():.0f} W/m2 when it is read as '
            f"{column.unit.name}, which is more than the sun gives; check its unit",
        )
    read = read[read.values <= _MOST_W_M2]
    findings.note(f'irradiance is that of column "{column.title}"')
    if series.irradiance_lags:
        findings.note("each value of irradiance is read as that of the step before its stamp")
    return Intervals(read.time_ms - series.step_ms * series.irradiance_lags, read.length_ms, read.values, read.step_ms)


def power_kw(series: Measurements, spec: InputFile, findings: Findings) -> Intervals:
    column = series.main
    title = f'column "{column.title}" of {series.name}'
    values = column.unit.convert(column.values) * (-1 if spec.invert else 1)
    if spec.cumulative and not column.unit.per_interval:
        raise refuse("unit", f"a register counts energy, but {title} is in {column.unit.name}; give kWh or Wh")
    register = spec.cumulative
    if register is None:
        register = column.unit.per_interval and _is_register(values[~np.isnan(values)], column.title, title)
    power = _from_register(series, values, title, findings) if register else _intervals(series, "load", column, values)
    if not len(power.values):
        raise refuse("cumulative", f"{title} does not count upwards, as a register does")
    mean_kw = float(np.average(power.values, weights=power.length_ms))
    if mean_kw < 0 and spec.invert is None:
        raise refuse("invert", f"{title} is negative on average; say whether consumption is written as negative")
    if mean_kw > _MOST_HOUSEHOLD_KW:
        findings.note(f"{title} has a mean of {mean_kw:,.0f} kW, far more than a household; check its unit")
    return power


def _is_register(readings: FloatArray, heading: str, title: str) -> bool:
    changes = np.diff(readings)
    rises, falls = int((changes > 0).sum()), int((changes < 0).sum())
    named = bool(_REGISTER.search(words(heading)))
    if rises >= (1 if named else 20) and falls * 50 <= rises:
        return True
    if rises >= 3 and falls * 10 <= rises:
        raise refuse("cumulative", f"{title} hardly ever falls; say whether it holds the readings of a register")
    return False


def _from_register(series: Measurements, readings: FloatArray, title: str, findings: Findings) -> Intervals:
    """The energy between two readings is spread evenly over the time between them."""
    known = ~np.isnan(readings)
    time_ms, energy_kwh = series.time_ms[known] + series.step_ms * series.from_ends, np.diff(readings[known])
    findings.note(f"{title} is read as a meter's register")
    falls = np.flatnonzero(energy_kwh < 0)
    if len(falls):
        findings.note(f"the register falls {counted(len(falls), 'time')}; the intervals around that count as gaps")
        # The fall may be the return from a false high reading, or the way into a false low one.
        energy_kwh[np.clip(np.concatenate([falls - 1, falls, falls + 1]), 0, len(energy_kwh) - 1)] = np.nan
        energy_kwh[readings[known][:-1] == 0] = np.nan
    length_ms = np.diff(time_ms)
    energy_kwh[length_ms > max(4 * series.step_ms, 2 * HOUR_MS)] = np.nan
    return Intervals.of(time_ms[:-1], length_ms, energy_kwh * (HOUR_MS / length_ms), series.step_ms)
