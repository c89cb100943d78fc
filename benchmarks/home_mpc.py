"""`home-mpc` against a CVXPY problem that is rebuilt for each home and hour.

Homes with a heat pump, a water heater, a battery and PV run under `home-mpc`. In each hour both planners get the same
states and forecasts. The CVXPY problem is written with whole-horizon matrices, which is its quick form, and goes to
Clarabel. Clarabel's own time is the least that a problem which is built once and updated could take.

    python benchmarks/home_mpc.py [--homes 20] [--hours 24]
"""

import argparse
import time

import cvxpy as cp
import numpy as np

import gridflock
from gridflock.agents.devices.floor_heating import COOLING, GAINS, HEAT, OUTSIDE, ROOM
from gridflock.agents.strategies.homes.appliances import Span
from gridflock.agents.strategies.homes.whole_home import Part, cheapest
from gridflock.engine.clock import HOUR_MS

HORIZON = 16
DEVICES = "heat-pump", "scheduled-water-heater", "battery"


def outside(x, low, high):
    return cp.sum(cp.pos(low - x) + cp.pos(x - high))


def rebuilt(i, pump, tank, battery, outlook, draws_w, rest_kw, buy, sell):
    """One home's least cost, and the time within the solver."""
    heat, cool, water, charge, discharge, bought, sold = (cp.Variable(HORIZON, nonneg=True) for _ in range(7))
    house, tank_c, wells = cp.Variable((4, HORIZON + 1)), cp.Variable(HORIZON + 1), cp.Variable((2, HORIZON + 1))
    a, b = (matrix[i] for matrix in pump.linear_model(HOUR_MS)[:2])
    flows_w = cp.vstack([1000 * cp.multiply(outlook.cop[i], heat), 1000 * pump.parameters.cooling_cop * cool])
    weather = b[:, [GAINS, OUTSIDE]] @ [outlook.gains_w, outlook.outside_c]
    own, cells = tank.parameters, battery.parameters
    kept = np.exp(-3600 * own.leak_per_s)
    rest_c = own.ambient_c + (1000 * own.efficiency * water - draws_w[i]) / (own.leak_per_s * tank.heat_j_k[i])
    stay, drawn_s = battery.wells(HOUR_MS).matrices()
    taken = cp.reshape(discharge / cells.discharge_efficiency - cells.charge_efficiency * charge, (1, -1), order="C")
    full, stored = battery.capacity_j[i] / 3.6e6, cp.sum(wells[:, 1:], axis=0)
    limits = [
        house[:, 0] == pump.state_c[:, i],
        house[:, 1:] == a @ house[:, :-1] + b[:, [HEAT, COOLING]] @ flows_w + weather,
        tank_c[0] == tank.temperature_c[i],
        tank_c[1:] == kept * tank_c[:-1] + (1 - kept) * rest_c,
        wells[:, 0] == np.array([battery.available_j[i], battery.stored_j[i] - battery.available_j[i]]) / 3.6e6,
        wells[:, 1:] == stay @ wells[:, :-1] + drawn_s[:, None] / 3600 @ taken,
        wells[0, 1:] >= 0,
        wells[0, 1:] <= cells.available_share * full,
        stored >= cells.lowest_charge * full,
        stored <= full,
        heat <= pump.rating_w[i] / 1000,
        cool <= pump.cooling_rating_w[i] / 1000,
        water <= tank.rating_w[i] / 1000,
        cp.vstack([charge, discharge]) <= battery.rating_w[i] / 1000,
        bought - sold == rest_kw[i] + heat + cool + water + charge - discharge,
    ]
    room_c = house[ROOM, 1:]
    cost = buy @ bought - sell @ sold + 1e-4 * cp.sum(discharge)
    cost += 0.2 * cp.sum_squares(heat) + 0.2 * cp.sum_squares(room_c - pump.setpoint_c[i])
    cost += 1000 * (outside(room_c, pump.low_c[i], pump.high_c[i]) + outside(tank_c[1:], *own.steered_c))
    problem = cp.Problem(cp.Minimize(cost), limits)
    problem.solve(solver=cp.CLARABEL, max_threads=1)
    return problem.value, problem.solver_stats.solve_time


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--homes", type=int, default=20)
    parser.add_argument("--hours", type=int, default=24)
    options = parser.parse_args()
    fleets = {name: {"device": name, "strategy": "home-mpc"} for name in DEVICES} | {"pv": {"device": "pv"}}
    fleets["heat-pump"]["heat-pump"] = {"start_c": 22.0}
    tables = {
        "time": {"start": "2024-03-20T00:00:00Z", "duration": f"{options.hours + 1}h", "step": "15min"},
        "households": {"count": options.homes},
        "frequency": {"model": "none"},
        "tariff": {"kind": "time-of-use", "peak_eur_mwh": 185, "off_peak_eur_mwh": 95, "export_eur_mwh": 50},
        "fleets": fleets,
    }
    times_s, costs = [], []
    with gridflock.Simulation(tables, workers=0) as simulation:
        agents = simulation._driver.conductor.handles[0].host.by_address.values()
        (block,) = (agent for agent in agents if hasattr(agent, "circuits"))
        halves = [block.circuits[name].local for name in DEVICES]
        (pump, tank, _), panel = (devices := [half.device for half in halves]), halves[0].panel
        for hour in range(options.hours + 1):
            now_ms = block.calendar.start_ms(hour)
            span, began_s = Span(now_ms, now_ms, HOUR_MS, HORIZON), time.process_time()
            buy, sell = (price / 1000 for price in panel.prices(hour, HORIZON))
            shared = panel.rest_of_home_w(now_ms, hour, HORIZON) / 1000, buy, sell
            everyone = np.arange(options.homes)
            parts = [Part(half.appliance.foresee(span)(everyone), half.appliance.signs) for half in halves]
            ours = cheapest(parts, *shared).cost_eur + 0.2 * HORIZON * pump.setpoint_c**2  # the square's constant
            between_s, forecasts = time.process_time(), (pump.outlook(*span), tank.draws_w(*span[1:]))
            theirs, solver_s = np.transpose([rebuilt(i, *devices, *forecasts, *shared) for i in everyone])
            if hour:  # the first loads and compiles
                times_s.append([between_s - began_s, time.process_time() - between_s, solver_s.sum()])
                costs.append([ours, theirs])
            simulation.run_until(f"{hour + 1}h")
    each_ms = 1000 * np.mean(times_s, axis=0) / options.homes
    for name, ms in zip(("home-mpc", "CVXPY, rebuilt", "Clarabel within that"), each_ms, strict=True):
        print(f"{name:22}{ms:8.3f} ms a home and hour {each_ms[1] / ms:6.1f} times as fast as CVXPY")
    ours, theirs = np.swapaxes(costs, 0, 1)
    print(f"mean cost {ours.mean():.6f} against {theirs.mean():.6f} EUR; at most {abs(ours - theirs).max():.1e} apart")


if __name__ == "__main__":
    main()
