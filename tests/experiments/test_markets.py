"""The markets as a run holds them."""

import numpy as np
import pandas as pd
import pytest

import gridflock
from gridflock.experiments.setting import prepare

START = pd.Timestamp("2024-01-17", tz="UTC")
FLEETS = {
    "storage": {"device": "storage-heater", "strategy": "demand-bidding", "share": 0.3},
    "space": {"device": "space-heater", "strategy": "price-optimal", "share": 0.2, "aggregator": "b"},
    "tanks": {"device": "water-heater", "strategy": "priority-list"},
    "chp": {"device": "micro-chp", "strategy": "price-optimal", "share": 0.1, "aggregator": "b"},
    "solar": {"device": "pv", "share": 0.5},
}
TWO = {
    "time": {"duration": "24h", "step": "15min"},
    "households": {"count": 30, "represents": 10_000},
    "aggregators": {"a": {}, "b": {}},
    "fleets": FLEETS,
    "frequency": {"model": "none"},
    "regulation": {"shape": "noise"},
    "markets": {"balancing": {"clearing": "recorded"}},
    "tariff": {"network_eur_mwh": 30},
    "sharing": {},
}
PLAIN = {"time": TWO["time"], "households": TWO["households"], "frequency": {"model": "none"}, "markets": {}}


def run(tables, **overrides):
    return gridflock.run(tables, overrides={k.replace("__", "."): v for k, v in overrides.items()}, workers=0)


def prices(path, values):
    times = pd.date_range(START - pd.Timedelta("1d"), periods=len(values), freq="1h")
    pd.DataFrame({"time": times, "price [EUR/MWh]": values}).to_csv(path, index=False)
    return str(path)


@pytest.fixture(scope="module")
def day():
    return run(TWO, time__duration="40h")


def assert_books_balance(results):
    ledger, periods, trades = results.ledger, results.settlement, results.trades
    accounts = ledger.groupby("payee").eur.sum().sub(ledger.groupby("payer").eur.sum(), fill_value=0)
    others = trades[(trades.bidder == "conventional") & trades.market.isin(["day-ahead", "intraday"])].dropna()
    sales_eur = (others.energy_mwh * others.cleared_eur * np.where(others.direction == "sell", 1, -1)).sum()
    freed_eur = (ledger.eur * np.where(ledger.payer == "exchange", 1, -1))[ledger["item"] == "freed band"].sum()
    assert accounts.get("exchange", 0) == pytest.approx(sales_eur - freed_eur, abs=1e-2)
    assert results.metrics["ledger_sum_eur"] == 0
    assert results.metrics["settled_mwh"] == pytest.approx(results.metrics["metered_mwh"], rel=1e-9)
    energy = trades[trades.market.isin(["day-ahead", "intraday"])]
    signed_mwh = energy.energy_mwh.where(energy.direction == "buy", -energy.energy_mwh)
    assert signed_mwh.groupby([energy.time, energy.market]).sum().abs().max() < 1e-6
    for name, own in periods.groupby("aggregator"):
        paid = ledger[ledger["item"] == "day-ahead energy"]
        eur = paid.eur[paid.payer == name].sum() - paid.eur[paid.payee == name].sum()
        assert eur == pytest.approx(own.day_ahead_mwh @ own.spot_eur_mwh, abs=1e-3)


def test_two_aggregators_trade_in_every_market_and_the_books_balance(day):
    assert_books_balance(day)
    won = day.trades[day.trades.accepted_mw > 0]
    assert set(won.market[won.bidder == "a"]) == {"day-ahead", "intraday", "afrr", "balancing"}
    assert set(won.market[won.bidder == "b"]) == {"day-ahead", "intraday", "balancing"}
    assert {"customers", "network", "supplier", "plant", "ICT provider"} <= set(day.ledger.payee)


def test_no_accepted_bid_was_placed_after_its_gate(day):
    trades = day.trades[
        (day.trades.accepted_mw > 0) & (day.trades.placed >= START) & (day.trades.bidder != "conventional")
    ]
    midnight = trades.time.dt.floor("1d")
    for market, start, gate in (
        ("day-ahead", midnight, "12h"),
        ("afrr", midnight, "330min"),
        ("intraday", trades.time, "1h"),
        ("balancing", trades.time, "45min"),
    ):
        assert (start - trades.placed)[trades.market == market].min() == pd.Timedelta(gate)


@pytest.mark.parametrize("key", ["day_ahead_price", "intraday_price", "balancing_price", "afrr_price"])
def test_changing_later_prices_changes_no_earlier_decision(key, tmp_path):
    """The second day's prices change. The earliest that anyone may know is when its first market is cleared."""
    known = START + pd.Timedelta(
        {"day_ahead_price": "765min", "afrr_price": "1110min", "intraday_price": "23h"}.get(key, "24h")
    )
    draw = np.random.default_rng(1)
    series = {k: draw.uniform(20, 90, 72).round(2) for k in ("day_ahead_price", "intraday_price", "balancing_price")}
    series["afrr_price"] = draw.uniform(10, 30, 72).round(2)
    runs = []
    for later in (series[key][48:], series[key][:47:-1] / 9):
        changed = series | {key: np.append(series[key][:48], later)}
        inputs = {k: prices(tmp_path / f"{k}.csv", values) for k, values in changed.items()}
        shared = {"device": "space-heater", "strategy": "shared-flexibility", "share": 0.2}
        shared["shared-flexibility"] = {"scenarios": 4, "look_ahead": "3h"}
        runs.append(run(TWO | {"inputs": inputs}, time__duration="27h", fleets__shared=shared))
    decisions = ["placed", "time", "market", "direction", "bidder", "fleet", "price_eur", "mw"]
    bids = [one.trades[(one.trades.bidder != "conventional") & (one.trades.placed < known)][decisions] for one in runs]
    assert (bids[0].time >= START + pd.Timedelta("1d")).any()
    assert bids[0].reset_index(drop=True).equals(bids[1].reset_index(drop=True))
    assert runs[0].timeseries[early := runs[0].timeseries.time < known].equals(runs[1].timeseries[early])
    assert not runs[0].timeseries.equals(runs[1].timeseries) or not runs[0].trades.equals(runs[1].trades)


def test_perfect_foresight_buys_what_is_used_and_is_labelled(tmp_path):
    fleets = {"f": {"device": "storage-heater", "strategy": "price-optimal"}, "solar": {"device": "pv"}}
    tables = PLAIN | {
        "fleets": fleets,
        "inputs": {"day_ahead_price": prices(tmp_path / "p.csv", np.sin(np.arange(48)) + 2)},
    }
    blind, seeing = (run(tables, households__base_load_kw=0, forecasts__perfect_foresight=on) for on in (False, True))
    gaps = [(one.settlement.day_ahead_mwh - one.settlement.metered_mwh)[:12].abs().sum() for one in (blind, seeing)]
    assert gaps[1] < 0.05 * gaps[0]
    assert [any("perfect foresight" in text for text in one.summary["warnings"]) for one in (blind, seeing)] == [
        False,
        True,
    ]


def test_forecast_errors_have_the_size_that_the_scenario_sets():
    weather, day_ms = prepare({"forecasts": {"temperature_error_k": 2}}).surroundings, 86_400_000
    errors = np.array([weather.expected_c(k * day_ms, k * day_ms, 2 * day_ms, 1)[0] for k in range(2000)])
    assert np.std(errors) == pytest.approx(2, rel=0.05)
    assert weather.expected_c(day_ms, 0, day_ms // 24, 24) == pytest.approx(weather.temperature_c.values[0])


def test_a_large_aggregator_raises_the_price_that_its_competitor_pays():
    tables = PLAIN | {
        "aggregators": {"small": {}, "large": {}},
        "fleets": {"f": {"device": "base-load", "aggregator": "large"}},
    }
    sizes = [run(tables, **{"fleets.f.base-load.mean_kw": kw}, time__duration="1h").settlement for kw in (0, 10)]
    bought_mw = [one.day_ahead_mwh.sum() for one in sizes]
    assert sizes[1].spot_eur_mwh[1] / sizes[0].spot_eur_mwh[1] == pytest.approx(
        (1 + 1e-4 * bought_mw[1]) / (1 + 1e-4 * bought_mw[0]), abs=0.002
    )
    assert bought_mw[1] > 1000


@pytest.mark.parametrize(
    ("pattern", "column", "date", "hours", "preset"),
    [
        ("smard*", "Deutschland/Luxemburg", "2023-07-02", 24, "continental"),
        ("entsoe*2020*", None, "2020-03-29", 23, "nordic"),
        ("entsoe*2025*", None, "2025-10-26", 25, "continental"),
    ],
)
def test_the_books_balance_at_negative_prices_and_on_short_and_long_days(
    shared_data, pattern, column, date, hours, preset
):
    (path,) = shared_data.glob(f"prices/{pattern}")
    time = {
        "start": pd.Timestamp(date, tz="Europe/Berlin").isoformat(),
        "duration": f"{hours}h",
        "timezone": "Europe/Berlin",
    }
    tables = TWO | {"time": time | {"step": "15min"}, "inputs": {"day_ahead_price": {"path": path, "column": column}}}
    results = run(tables, markets__preset=preset, households__count=10)
    assert_books_balance(results)
    assert results.settlement.time.nunique() == hours * (1 if preset == "nordic" else 4)
    assert results.trades.query("market == 'day-ahead'").placed.nunique() == 1
    assert hours != 24 or results.settlement.spot_eur_mwh.min() == -500


def test_the_continental_rules_sell_blocks_at_their_bid_and_settle_at_one_price():
    results = run(TWO, markets__preset="continental", time__duration="8h", fleets={"tanks": FLEETS["tanks"]})
    bids = results.trades.query("market == 'afrr' and bidder == 'a'")
    assert bids.groupby(bids.time.dt.hour // 4).mw.nunique().tolist() == [1, 1]
    assert results.metrics["aggregator_afrr_capacity_eur"] == pytest.approx(5 * bids.accepted_mw.sum() / 4)
    periods = results.settlement
    assert periods.imbalance_eur_mwh.to_numpy() == pytest.approx(
        periods.up_eur_mwh + periods.down_eur_mwh - periods.spot_eur_mwh
    )


def test_reserve_that_is_not_delivered_costs_twice_its_income():
    tables = PLAIN | {"fleets": {"tanks": FLEETS["tanks"]}, "regulation": {"shape": "steps", "period": "4min"}}
    short = {
        "time.start": "2024-01-17T13:00:00Z",
        "time.duration": "20min",
        "time.step": "10s",
        "households.count": 3000,
        "households.represents": 100,
    }
    heard, cut = (gridflock.run(tables, overrides=short | {"links.loss": loss}, workers=0).metrics for loss in (0, 1))
    assert heard["tanks.shortfall_percent"] < 2
    assert cut["tanks.shortfall_percent"] >= 50  # a steady error of the baseline can help in one direction only
    share = cut["tanks.shortfall_percent"] / 100
    assert cut["aggregator_non_delivery_penalty_eur"] == pytest.approx(-2 * share * cut["aggregator_afrr_capacity_eur"])


def test_each_bill_is_the_households_net_energy_at_each_tariff():
    fleets = {"solar": {"device": "pv"}, "tanks": {"device": "water-heater"}}
    tables = PLAIN | {
        "fleets": fleets,
        "tariff": {"kind": "time-of-use", "network_eur_mwh": 30},
        "output": {"sample": [7]},
    }
    results = run(
        tables, time={"start": "2024-06-01T04:00:00Z", "duration": "8h", "step": "1min"}, households__block_size=7
    )
    mwh = results.devices.groupby(results.devices.time.dt.floor("1h")).power_w.sum().to_numpy() / 60 / 1e6
    bought, sold, spot = np.maximum(mwh, 0), np.maximum(-mwh, 0), results.settlement.spot_eur_mwh.to_numpy()
    bill = results.bills.set_index("household").loc[7]
    assert min(bought.sum(), sold.sum()) > 0
    for column, price in (("flat_eur", 105), ("time_of_use_eur", np.repeat([80, 120], [3, 5])), ("spot_eur", spot + 5)):
        assert bill[column] == pytest.approx(np.sum(bought * (price + 30) - sold * (spot - 5)))
    assert results.metrics["accounts.customers_eur"] == pytest.approx(-10_000 * results.bills.time_of_use_eur.sum())
    assert results.metrics["accounts.network_eur"] == pytest.approx(300 * results.bills.imported_kwh.sum())


def test_loads_take_over_from_each_other_and_are_paid_for_what_their_meters_show(tmp_path):
    spot = np.tile(np.where(np.arange(24) < 8, 20.0 + np.arange(24), 80), 2)
    inputs = {
        "day_ahead_price": prices(tmp_path / "s.csv", spot),
        "balancing_price": prices(tmp_path / "b.csv", spot - 12),
    }
    fleets = {
        "f": {"device": "storage-heater", "strategy": "demand-bidding", "demand-bidding": {"own_balancing": False}}
    }
    tables = PLAIN | {"fleets": fleets, "inputs": inputs, "tariff": {}}
    heard, cut = (run(tables, time={"duration": "8h", "step": "1min"}, links__loss=loss) for loss in (0, 1))
    assert heard.metrics["f.balancing_error_percent"] < 3
    assert heard.metrics["f.relieved_count"] > 0
    assert heard.metrics["f.delivered_kwh"] == pytest.approx(heard.metrics["f.balancing_kwh"], rel=0.03)
    assert heard.metrics["aggregator_regulation_eur"] == pytest.approx(-10_000 * heard.bills.rewards_eur.sum())
    assert 0 < 1000 * heard.bills.rewards_eur.sum() / heard.metrics["f.delivered_kwh"] < 12
    assert cut.metrics["f.balancing_kwh"] > 0 == cut.bills.rewards_eur.sum()


@pytest.mark.parametrize(
    ("overrides", "warning"),
    [
        ({"markets.day_ahead.depth_mw": 20}, "supply curve ends"),
        ({"markets.day_ahead.minimum_mw": 1e6}, "refused as below minimum"),
        ({"fleets.f": FLEETS["tanks"], "markets.afrr.conventional_share": 0}, "MW short"),
        ({"fleets.f": FLEETS["storage"] | {"storage-heater": {"charge_time": "10d"}}}, "could not keep within"),
    ],
)
def test_a_short_market_or_an_infeasible_plan_is_reported_and_the_energy_still_settled(overrides, warning):
    results = gridflock.run(
        PLAIN, overrides=overrides | {"time.duration": "2h", "markets.intraday.depth_mw": 0}, workers=0
    )
    assert any(warning in text for text in results.summary["warnings"])
    assert_books_balance(results)


def test_markets_without_households_have_no_trades_and_a_report(tmp_path):
    results = gridflock.run(PLAIN, overrides={"households.count": 0}, out=tmp_path, workers=0)
    assert (len(results.trades), len(results.ledger), results.metrics["aggregator_eur"]) == (0, 0, 0)
    assert "Bids and money" not in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("key", "value", "complaint"),
    [
        ("markets.preset", "nordik", '"nordic"'),
        ("markets.day_ahead.gate", "1h", "must be at least 150min"),
        ("markets.fcr.block", "5h", "divide a day"),
        ("fleets.space.aggregator", "c", "unknown aggregator"),
        ("fleets.space.product", "fcr", "holds no reserve"),
        ("aggregators.tso", {}, "none of the other accounts"),
        ("sharing.stores", ["tank"], "tanks"),
        ("fleets.space.price-optimal.horizon", "1h", "from two periods"),
        ("households.count", 10**6, "at most 200,000 loads"),
    ],
)
def test_a_wrong_market_setting_is_named(key, value, complaint):
    with pytest.raises(gridflock.InputError, match=complaint):
        gridflock.Scenario.load(TWO, {key: value})


def test_the_report_shows_curves_positions_and_bills_of_each_aggregator(day):
    page = day.write_report().read_text(encoding="utf-8")
    assert all(
        text in page
        for text in ("Bid curves", "a: its position", "b: its position", "Who gets the money", "time-of-use")
    )


def test_reserve_that_nobody_bought_earns_nothing():
    tanks = FLEETS["tanks"] | {"reserve_kw": 1}
    free = {"ict_eur_year": 0, "ict_eur_device_year": 0}
    results = run(TWO, fleets={"tanks": tanks}, time__duration="2h", sharing=free, markets__afrr__minimum_mw=50)
    assert results.metrics["tanks.reserve_kw"] > 0
    assert not {"afrr energy", "profit sharing", "freed band"} & set(results.ledger["item"])


def test_households_that_shift_for_the_balancing_market_are_paid_their_cost():
    tables = PLAIN | {"fleets": {"f": {"device": "storage-heater", "strategy": "price-optimal"}}, "tariff": {}}
    results = run(tables, time__duration="3d", markets={"balancing": {"clearing": "recorded"}})
    won = results.trades.query("market == 'balancing'").merge(results.settlement, on="time")
    bid_eur = (won.energy_mwh * ((won.price_eur - won.spot_eur_mwh).abs() - 5.5)).sum()  # less the margin, half a bin
    assert -results.metrics["aggregator_regulation_eur"] == pytest.approx(bid_eur, rel=0.1)
    assert bid_eur > 1000


def test_a_run_that_starts_after_the_gate_foresees_tomorrow_from_today(tmp_path):
    tables = PLAIN | {"fleets": {"f": {"device": "storage-heater", "strategy": "price-optimal"}}}
    tables["time"] = {"start": "2024-01-17T22:00:00Z", "duration": "14h", "step": "1h"}
    spot = np.where(np.arange(72) // 4 == 8, 1.0, 90.0)  # cheap only from 08:00 to noon on the run's first day
    bought = run(tables, inputs={"day_ahead_price": prices(tmp_path / "p.csv", spot)}).settlement.day_ahead_mwh
    assert bought[-4:].sum() > 3 * bought[2:6].sum()
