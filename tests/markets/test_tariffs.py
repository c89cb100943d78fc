import numpy as np
import pytest

import gridflock
from gridflock.engine.clock import DAY_MS, HOUR_MS, Clock
from gridflock.markets.calendar import Calendar
from gridflock.markets.tariffs import Board, Notice, Tariff

SATURDAY_MS = 2 * DAY_MS  # 3 January 1970
CHANGES = [
    {"at": "1h", "factor": 2, "notice": "0s"},
    {"at": "3h", "lasts": "90min", "factor": 0, "added_eur_mwh": -40, "notice": "2h"},
]


def board(timezone="UTC"):
    return Board(Calendar.of(Clock(SATURDAY_MS, HOUR_MS, 72, timezone), HOUR_MS))


@pytest.mark.parametrize("timezone", ["UTC", "Asia/Tokyo"])
def test_an_off_peak_day_has_no_peak_by_the_local_clock(timezone):
    tariff = Tariff(kind="time-of-use", peak_from_hour=6.5, off_peak_days=["sun"], export_eur_mwh=9)
    buy, sell = board(timezone).retail(tariff, 0, 72)
    working_day = [80] * 6 + [100] + [120] * 15 + [80] * 2
    assert buy.tolist() == working_day + [80] * 24 + working_day
    assert set(sell) == {9}


def test_changes_count_once_known_in_their_order_and_spare_the_network_fee():
    known, tariff = board(), Tariff(kind="flat", flat_eur_mwh=100, network_eur_mwh=7, changes=CHANGES)
    assert known.retail(tariff, 0, 4).buy_eur_mwh.tolist() == [107] * 4
    known.notices[1] = Notice(SATURDAY_MS + HOUR_MS, SATURDAY_MS + 5 * HOUR_MS // 2, 3, 0)
    known.notices[0] = Notice(SATURDAY_MS, SATURDAY_MS + 2 * HOUR_MS, 1, 10)
    assert known.retail(tariff, 0, 4).buy_eur_mwh.tolist() == [117, 337, 207, 107]


def test_changes_reach_every_meter_over_dead_links_and_are_billed():
    tables = {
        "time": {"duration": "6h", "step": "15min"},
        "households": {"count": 5, "block_size": 2},
        "frequency": {"model": "none"},
        "markets": {},
        "links": {"loss": 1},
        "tariff": {"kind": "flat", "flat_eur_mwh": 100, "changes": CHANGES},
    }
    results = gridflock.run(tables, workers=0)
    mwh = results.timeseries.load_kw.to_numpy().reshape(6, 4).mean(axis=1) / 1000
    expected_eur = np.dot(mwh, [100, 200, 100, -40, 30, 100])
    assert results.bills.due_eur.sum() == pytest.approx(expected_eur, rel=1e-5)
    assert results.metrics["accounts.customers_eur"] == pytest.approx(-expected_eur, rel=1e-5)
    sent = results.messages.query("kind == 'PriceNotice' and level == 'meter'")
    assert sent.messages.sum() == 5 * len(CHANGES)


@pytest.mark.parametrize(("netting", "steps"), [("period", 12), ("step", 1)])
def test_exports_are_set_against_imports_within_a_period_or_a_step(netting, steps):
    tables = {
        "time": {"start": "2024-06-01T06:00:00Z", "duration": "6h", "step": "5min"},
        "households": {"count": 1},
        "fleets": {"roof": {"device": "pv"}, "tank": {"device": "scheduled-water-heater"}},
        "frequency": {"model": "none"},
        "tariff": {"kind": "flat", "export_eur_mwh": 20, "netting": netting},
    }
    results = gridflock.run(tables, workers=0)
    kwh = results.timeseries.load_kw.to_numpy().reshape(-1, steps).sum(axis=1) / 12
    assert kwh.min() < 0 < kwh.max()
    assert results.bills.due_eur[0] == pytest.approx(np.sum(kwh * np.where(kwh > 0, 0.105, 0.02)), abs=1e-5)


def test_a_change_must_change_something():
    with pytest.raises(gridflock.InputError, match="set factor or added_eur_mwh"):
        gridflock.run({"tariff": {"changes": [{"at": "1h"}]}}, workers=0)
