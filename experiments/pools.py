"""Checks of a scenario's pools, and of fleets that are scaled on their own."""

from gridflock.agents.strategy import Fleet
from gridflock.engine.errors import suggest
from gridflock.experiments.tables import Tables
from gridflock.experiments.validation import Findings, shown
from gridflock.markets.products import AFRR


def check_pools(tables: Tables, fleets: tuple[Fleet, ...], findings: Findings) -> None:
    """A pool's fleets must exist, sell aFRR, share an aggregator, and have one place each."""
    known, places = {fleet.name: fleet for fleet in fleets}, dict[str, str]()
    for pool, terms in tables.pools.items():
        for band, name in [("slow", name) for name in terms.slow] + [("fast", name) for name in terms.fast]:
            key = f"pools.{pool}.{band}"
            if name not in tables.fleets:
                if findings.sound("fleets"):
                    findings.add(key, f"there is no fleet {shown(name)}; {suggest(name, tables.fleets)}")
            elif name in places:
                findings.add(key, f"{shown(name)} is also in {places[name]}; a fleet follows one band of one pool")
            elif name in known and known[name].product is not AFRR:
                able = AFRR in known[name].strategy.products
                advice = f'set fleets.{name}.product = "afrr"' if able else "give it a strategy that does"
                findings.add(key, f"fleet {shown(name)} does not sell afrr; {advice}")
            places[name] = key
        owners = sorted({known[name].aggregator for name in (*terms.slow, *terms.fast) if name in known})
        if len(owners) > 1:
            findings.add(f"pools.{pool}", f"its fleets must have one aggregator; found {', '.join(owners)}")
        if terms.period < 2 * tables.time.step:
            findings.notices.append(f"pools.{pool}.period is under two steps, so next to nothing is in the fast band")


def check_scales(tables: Tables, fleets: tuple[Fleet, ...], findings: Findings) -> None:
    """A home has one bill with each aggregator, which can be scaled by one number only."""
    first: dict[str, Fleet] = {}
    for fleet in fleets if tables.tariff else ():
        billed = fleet.size and fleet.in_homes
        if billed and (other := first.setdefault(fleet.aggregator, fleet)).represents != fleet.represents:
            own, rest = (fleet, other) if fleet.represents != tables.households.represents else (other, fleet)
            findings.add(
                f"fleets.{own.name}.represents",
                f"differs from that of {rest.name}, with which it shares a bill under [tariff]; give it the same, or "
                "an aggregator of its own",
            )
            return
