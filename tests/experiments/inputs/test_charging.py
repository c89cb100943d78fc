import pandas as pd
import pytest

LOGS = {
    "stamps": (
        "user_id;plug_in;plug_out;kWh\n"
        "b;14.03.2024 08:00;14.03.2024 09:30;2,5\na;13.03.2024 22:00;14.03.2024 06:00;10\n"
    ),
    "split stamps": (
        "UserID,StartDate,StartTime,EndDate,EndTime,Energy (Wh),Efficiency (Wh/km)\n"
        "b,2024-03-14,08:00,2024-03-14,09:30,2500,160\na,2024-03-13,22:00,2024-03-14,06:00,10000,170\n"
    ),
    "three times in GMT": (
        "userID,connectionTime,doneChargingTime,disconnectTime,kWhDelivered,kWhRequested\n"
        'b,"Thu, 14 Mar 2024 07:00:00 GMT","Thu, 14 Mar 2024 08:00:00 GMT","Thu, 14 Mar 2024 08:30:00 GMT",2.5,9\n'
        'a,"Wed, 13 Mar 2024 21:00:00 GMT",,"Thu, 14 Mar 2024 05:00:00 GMT",10,20\n'
    ),
    "years without their century": (
        "userId,created,ended,kwhTotal\n"
        "7,0024-03-14 08:00:00,0024-03-14 09:30:00,2.5\n3,0024-03-13 22:00:00,0024-03-14 06:00:00,10\n"
    ),
}


def assert_two_sessions(sessions):
    assert list(pd.to_datetime(sessions.arrival_ms, unit="ms").strftime("%d %H:%M")) == ["13 22:00", "14 08:00"]
    assert ((sessions.departure_ms - sessions.arrival_ms) / 3_600_000).tolist() == [8, 1.5]
    assert sessions.energy_kwh.tolist() == [10, 2.5]


@pytest.mark.parametrize("log", LOGS)
def test_sessions_are_in_local_time_and_order(files, log):
    sessions = files.load("ev_sessions", LOGS[log], zone="Europe/Berlin").sessions
    assert_two_sessions(sessions)
    assert sessions.user.tolist() == [1, 0]


def test_one_date_for_both_times_means_overnight(files):
    text = "Date,In,Out,kWh\n2024-03-13,22:00,06:00,10\n2024-03-14,08:00,09:30,2.5\n"
    assert set(files.refusal(files.load, "ev_sessions", text)) == {"time_column", "departure_column"}
    sessions = files.load("ev_sessions", text, time_column="Date+In", departure_column="Date+Out").sessions
    assert_two_sessions(sessions)
    assert sessions.user.tolist() == [-1, -1]


def test_session_without_departure_is_counted_but_not_used(files):
    text = LOGS["stamps"] + "c;15.03.2024 08:00;NA;4\n"
    facts, loaded = files.inspect("ev", text), files.load("ev_sessions", text)
    assert (facts["sessions"], facts["energy_kwh"], facts["incomplete"]) == (3, 16.5, 1)
    assert_two_sessions(loaded.sessions)
    assert any("left out 1 session" in note for note in loaded.notes)


def test_unreadable_departure_is_named(files):
    assert (
        "line 4"
        in files.refusal(files.inspect, "ev", LOGS["stamps"] + "c;15.03.2024 08:00;32.03.2024 09:00;4\n")["path"]
    )


def test_watt_hours_are_not_taken_for_kilowatt_hours(files):
    assert list(files.refusal(files.inspect, "ev", LOGS["split stamps"], unit="kWh")) == ["unit"]
