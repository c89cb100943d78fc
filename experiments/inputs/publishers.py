"""What publishers leave unsaid in their files: the clock, the unit, the meaning of a column."""

import re
from collections.abc import Callable, Iterator

import pyarrow as pa
import pyarrow.compute as pc

from gridflock.experiments.inputs.findings import refuse
from gridflock.experiments.inputs.shapes import strings
from gridflock.experiments.inputs.tables import Batch, Table, dominant_kind, plain, sample_of, words
from gridflock.experiments.inputs.zones import offset_name, zone_named_in


def recognise(table: Table) -> Table:
    """Add to a table what is known of its layout."""
    for recogniser in (_zone_in_title, _epw, _tmy3, _open_meteo, _noaa_isd, _regelleistung, _by_title, _by_headings):
        recogniser(table)
    return table


def _title(table: Table) -> str:
    return "\n".join(" ".join(row) for row in table.preamble)


def _hours_ahead(text: str, per_hour: int, table: Table) -> str:
    try:
        hours = float(text.replace(",", ".")) / per_hour
    except ValueError:
        hours = float("nan")
    if not abs(hours) <= 14 or hours % 0.25:
        raise refuse("path", f'{table.name} gives "{text}" as its offset from UTC; mend its first lines')
    return offset_name(round(hours * 60))


def _rewrite(table: Table, column: int, change: Callable[[pa.Array], pa.Array]) -> None:
    read = table.read

    def rewritten(wanted: list[int]) -> Iterator[Batch]:
        for batch in read(wanted):
            if column in batch.columns:
                batch.columns[column] = change(batch.columns[column].cast(pa.string()))
            yield batch

    table.read = rewritten
    table.sample[column] = sample_of(change(strings(table.sample[column])))
    table.kinds[column] = dominant_kind(table.sample[column])


def _zone_in_title(table: Table) -> None:
    """A title line that speaks of the clock, unlike one that only says when the file was made."""
    lines = re.findall(r"(?im)^.*(?:time.?zone|zeitzone|\btimes?(?:tamps?)? (?:are |is )?in\b).*$", _title(table))
    zones = {zone_named_in(line) for line in lines} - {None}
    if len(zones) == 1:
        table.usual_zone = zones.pop()


def _epw(table: Table) -> None:
    """EnergyPlus weather: hours 1 to 24 of standard time, with a minute field that only counts below the hour."""
    if not table.preamble or table.preamble[0][0] != "LOCATION" or len(table.names) < 14:
        return
    table.names[:] = [f"column {i + 1}" for i in range(len(table.names))]
    table.names[:4] = "year", "month", "day", "hour"
    if len(set(table.sample[3][:2])) < len(table.sample[3][:2]):
        raise refuse("path", f"{table.name} has several records to the hour; export it with one")
    table.names[6], table.names[13] = "dry bulb temperature", "global horizontal radiation"
    table.roles |= {"weather": 6, "irradiance": 13}
    table.units |= {6: "degC", 13: "W/m2"}
    table.stated_zone = _hours_ahead([*table.preamble[0], *[""] * 8][8], 1, table)
    table.typical_year = True


def _tmy3(table: Table) -> None:
    if table.names[0] == "Date (MM/DD/YYYY)" and table.preamble and len(table.preamble[0]) >= 7:
        table.stated_zone = _hours_ahead(table.preamble[0][3], 1, table)


def _open_meteo(table: Table) -> None:
    """It names a zone, but applies one offset all year."""
    rows = table.preamble
    for i, row in enumerate(rows):
        if "utc offset seconds" in (titles := [words(cell) for cell in row]):
            at = titles.index("utc offset seconds")
            below = rows[i + 1] if i + 1 < len(rows) else ()
            offset = row[1] if len(row) == 2 else below[at] if at < len(below) else ""
            table.stated_zone = _hours_ahead(re.sub(r"[,. ](?=\d{3}$)", "", offset), 3600, table)
            table.irradiance_lags = not any("shortwave_radiation_instant" in name for name in table.names)


def _noaa_isd(table: Table) -> None:
    """The Integrated Surface Database writes 5.6 degrees as "+0056,1", with a quality code after the comma."""
    if "TMP" not in table.names:
        return
    column = table.names.index("TMP")
    if all(re.fullmatch(r"[-+]\d{4},\w", cell) for cell in table.sample[column] if cell):

        def degrees(cells: pa.Array) -> pa.Array:
            sound = pc.replace_substring_regex(cells, r"^(.9999,.|.*,[37])$", "")
            return pc.replace_substring_regex(sound, r"^([-+]\d{3})(\d),\w$", r"\1.\2")

        _rewrite(table, column, degrees)
        table.roles["weather"], table.units[column], table.usual_zone = column, "degC", "UTC"


def _regelleistung(table: Table) -> None:
    """The German reserve auctions give the hours of a block in the name of its product: NEGPOS_04_08."""
    for column, cells in enumerate(table.sample):
        if cells and all(re.fullmatch(r"NEGPOS_\d\d_\d\d", cell) for cell in cells):
            _rewrite(table, column, lambda names: pc.replace_substring_regex(names, r"^NEGPOS_(\d\d)_", r"\1 - "))
            table.usual_zone = "Europe/Berlin"


def _by_title(table: Table) -> None:
    title = _title(table)
    if title.startswith("HDR") and "FREQ" in table.sample[0]:  # Elexon
        table.usual_zone = "UTC"
    elif re.match(r"Elspot (Prices|Volumes)|Regulating Prices", title, re.IGNORECASE):  # Nord Pool
        table.usual_zone = "Europe/Oslo"


# A heading that marks the publisher, its clock, and the role and unit of the columns that it names.
_HEADINGS: tuple[tuple[str, str | None, dict[str, tuple[str, str]]], ...] = (
    (
        r".*\] (originalauflösungen|berechnete auflösungen|(original|calculated) resolutions)",
        "Europe/Berlin",
        {},
    ),  # SMARD
    # Energinet
    (r"(hour|time|minutes\d+)dk", None, {r"(fcr|ffr|afrr|mfrr).*price.*": ("", "/MW/h"), r".*price.*": ("", "/MWh")}),
    (r"mess_datum", "UTC", {r"tt_(tu|10)": ("weather", "degC")}),  # DWD
    (r"g\(h\)", None, {r"t2m": ("weather", "degC"), r"g\(h\)": ("irradiance", "W/m2")}),  # PVGIS
    (r"datetime_beginning_ept", None, {r".*lmp.*|.*price.*": ("", "USD/MWh")}),  # PJM
    (r"global_active_power", None, {r"global_active_power": ("load", "kW"), r"sub_metering_\d": ("", "Wh")}),  # UCI
)


def _by_headings(table: Table) -> None:
    names = [plain(name) for name in table.names]
    for mark, zone, columns in _HEADINGS:
        if any(re.fullmatch(mark, name) for name in names):
            table.usual_zone = table.usual_zone or zone
            for pattern, (role, unit) in columns.items():
                for i in (i for i, name in enumerate(names) if re.fullmatch(pattern, name)):
                    table.units.setdefault(i, unit)
                    table.roles |= {role: i} if role else {}
