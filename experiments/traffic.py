"""What a run's messages come to for one household, and for one link."""

import math

from gridflock.engine.parameters import parse_duration
from gridflock.experiments.link_tables import Architecture, Links
from gridflock.experiments.results import Results


def aggregators_of(results: Results) -> list[str]:
    """The aggregators that have a VPP."""
    scenario, households = results.scenario, results.scenario["households"]
    supplier = households.get("aggregator") or next(iter(scenario["aggregators"]), "aggregator")
    sizes = results.summary["fleets"]
    names = {fleet.get("aggregator", supplier) for name, fleet in scenario["fleets"].items() if sizes[name]}
    names |= {scenario["dispatch"].get("aggregator", supplier)} if "dispatch" in scenario else set()
    return sorted(names | {supplier} if households.get("base_load_kw") != 0 or not names else names)


def link_rates_bit_s(results: Results) -> dict[str, float]:
    """The mean rate, both ways together, of one link on each level below the VPPs.

    Meters that share a medium are one link, and so are all the links that end at one VPP.
    """
    scenario, count = results.scenario, max(results.summary["households"], 1)
    sizes = {"meter": Links(**scenario["links"]).of("meter")["shared_by"] or 1}
    sizes |= Architecture(**scenario.get("architecture", {})).tiers()
    links = {level: math.ceil(count / size) for level, size in sizes.items()} | {"vpp": len(aggregators_of(results))}
    carried, duration = results.messages.groupby("level")["bytes"].sum(), parse_duration(scenario["time"]["duration"])
    return {level: 8 * float(carried.get(level, 0)) / n / duration.total_seconds() for level, n in links.items()}
