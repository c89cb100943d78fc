"""Checks of a scenario's markets, aggregators and contracts, and what follows where it leaves them open."""

import re
from datetime import timedelta

from gridflock.agents.strategy import Fleet, Strategy
from gridflock.engine.errors import suggest
from gridflock.engine.parameters import format_duration
from gridflock.experiments.tables import FleetTable, Tables
from gridflock.experiments.validation import Findings, shown
from gridflock.markets import settlement, sharing
from gridflock.markets.products import Product

_DEFAULT_NAME = "aggregator"
_ACCOUNTS = (
    *(settlement.CONVENTIONAL, settlement.CUSTOMERS, settlement.EXCHANGE, settlement.NETWORK, settlement.TSO),
    *(sharing.ICT, sharing.PLANT, sharing.STORAGE_OWNER, sharing.SUPPLIER),
)
_LONGEST_GATE = timedelta(days=1)


def supplier_of(tables: Tables) -> str:
    """The aggregator of the base load, and of every fleet that names no other."""
    return tables.households.aggregator or next(iter(tables.aggregators), _DEFAULT_NAME)


def with_clearings(tables: Tables) -> Tables:
    """The tables, in which each market that does not say how it clears takes recorded prices if there are any."""
    if (markets := tables.markets) is None:
        return tables
    settled = {}
    for key in ("day_ahead", "balancing"):
        rules, file = getattr(markets, key), getattr(tables.inputs, f"{key}_price")
        settled[key] = rules.model_copy(update={"clearing": rules.clearing or ("recorded" if file else "auction")})
    return tables.model_copy(update={"markets": markets.model_copy(update=settled)})


def product_of(
    key: str, table: FleetTable, strategy: type[Strategy], tables: Tables, findings: Findings
) -> Product | None:
    """The reserve that a fleet sells."""
    possible: list[str] = [product.value for product in strategy.products]
    bought = [name for name in possible if tables.markets is None or name in tables.markets.products]
    if table.product is not None and table.product not in possible:
        others = f"it sells {', '.join(possible)}" if possible else "it holds no reserve"
        findings.add(f"{key}.product", f"{strategy.name} cannot sell {table.product}; {others}")
    chosen = table.product or [*bought, *possible, None][0]
    if chosen in possible and chosen not in bought:
        findings.notices.append(f"{key} earns nothing with {chosen}, which is not among markets.products")
    return Product(chosen) if chosen in possible else None


def _check_gates(tables: Tables, findings: Findings) -> None:
    markets = tables.markets
    if markets is None or not findings.sound("markets", "time.step"):
        return
    auctions = {"day_ahead": markets.day_ahead} | {product.key: markets.capacity(product) for product in Product}
    for key, rules in auctions.items():
        if rules.gate > _LONGEST_GATE:
            findings.add(f"markets.{key}.gate", f"must be at most 24h; found {format_duration(rules.gate)}")
        if (block := getattr(rules, "block", None)) and (block % markets.period or timedelta(days=1) % block):
            findings.add(f"markets.{key}.block", "must be a whole number of periods, and divide a day")
    needed = markets.day_ahead.results_after + max(markets.intraday.gate, markets.balancing.gate) + 3 * tables.time.step
    if markets.day_ahead.gate < needed:
        findings.add(
            "markets.day_ahead.gate",
            f"must be at least {format_duration(needed)}, so that the prices are out before the intraday and "
            "balancing gates of the day's first period",
        )
    if markets.balancing.clearing == "auction" and tables.inputs.balancing_price:
        findings.notices.append('inputs.balancing_price has no effect, as markets.balancing.clearing is "auction"')


def check_commerce(tables: Tables, fleets: tuple[Fleet, ...], findings: Findings) -> None:
    """Gates must come in order, and every name must be known."""
    _check_gates(tables, findings)
    names = list(tables.aggregators) or [_DEFAULT_NAME]
    for name in tables.aggregators:
        if name in _ACCOUNTS or not re.fullmatch(r"[^\x00-\x1f\x7f]+", name):
            taken = ", ".join(sorted(_ACCOUNTS))
            findings.add(f"aggregators.{name}", f"a name must be printable, and none of the other accounts: {taken}")
        elif findings.sound("fleets") and not any(fleet.aggregator == name and fleet.size for fleet in fleets):
            findings.notices.append(f"aggregators.{name} has no devices, and takes no part")
    chosen = {f"fleets.{name}": table.aggregator for name, table in tables.fleets.items()}
    for key, one in (chosen | {"households": tables.households.aggregator}).items():
        if one is not None and one not in names:
            hint = f"add an [aggregators.NAME] table for it, or: {suggest(one, names)}"
            findings.add(f"{key}.aggregator", f"unknown aggregator {shown(one)}; {hint}")
    if tables.sharing is not None:
        for name in tables.sharing.stores:
            if name not in [*tables.fleets, *(fleet.name for fleet in fleets if not fleet.in_homes)]:
                findings.add("sharing.stores", f"unknown fleet {shown(name)}; {suggest(name, tables.fleets)}")
        if tables.markets is None:
            findings.notices.append("[sharing] has no effect without a [markets] table")
        elif findings.sound("fleets") and not any(fleet.product for fleet in fleets):
            findings.notices.append("[sharing] has no effect, as no fleet holds a reserve")
