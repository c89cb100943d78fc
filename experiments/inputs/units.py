"""Units: what a heading or an option says, and how that converts to the units of a run."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gridflock.engine.arrays import FloatArray
from gridflock.experiments.inputs.findings import Findings, listing, refuse
from gridflock.experiments.inputs.numerals import NumberReader
from gridflock.experiments.inputs.tables import Table, words


@dataclass(frozen=True)
class Unit:
    """`value * scale + offset` is in Hz, per unit or MW, a currency per MWh, °C, W/m² or kW."""

    name: str
    scale: float = 1.0
    offset: float = 0.0
    per_interval: bool = False  # an amount for each interval, which is still to be divided by its hours
    currency: str = ""

    def convert(self, values: FloatArray) -> FloatArray:
        return values if (self.scale, self.offset) == (1, 0) else values * self.scale + self.offset


_PER_M2 = r" ?(?:/|per)? ?m(?:2|\^2|-2|\*\*2|\^-2|\*\*-2)"
_POWER = {
    r"mw|mwh ?/ ?h": Unit("MW", 1e3),
    r"kw|kwh ?/ ?h|kilowatts?": Unit("kW"),
    r"w(?! ?/? ?m)|watts?": Unit("W", 1e-3),
    r"milliwatts?": Unit("mW", 1e-6),
}
_SHARES = {r"p\.? ?u\.?|per.unit|mw ?/ ?mw": Unit("pu"), r"%|percent": Unit("%", 0.01)}
# The patterns match the `words` of a heading. At the same place, an earlier one comes first.
_UNITS: dict[str, dict[str, Unit]] = {
    "frequency": {r"mhz|millihertz": Unit("mHz", 1e-3), r"hz|hertz": Unit("Hz")},
    "regulation": _SHARES | {r"mw": Unit("MW"), r"kw": Unit("kW", 1e-3)},
    "profile": _SHARES
    | _POWER
    | {r"gw": Unit("GW", 1e6), r"m(?:3|\^3) ?/ ?s": Unit("m3/s")}
    | {name.lower(): Unit(name, 1000.0**k, per_interval=True) for k, name in enumerate(("kWh", "MWh", "GWh"))},
    "weather": {
        r"(?:[°º˚] ?|deg(?:rees?)?\.? ?)c|celsius|(?<=[(\[])c(?=[)\]])|c$": Unit("degC"),
        r"(?:[°º˚] ?|deg(?:rees?)?\.? ?)f|fahrenheit|(?<=[(\[])f(?=[)\]])|f$": Unit("degF", 5 / 9, -160 / 9),
        r"kelvin|(?<=[(\[])k(?=[)\]])|k$": Unit("K", 1, -273.15),
    },
    "irradiance": {
        rf"w{_PER_M2}": Unit("W/m2"),
        rf"kw{_PER_M2}": Unit("kW/m2", 1e3),
        rf"wh{_PER_M2}": Unit("Wh/m2", per_interval=True),
        rf"kwh{_PER_M2}": Unit("kWh/m2", 1e3, per_interval=True),
        rf"m ?j{_PER_M2}": Unit("MJ/m2", 1e6 / 3600, per_interval=True),
        rf"k ?j{_PER_M2}": Unit("kJ/m2", 1e3 / 3600, per_interval=True),
        rf"j{_PER_M2}": Unit("J/m2", 1 / 3600, per_interval=True),
        r"j ?/? ?cm\^?2": Unit("J/cm2", 1e4 / 3600, per_interval=True),
    },
    "load": _POWER
    | {
        r"mwh": Unit("MWh", 1e3, per_interval=True),
        r"kwh": Unit("kWh", per_interval=True),
        r"wh": Unit("Wh", 1e-3, per_interval=True),
        r"milliwatthour": Unit("mWh", 1e-6, per_interval=True),
    },
    "ev": {
        r"mwh": Unit("MWh", 1e3),
        r"kwh": Unit("kWh"),
        r"wh(?! ?/? ?km)": Unit("Wh", 1e-3),
        r"milliwatthour": Unit("mWh", 1e-6),
    },
}
_CODES = ("USD", "GBP", "CHF", "DKK", "SEK", "NOK", "PLN", "CZK", "HUF", "RON", "BGN", "AUD", "CAD", "NZD", "JPY")
_CENTS = r"(?:cts?|cents?|snt|centimes?|c[eé]ntimos?|centesimi)"
_EURO = r"(?:euros?|eur|€)"
_MONEY = {
    rf"(?:usd?|\$) ?{_CENTS}|{_CENTS} ?(?:usd|\$)|¢": Unit("¢", 0.01, currency="$"),
    rf"(?:{_EURO} ?)?{_CENTS}\.?(?: ?(?:de |di |d['\u2019] ?)?{_EURO})?|(?:{_EURO} ?)?c(?= ?/)": Unit(
        "ct", 0.01, currency="EUR"
    ),
    r"kiloeuro": Unit("kEUR", 1e3, currency="EUR"),
    r"pence|p(?= ?/)": Unit("p", 0.01, currency="GBP"),
    r"[øö]re": Unit("øre", 0.01, currency="kr"),
    r"eur|euros?|€": Unit("EUR", currency="EUR"),
    r"£": Unit("GBP", currency="GBP"),
    r"(?:(?:us|au?|ca|nz) )?\$": Unit("$", currency="$"),
    r"kr": Unit("kr", currency="kr"),
} | {code.lower(): Unit(code, currency=code) for code in _CODES}
_PER = {
    r"mwh": Unit("MWh"),
    r"kwh": Unit("kWh", 1e3),
    r"100 ?kwh": Unit("100kWh", 10),
    r"gwh": Unit("GWh", 1e-3),
    r"mw\)? ?(?:/|per|\*|,)? ?h(?:our)?": Unit("MW/h"),
    r"kw\)? ?(?:/|per|\*|,)? ?h(?:our)?": Unit("kW/h", 1e3),
    r"mw ?(?:/|per) ?(?:isp|period|block)": Unit("MW/period", per_interval=True),
    r"mw": Unit("MW"),
}
_FACTOR = re.compile(r"(0\.0*1|10+) ?[^\d.]")
_SCALED = re.compile(r"(?<![\d/])(0[.,]0*1|1/10+|[x*] ?10+|10\^-?\d)(?![\d/])|tenths?\b")
# Prefixes that only their case or their lack of a blank tells apart, spelt out before `words` loses both.
_MONEY_PREFIXES = {
    r"C\$": "CAD",
    r"c\$": "cent $",
    r"[cC](?:€|(?i:euros?|eur))": "cent €",
    r"[kK](?:€|(?i:euros?|eur))": "kiloeuro",
    r"GBp": "pence",
}
_MILLI = {r"mWh": "milliwatthour", r"mW": "milliwatt"}
_HOURS = {"d": 24, "day": 24, "tag": 24, "h": 1, "hr": 1, "hour": 1, "hh": 0.5, "half hour": 0.5, "min": 1 / 60}

# In the patterns below, § stands for a unit that was recognised.
_RATE = re.compile(rf"§[)\] (]*(?:/|per|pro) ?([1-9]\d*)? ?({'|'.join(_HOURS)})(?:ute)?s?\b")
_REMARKS = re.compile(
    r"(?:/|\bper) ?(?:interval|period|step|session)\b|\b(?:at )?\d+ ?m\b(?! ?§)"
    r"|\b(?:in|per|pro|je|par|por|el?|ac|net|netto|gross|brutto|avg|average|mean|total|prices?|values?|units?|currency|all"
    r"|(?:in|ex|exc|inc)l?|(?:in|ex)kl|including|excluding|vat|tax|mwst|alv|moms|ht|ttc)\b"
)
_MULTIPLE = r"(?:[ckmμ]|kilo|mega|milli|mio|mln|tsd|thousands?|millions?|1[0,.]*00)"
_ATTACHED = re.compile(
    rf"§[)\]]? ?(?:/|per\b)(?! ?[(\[]?(?:§|interval|period|step|session))|§ ?\d+ ?§|§\^?-?\d"
    rf"|(?<![\w.])(?<!\d ){_MULTIPLE} ?§"
)


def _spelt(text: str, kind: str) -> str:
    """The words of a text, with each sign as a word of its own."""
    for short, long in (_MONEY_PREFIXES if kind == "price" else _MILLI).items():
        text = re.sub(rf"(?<![^\W_]){short}(?![a-z])", f" {long} ", text)
    signs = re.sub(r"([€£$¢%°])", r" \1 ", words(text.replace("º", "°").replace("§", " "))).replace("° ", "°")
    return " ".join(signs.split())


def _pattern(units: dict[str, Unit]) -> str:
    return rf"(?<![^\W\d])(?:{'|'.join(f'({form})' for form in units)})(?![^\W\d])"


def _found(text: str, kind: str, units: dict[str, Unit]) -> Unit | None:
    """The one unit that a text names."""
    matches = re.finditer(_pattern(units), _spelt(text, kind))
    found = {list(units.values())[(match.lastindex or 1) - 1] for match in matches}
    return found.pop() if len(found) == 1 else None


def _marked(text: str, kind: str) -> str:
    return re.sub(_pattern(_MONEY | _PER if kind == "price" else _UNITS[kind]), "§", _spelt(text, kind))


def _partly_read(text: str, kind: str, whole: bool = False) -> bool:
    """Whether letters or digits of a unit are left over: in its brackets, attached to it, or in the `whole` text."""
    marked = _marked(text, kind)
    if kind != "price" and (unit := _found(text, kind, _UNITS[kind])) and unit.per_interval:
        marked = _RATE.sub(lambda rate: "§)" if re.match(r"§[)\]]", rate[0]) else "§", marked)
    parts = [marked] if whole else re.findall(r"[(\[][^()\[\]]*", marked)
    left = any("§" in part and re.search(r"\w", _REMARKS.sub("", part)) for part in parts)
    return left or bool(_ATTACHED.search(marked))


def named_in(text: str, kind: str) -> Unit | None:
    if kind == "price":
        return _priced([text])
    unit = _found(text, kind, _UNITS[kind])
    if unit and unit.per_interval and (rate := _RATE.search(_marked(text, kind))):
        # An amount for a stated time is a rate, whatever the step of the rows.
        return Unit(f"{unit.name}/{rate[1] or ''}{rate[2]}", unit.scale / (int(rate[1] or 1) * _HOURS[rate[2]]))
    return unit


def _priced(texts: list[str]) -> Unit | None:
    money, per = (
        next(filter(None, (_found(text, "price", units) for text in texts)), None) for units in (_MONEY, _PER)
    )
    if not money or not per:
        return None
    return Unit(f"{money.name}/{per.name}", money.scale * per.scale, 0, per.per_interval, money.currency)


def _hints(table: Table, column: int, reader: NumberReader) -> Iterator[tuple[str, bool]]:
    """The texts that may name a column's unit, the nearest first, and whether each is nothing but a unit."""
    yield from ((text, True) for text in reader.units)
    yield table.names[column], False
    yield table.units.get(column, ""), True
    yield from ((text, True) for text in reader.beside)
    # Above the table, a unit after a number belongs to that number.
    lines = [" ".join(row) for row in table.preamble]
    telling = (line for line in lines if re.search(r"(?i)unit|einheit|\bin\b|\D[\[(]|/", line) and _plainly(line))
    yield " ; ".join(telling), False


def _stated(kind: str, table: Table, column: int, reader: NumberReader) -> tuple[Unit | None, str | None]:
    """The unit that the file names, or else the text in which it names one that is read only in part."""
    texts = []
    for text, whole in _hints(table, column, reader):
        if _SCALED.search(text):
            if text == table.names[column] or whole:
                return None, text
            continue
        if _partly_read(text, kind, whole):
            return None, text
        texts.append(text)
        if unit := _priced(texts) if kind == "price" else named_in(text, kind):
            return unit, None
    return None, None


def _plainly(line: str) -> bool:
    return not re.search(r"(?i)\d\s*[\[(]?\s*([kM]?Wh?|m?Hz|%|°)|[)\]]:?\s*\d+([.,]\d+)?\s*$", line)


def choices(kind: str) -> str:
    if kind == "price":
        return '"EUR/MWh", "ct/kWh", "EUR/MW/h" or the like in another currency'
    return listing(unit.name for unit in _UNITS[kind].values())


def unit_of(
    kind: str, table: Table, column: int, given: str | None, reader: NumberReader, findings: Findings, key: str = "unit"
) -> Unit | None:
    """The unit that the option gives, else the one that the file names."""
    title = f'column "{table.names[column]}" of {table.name}'
    if len(reader.units) > 1:
        raise refuse("path", f"{title} mixes the units {listing(sorted(reader.units))}; convert it to one")
    stated, unread = _stated(kind, table, column, reader)
    if given is None:
        if unread and kind != "frequency":  # values near 50 or 60 Hz show their unit, whatever the text says
            raise refuse(key, f'the unit in "{unread[:80]}", for {title}, is not understood; give one: {choices(kind)}')
        if stated and not named_in(table.names[column], kind) and column not in table.units:
            findings.note(f"{title} is read as {stated.name}")
        return stated
    factor, rest = re.split(r"(?<=\d)[ *]*(?=[^\d.])", given, maxsplit=1) if _FACTOR.match(given) else ("", given)
    unit = None if re.search(r"^[\d.]|\*\s*\d", rest) or _partly_read(rest, kind, whole=True) else named_in(rest, kind)
    if unit is None:
        raise refuse(key, f'"{given}" is not a unit for this input; use {choices(kind)}')
    if factor:
        unit = replace(unit, name=f"{factor} {unit.name}", scale=float(factor) * unit.scale)
    if stated and (stated.scale, stated.offset, stated.currency) != (unit.scale, unit.offset, unit.currency):
        findings.note(f"{title} is read as {unit.name}, as the option says, though the file says {stated.name}")
    return unit


def unit_by_size(kind: str, heading: str, values: FloatArray) -> Unit | None:
    """The unit of values that leave no doubt about it."""
    sample = values[:: len(values) // 100_000 + 1]
    middle = float(np.nanmedian(np.abs(sample))) if not np.isnan(sample).all() else np.nan
    if kind == "frequency":
        # A deviation in mHz may pass through 50, but does not stay there.
        live = sample[np.abs(sample) > 0]
        fits = (
            unit
            for unit in _UNITS[kind].values()
            for nominal in (50, 60)
            if np.count_nonzero(np.abs(live * unit.scale - nominal) < 2.5) > 0.8 * len(live)
        )
        return None if re.search(r"\b(dev|delta|abw|df\b)", words(heading)) else next(fits, None)
    if kind in ("regulation", "profile") and np.nanmax(np.abs(values)) <= 1.001:
        return Unit("pu")
    money = _found(heading, "price", _MONEY)
    if kind == "price" and money and money.name in ("EUR", "GBP", "USD", "$", "CHF") and middle > 5:
        return Unit(f"{money.name}/MWh", currency=money.currency)
    return None
