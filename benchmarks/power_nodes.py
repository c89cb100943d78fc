"""A receding-horizon month of least-cost dispatch: through the whole engine, and by PyPSA's rolling horizon.

    python benchmarks/power_nodes.py [--days 30] [--every 12]

Both plan 24 hours ahead in hourly periods, on the same portfolio and profiles, and with the same end charge in each
plan. The portfolio is Koch's large system without its quadratic costs. Imports are not timed. The target is 10 times.

The costs of one plan agree to 0.01 %, which a test holds. Those of a rolling horizon differ by some 0.1 to 0.5 %: gas
costs the same in every hour, so many plans are equally cheap, and they leave the stores at different levels for the
next. PyPSA differs from itself by as much if HiGHS uses its interior-point method instead of the simplex.
"""

import argparse
import logging
import os
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import gridflock
from gridflock.experiments.setting import prepare
from gridflock.experiments.studies._portfolios import LARGE_SYSTEM, portfolio

os.environ["PYPSA_GENERAL__ALLOW_NETWORK_REQUESTS"] = "false"  # read on import; it also ends the look for a new version

UNITS = {
    name: {key: value for key, value in unit.items() if key != "ramp_eur_h_mw2"}
    for name, unit in LARGE_SYSTEM.items()
    if name != "heaters"
}


def tables(hours: int, horizon_h: int, every_h: int) -> dict[str, Any]:
    return portfolio(UNITS, hours, "1h", "1h", objective="least-cost", horizon=f"{horizon_h}h", every=f"{every_h}h")


def as_network(scenario: dict[str, Any]) -> Any:
    """The same units, from their tables. A store's energy is counted from its lowest charge."""
    import pypsa

    if pypsa.options.general.allow_network_requests:
        raise RuntimeError("PyPSA was imported with its network requests on")
    setting = prepare(scenario)
    clock, sites = setting.calendar.clock, setting.scenario.fleets[0].device_parameters
    profiles = {node.name: profile for node, profile in zip(sites.nodes, sites.profiles, strict=True)}
    network = pypsa.Network(snapshots=pd.RangeIndex(clock.ticks))
    network.add("Carrier", "AC")
    network.add("Bus", "bus")
    for name, unit in setting.scenario.tables.units.items():
        common = {"bus": "bus", "p_nom": unit.rating_mw, "marginal_cost": unit.cost_eur_mwh}
        shape = profiles[name] and profiles[name].series.means(clock.start_ms, clock.step_ms, clock.ticks)
        if unit.kind == "thermal-plant":
            ramps = dict.fromkeys(("ramp_limit_up", "ramp_limit_down"), unit.ramp_mw_h / unit.rating_mw)
            network.add("Generator", name, p_min_pu=unit.lowest_mw / unit.rating_mw, **ramps, **common)
        elif unit.kind == "sheddable-load":
            network.add("Load", name, bus="bus", p_set=unit.rating_mw * shape)
            network.add("Generator", name, p_max_pu=shape, **common | {"marginal_cost": unit.lost_load_eur_mwh})
        elif unit.capacity_mwh:
            network.add(
                "StorageUnit",
                name,
                max_hours=unit.capacity_mwh * (unit.highest_charge - unit.lowest_charge) / unit.rating_mw,
                state_of_charge_initial=unit.capacity_mwh * (unit.start_charge - unit.lowest_charge),
                efficiency_store=unit.charge_efficiency,
                efficiency_dispatch=unit.discharge_efficiency,
                **common,
            )
        else:
            network.add("Generator", name, p_max_pu=shape, **common)
    return network


def pypsa_cost_eur(network: Any, horizon_h: int, every_h: int) -> float:
    final_mwh = network.storage_units.state_of_charge_initial.to_xarray()

    def keep_end_charge(network: Any, snapshots: Any) -> None:
        last = network.model["StorageUnit-state_of_charge"].sel(snapshot=snapshots[-1], drop=True)
        network.model.add_constraints(last >= final_mwh, name="end charge")

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        network.optimize.optimize_with_rolling_horizon(
            horizon=horizon_h,
            overlap=horizon_h - every_h,
            extra_functionality=keep_end_charge,
            io_api="direct",
            log_to_console=False,
            solver_options={"threads": 1, "output_flag": False},
        )
    generated = network.generators_t.p * network.generators.marginal_cost
    discharged = network.storage_units_t.p_dispatch * network.storage_units.marginal_cost
    return float(np.sum(generated.to_numpy()) + np.sum(discharged.to_numpy()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--every", type=int, default=12, help="hours between plans")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    warm_up, scenario = tables(2, 2, 2), tables(24 * arguments.days, 24, arguments.every)
    gridflock.run(warm_up, workers=0)
    pypsa_cost_eur(as_network(warm_up), 2, 2)
    network, cpu_s = as_network(scenario), {}
    for name, cost_eur in (
        ("gridflock", lambda: gridflock.run(scenario, workers=0).metrics["units.cost_eur"]),
        ("PyPSA", lambda: pypsa_cost_eur(network, 24, arguments.every)),
    ):
        began_s, began_cpu_s = time.perf_counter(), time.process_time()
        eur = cost_eur()
        cpu_s[name] = time.process_time() - began_cpu_s
        print(f"{name:10} {time.perf_counter() - began_s:8.2f} s {cpu_s[name]:8.2f} s of CPU {eur:16,.0f} EUR")
    print(f"gridflock is {cpu_s['PyPSA'] / cpu_s['gridflock']:.1f} times as fast, by CPU time")


if __name__ == "__main__":
    main()
