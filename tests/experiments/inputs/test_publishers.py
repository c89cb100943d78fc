"""Made-up numbers in the layouts of publishers. Each series is 1.5, 2.5, 3.5 from 13 March 2024, 00:00 UTC."""

import json

import pytest


def rows(heading, row):
    return heading + "\n" + "".join(row.format(h=h, n=h + 1, m=h + 2) + "\n" for h in range(3))


PRICES = {
    "SMARD in English": rows(
        "Start date;End date;Germany/Luxembourg [€/MWh] Original resolutions",
        "Mar 13, 2024 {n}:00 AM;Mar 13, 2024 {m}:00 AM;{n}.50",
    ),
    "Nord Pool": "Elspot Prices in EUR/MWh\n" + rows(",Hours,SYS", '13-03-2024,0{n} - 0{m},"{n},50"'),
    "Energinet": rows("HourUTC;HourDK;PriceArea;SpotPriceEUR", "2024-03-13 0{h}:00;2024-03-13 0{n}:00;DK1;{n},500000"),
    "netztransparenz": rows(
        "Datum;Zeitzone;von;bis;Datenkategorie;Einheit;reBAP", "13.03.2024;CET;0{n}:00;0{m}:00;reBAP;EUR/MWh;{n},5"
    ),
    "records with Unix times": json.dumps(
        {
            "object": "list",
            "data": [
                {"start_timestamp": t, "end_timestamp": t + 3_600_000, "marketprice": k + 1.5, "unit": "Eur/MWh"}
                for k, t in enumerate(range(1710288000000, 1710298000000, 3_600_000))
            ],
        }
    ),
    "parallel lists": json.dumps(
        {"unix_seconds": [1710288000, 1710291600, 1710295200], "price": [1.5, 2.5, 3.5], "unit": "EUR / MWh"}
    ),
}
WEATHER = {
    "DWD": rows("STATIONS_ID;MESS_DATUM;QN_9;TT_TU;RF_TU;eor", "      44;202403130{h};    3;   {n}.5;  80.0;eor"),
    "NOAA": rows('"STATION","DATE","TMP","DEW"', '"72509014739","2024-03-13T0{h}:00:00","+00{n}5,1","-0010,1"'),
    "Open-Meteo": "latitude,utc_offset_seconds,timezone\n48.1,3600,Europe/Berlin\n\n"
    + rows("time,temperature_2m (°C),dew_point_2m (°C)", "2024-03-13T0{n}:00,{n}.5,0"),
    "Open-Meteo as JSON": json.dumps(
        {
            "utc_offset_seconds": 3600,
            "hourly_units": {"time": "iso8601", "temperature_2m": "°C"},
            "hourly": {"time": [f"2024-03-13T0{n}:00" for n in (1, 2, 3)], "temperature_2m": [1.5, 2.5, 3.5]},
        }
    ),
    "TMY3": '722745,"TOWN",AZ,-1.0,32.1,-110.8,809\n'
    + "Date (MM/DD/YYYY),Time (HH:MM),Dry-bulb (C),Dry-bulb source\n"
    + "03/12/2024,24:00,1.5,A\n03/13/2024,01:00,2.5,A\n03/13/2024,02:00,3.5,A\n",
}


@pytest.mark.parametrize("publisher", PRICES)
def test_prices_need_no_options(files, publisher):
    assert files.values("day_ahead_price", PRICES[publisher]) == [1.5, 2.5, 3.5]


@pytest.mark.parametrize("publisher", WEATHER)
def test_weather_needs_no_options(files, publisher):
    assert files.values("weather", WEATHER[publisher]) == [1.5, 2.5, 3.5]


def test_open_meteo_radiation_is_of_the_hour_before(files):
    text = "latitude,utc_offset_seconds,timezone\n48.1,0,GMT\n\n"
    text += rows("time,temperature_2m (°C),shortwave_radiation (W/m²)", "2024-03-13T0{h}:00,1,{h}00")
    assert files.values("weather", text, name="irradiance_w_m2") == [100, 200, 200]


def test_pjm_prices_are_in_dollars(files):
    text = rows(
        "datetime_beginning_utc,datetime_beginning_ept,total_lmp_da",
        "3/13/2024 {n}:00:00 AM,3/12/2024 {n}:00:00 PM,{n}",
    )
    assert files.values("day_ahead_price", text, "2024-03-13T01:00Z", exchange_rate=0.5) == [0.5, 1, 1.5]


def test_reserve_blocks_take_their_hours_from_the_product(files):
    text = "DATE_FROM;DATE_TO;PRODUCTNAME;PRICE_[EUR/MW]\n"
    text += "".join(f"2024-03-13;2024-03-13;NEGPOS_{h:02}_{h + 4:02};{4 * h}\n" for h in range(0, 24, 4))
    assert files.values("reserve_price", text, hours=5, unit="EUR/MW/period") == [0, 0, 0, 4, 4]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("HDR,SYSTEM FREQUENCY DATA\n" + rows("", "FREQ,2024031300000{h},50.0{n}0") + "FTR,3", {}),
        (rows("DATE;TIME;FREQUENCY_[HZ]", "13.03.2024;01:00:0{h};50,0{n}0"), {"timezone": "Europe/Berlin"}),
        (rows("", "2024/03/13,01:00:0{h},Frequenz,50.0{n}0,"), {"timezone": "Europe/Berlin"}),
        (rows("startTime;endTime;Real time data", "2024-03-13T00:00:0{h}Z;2024-03-13T00:00:0{n}Z;50.0{n}"), {}),
    ],
)
def test_frequency_logs(files, text, options):
    assert files.values("frequency", text, hours=3 / 3600, step_s=1, **options) == pytest.approx([0.01, 0.02, 0.03])
