"""What the grid agents' caps withheld from the fleets, and what that cost their aggregators at the run's own prices."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from gridflock.agents.caps import ACTIVATION, UP
from gridflock.engine.parameters import parse_duration
from gridflock.experiments.results import Results
from gridflock.markets.gates import BALANCING
from gridflock.markets.pooling import PoolTerms
from gridflock.markets.rules import MarketRules

_KEYS = ["time", "aggregator", "fleet", "market", "direction"]


def _hours(results: Results, starts: pd.Series) -> pd.Series:
    """How much of each of some periods the run covers."""
    time, markets = results.scenario["time"], results.scenario.get("markets")
    first, period = pd.Timestamp(time["start"]), parse_duration(markets["period"]) if markets else MarketRules().period
    ends = (starts + period).clip(upper=first + parse_duration(time["duration"]))
    return (ends - starts.clip(lower=first)).dt.total_seconds() / 3600


def _looked_up(values: pd.Series, rows: pd.DataFrame) -> pd.Series:
    """The values that the rows' columns name, or 0."""
    return rows.join(values.rename("found"), on=list(values.index.names)).found.astype(float).fillna(0.0)


def _cost_eur(results: Results, steps: pd.DataFrame) -> pd.Series:
    """A bid loses its income if the market went as high as it asked. A cut activation is an imbalance, and is fined."""
    prices = results.settlement.groupby("time")[["spot_eur_mwh", "up_eur_mwh", "down_eur_mwh"]].first()
    up, down = prices.up_eur_mwh - prices.spot_eur_mwh, prices.spot_eur_mwh - prices.down_eur_mwh
    premium = _looked_up(up, steps).where(steps.direction == UP, _looked_up(down, steps))
    accepted = results.trades[results.trades.accepted_mw > 0]
    reserve = _looked_up(accepted.groupby(["time", "market"]).cleared_eur.max(), steps)
    reached = premium.where(steps.market == BALANCING, reserve)
    rules = results.scenario["markets"]
    as_bid = [rules.get(market.replace("-", "_"), {}).get("pricing") == "pay-as-bid" for market in steps.market]
    income = steps.price_eur.where(as_bid, reached) * (steps.price_eur <= reached) * steps.withheld_mwh
    backers = [name for pool in results.scenario.get("pools", {}).values() for name in PoolTerms(**pool).backers]
    income *= (steps.market == BALANCING) | ~steps.fleet.isin(backers)  # whose reserve is not sold

    cut_mwh = steps.withheld_mwh * (is_cut := steps.market == ACTIVATION)
    fines = results.ledger[results.ledger["item"] == "non-delivery penalty"].rename(columns={"payer": "aggregator"})
    owners = steps.drop_duplicates("fleet").set_index("fleet").aggregator
    missing = results.delivery.assign(aggregator=results.delivery.fleet.map(owners))
    fined_mwh = np.maximum(
        _looked_up(missing.groupby(_KEYS[:2]).missing_mwh.sum(), steps),
        cut_mwh.groupby([steps.time, steps.aggregator]).transform("sum"),
    )
    fine = (_looked_up(fines.groupby(_KEYS[:2]).eur.sum(), steps) * cut_mwh / fined_mwh).fillna(0.0)
    return (premium * cut_mwh + fine).where(is_cut, income)


def withheld(results: Results) -> pd.DataFrame:
    """A row for each step of a bid, and for each period's activation in a direction. Without markets no cost."""
    steps = results.table("withheld")
    steps["wanted_mwh"] = steps.wanted_mw * (hours := _hours(results, steps.time))
    steps["withheld_mwh"] = (steps.wanted_mw - steps.granted_mw) * hours
    steps["cost_eur"] = _cost_eur(results, steps) if "markets" in results.scenario and len(steps) else np.nan
    return steps


def withheld_totals(results: Results) -> list[dict[str, Any]]:
    """For the report: a row for each fleet, market and direction, with the grid agent that withheld most."""
    if "caps" not in results.scenario.get("network", {}):
        return []
    totals = []
    for key, rows in results.withheld.groupby(_KEYS[1:]):
        areas = rows.groupby(["grid_agent", "copy"]).withheld_mwh.sum()
        name, copy = areas.idxmax()
        name += f", copy {copy}" * (results.scenario["network"]["copies"] > 1)
        sums = rows[["wanted_mwh", "withheld_mwh", "cost_eur"]].sum(min_count=1).dropna().to_dict()
        where = {"grid_agent": name if areas.any() else "", "over_limits": rows.time[rows.over_limits].nunique()}
        totals.append(dict(zip(_KEYS[1:], key, strict=True)) | sums | where)
    return totals


def _kinds(rows: pd.DataFrame) -> pd.Series:
    """Whether each row is about reserve, balancing power or activation."""
    return rows.market.where(rows.market.isin([BALANCING, ACTIVATION]), "reserve")


def withheld_metrics(results: Results) -> Iterator[tuple[str, float]]:
    """For all fleets together and for each."""
    table = results.withheld
    for prefix, rows in (("", table), *((f"{fleet}.", rows) for fleet, rows in table.groupby("fleet"))):
        for kind, own in rows.groupby(_kinds(rows)):
            yield f"{prefix}withheld_{kind}_mwh", own.withheld_mwh.sum()
            yield f"{prefix}withheld_{kind}_percent", 100 * own.withheld_mwh.sum() / own.wanted_mwh.sum()
        yield f"{prefix}withheld_eur", rows.cost_eur.sum(min_count=1)
