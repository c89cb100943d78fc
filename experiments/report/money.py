"""The report's part on markets: prices, bids, positions, cash flows, accounts and bills."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gridflock.engine.parameters import parse_duration
from gridflock.experiments.metrics import aggregator_names
from gridflock.experiments.report import drawing as draw
from gridflock.experiments.report.drawing import BLUE, GREEN, GREY, INK, ORANGE, RED, Chart
from gridflock.experiments.report.story import clock_time
from gridflock.experiments.results import Results
from gridflock.markets.day_ahead import supply_curve
from gridflock.markets.products import Product
from gridflock.markets.rules import DayAheadRules
from gridflock.markets.settlement import CONVENTIONAL

_NAMES = {"fcr": "FCR", "fcr-n": "FCR-N", "fcr-d": "FCR-D", "afrr": "aFRR", "load-shedding": "Load shedding"}
_ENERGY = ("day-ahead energy", "intraday energy", "imbalance", "retail energy")
_TARIFFS = {"flat": "flat_eur", "time-of-use": "time_of_use_eur", "spot": "spot_eur"}
_MOST_AGGREGATORS = 6  # that get charts of their own


def _title(text: str) -> str:
    first, _, rest = text.partition(" ")
    return f"{_NAMES.get(first, first.capitalize())} {rest}".strip()


def _stairs(axes: Axes, results: Results, values: pd.Series, label: str, colour: str, **style: Any) -> None:
    """A value per period."""
    end = values.index[-1:] + parse_duration(results.scenario["markets"]["period"])
    x, y = values.index.append(end).tz_localize(None).to_numpy(), np.append(values, values.iloc[-1])
    axes.plot(x, y, drawstyle="steps-post", label=f" {label}", color=colour, **style)


def _incomes(results: Results, account: str) -> pd.DataFrame:
    """An account's income in each period from each item."""
    ledger = results.ledger[(results.ledger.payer == account) | (results.ledger.payee == account)]
    eur = ledger.eur.where(ledger.payee == account, -ledger.eur).groupby([ledger.time, ledger["item"]]).sum()
    return eur.unstack(fill_value=0.0).reindex(results.settlement.time.unique(), fill_value=0.0)


def _price_chart(results: Results) -> Chart:
    periods = results.settlement.drop_duplicates("time").set_index("time")
    reserves = results.trades[results.trades.market.isin([p.value for p in Product]) & (results.trades.accepted_mw > 0)]
    figure, grid = draw.panels([1.7, 1.4][: 1 + bool(len(reserves))], squeeze=False)
    energy, capacity = grid[0, 0], grid[-1, 0]
    _stairs(energy, results, periods.up_eur_mwh, "up-regulation", RED)
    _stairs(energy, results, periods.down_eur_mwh, "down-regulation", GREEN)
    _stairs(energy, results, periods.spot_eur_mwh, "day-ahead", INK, linewidth=1.6)
    energy.set(title="Energy prices", ylabel="EUR/MWh")
    for (market, bids), colour in zip(reserves.groupby("market"), cycle(draw.PALETTE)):
        _stairs(
            capacity, results, bids.groupby("time").cleared_eur.max().reindex(periods.index), _title(market), colour
        )
        capacity.set(title="Highest price paid for reserve", ylabel="EUR/MW/h")
    draw.finish(list(grid[:, 0]), results.scenario["time"]["timezone"])
    return draw.chart(figure, "The prices of each period.")


def _position_chart(results: Results, name: str) -> Chart:
    periods = results.settlement[results.settlement.aggregator == name].set_index("time")
    bids = results.trades[(results.trades.bidder == name) & (results.trades.fleet != "")]
    figure, axes = draw.panels([1.7, 1.3, *[1.5] * bool(len(bids)), 1.9])
    energy, imbalance, offers, cash = axes[0], axes[1], axes[-2], axes[-1]
    _stairs(energy, results, periods.day_ahead_mwh, "bought a day ahead", GREY, linestyle="--")
    _stairs(
        energy, results, periods.day_ahead_mwh + periods.intraday_mwh, "after intraday trade", ORANGE, linewidth=2.2
    )
    _stairs(energy, results, periods.metered_mwh, "metered", BLUE, linewidth=0.9)
    energy.set(title="Position", ylabel="MWh")
    _stairs(imbalance, results, periods.sold_mwh, "sold to the TSO", GREEN)
    _stairs(imbalance, results, periods.short_mwh, "short", INK)
    imbalance.set(title="Regulation and imbalance", ylabel="MWh")
    for ((market, side), one), colour in zip(bids.groupby(["market", "direction"]), cycle(draw.PALETTE)):
        mw = one.groupby("time")[["mw", "accepted_mw"]].sum().reindex(periods.index, fill_value=0.0)
        mw *= -1 if side == "down" else 1
        _stairs(offers, results, mw.mw, "", colour, linestyle=":", linewidth=0.8)
        offers.lines[-1].set_label("_")
        _stairs(offers, results, mw.accepted_mw, side if market == "balancing" else _title(market), colour)
        offers.set(title="Accepted, and dotted what was bid", ylabel="MW")
    incomes = _incomes(results, name)
    flows = incomes.drop(columns=list(_ENERGY), errors="ignore")
    if "retail energy" in incomes:
        flows.insert(0, "energy, net", incomes[[item for item in _ENERGY if item in incomes]].sum(axis=1))
    else:  # the energy itself would dwarf the rest, so count only what changed its price
        flows.insert(
            0, "imbalance, beyond day-ahead", periods.short_mwh * (periods.spot_eur_mwh - periods.imbalance_eur_mwh)
        )
    ends = (periods.index + parse_duration(results.scenario["markets"]["period"])).insert(0, periods.index[0])
    for (item, eur), colour, style in zip(flows.items(), cycle(draw.PALETTE), ["-"] * 6 + ["--"] * 99, strict=False):
        summed = np.append(0, eur.cumsum())
        cash.plot(
            ends.tz_localize(None).to_numpy(), summed, style, color=colour, label=f" {draw.short(_title(item), 30)}"
        )
    cash.set(title="Cash flow", ylabel="EUR so far")
    draw.finish(list(axes), results.scenario["time"]["timezone"])
    return draw.chart(figure, f"{name}: its position, bids and income, at the size that the markets see.")


def _day_ahead_curve(axes: Axes, results: Results) -> None:
    """The supply curve of the period in which the aggregators bought most."""
    rest = results.trades.query("market == 'day-ahead' and bidder == @CONVENTIONAL")
    row, rules = rest.loc[rest.mw.idxmax()], DayAheadRules(**results.scenario["markets"]["day_ahead"])
    curve, net_mw = supply_curve(row.price_eur, rules), row.mw * (1 if row.direction == "sell" else -1)
    mw = np.linspace(min(0, 1.6 * net_mw), max(0, 1.6 * net_mw), 400)
    axes.plot(mw, [curve.at(one) for one in mw], color=GREY, label="the rest of the market")
    axes.plot(net_mw, row.cleared_eur, "o", color=BLUE, label="cleared")
    axes.set(title=f"Day-ahead, {clock_time(results, row.time)[:-3]}", xlabel="MW bought", ylabel="EUR/MWh")


def _merit_order(axes: Axes, results: Results, bids: pd.DataFrame, unit: str) -> None:
    """The bids of the period in which most of the aggregators' were accepted, or else made."""
    ours = bids[bids.bidder != CONVENTIONAL].groupby("time")[["accepted_mw", "mw"]].sum()
    time = ours.sort_values(["accepted_mw", "mw"], kind="stable").index[-1]
    for side, one in bids[bids.time == time].groupby("direction"):
        sign = -1 if side == "down" else 1
        one = one.iloc[np.argsort(sign * one.price_eur.to_numpy(), kind="stable")]
        ends = sign * one.mw.cumsum()
        axes.hlines(
            one.price_eur,
            ends - sign * one.mw,
            ends,
            [GREY if who == CONVENTIONAL else BLUE for who in one.bidder],
            linewidth=2,
        )
        axes.plot(
            np.append(0, ends), np.append(one.price_eur.iloc[0], one.price_eur), color=GREY, lw=0.5, ds="steps-pre"
        )
        if accepted_mw := one.accepted_mw.sum():
            axes.axvline(sign * accepted_mw, color=RED, linewidth=0.9, linestyle="--")
    axes.set(title=f"{_title(bids.market.iloc[0])}, {clock_time(results, time)[:-3]}", xlabel="MW", ylabel=unit)


def _curve_chart(results: Results) -> Chart | None:
    trades = results.trades
    markets = sorted(set(trades.market[trades.fleet != ""]))
    day_ahead = bool(len(trades.query("market == 'day-ahead' and bidder == @CONVENTIONAL")))
    if not (count := len(markets) + day_ahead):
        return None
    figure, grid = draw.panels([2.2] * -(-count // 2), min(count, 2), shared=False, squeeze=False)
    axes = list(grid.ravel())
    if day_ahead:
        _day_ahead_curve(axes.pop(0), results)
    for market in markets:
        _merit_order(
            axes.pop(0), results, trades[trades.market == market], "EUR/MWh" if market == "balancing" else "EUR/MW/h"
        )
    for unused in axes:
        unused.remove()
    caption = "Bid curves, each in the period of the aggregators' largest trade. Blue is theirs, and grey conventional"
    return draw.chart(figure, f"{caption}; the dashed line is what was accepted. Down-regulation is to the left.")


def _bids(results: Results) -> Iterator[dict[str, Any]]:
    ours = results.trades[results.trades.bidder != CONVENTIONAL]
    for (market, bidder, fleet, direction), bids in ours.groupby(["market", "bidder", "fleet", "direction"]):
        won = bids[bids.accepted_mw > 0]
        yield {
            "market": _title(market) + ("" if direction == "both" else f", {direction}"),
            "bidder": fleet or bidder,
            "bids": len(bids),
            "won": len(won),
            "too_small": int((bids.outcome == "below minimum").sum()),
            "mw": won.accepted_mw.mean() if len(won) else None,
            "price": np.average(won.cleared_eur, weights=won.accepted_mw) if len(won) else None,
            "unit": "EUR/MW/h" if market in {product.value for product in Product} else "EUR/MWh",
        }


def bills(results: Results) -> list[tuple[str, list[float]]]:
    """Each tariff's bills: the mean, and the 10th, 50th and 90th percentile. Empty without a tariff."""
    if not len(results.bills):
        return []
    columns = {**_TARIFFS, "rewards": "rewards_eur", "due": "due_eur"}
    homes = results.bills.groupby("household")[list(columns.values())].sum()
    return [
        (name, [homes[column].mean(), *homes[column].quantile([0.1, 0.5, 0.9])]) for name, column in columns.items()
    ]


def money(results: Results) -> dict[str, Any] | None:
    """All that the page says of markets, or None if there were none."""
    if not len(results.settlement):
        return None
    names = aggregator_names(results)
    incomes = pd.DataFrame({name: _incomes(results, name).sum() for name in names}).fillna(0.0).sort_index()
    return {
        "names": names,
        "prices": _price_chart(results),
        "curves": _curve_chart(results),
        "positions": [(name, _position_chart(results, name)) for name in names[:_MOST_AGGREGATORS]],
        "bids": list(_bids(results)),
        "incomes": [(_title(item), row.tolist()) for item, row in incomes.iterrows()],
        "totals": incomes.sum().tolist(),
        "accounts": [
            (key[len("accounts.") : -len("_eur")], eur)
            for key, eur in results.metrics.items()
            if key.startswith("accounts.")
        ],
    }
