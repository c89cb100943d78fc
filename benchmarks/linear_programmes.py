"""The heaters' plans as a user would write them: one `scipy.optimize.linprog` call per house and period.

They share nothing with gridflock's own solvers, not even the discretisation of the house. The tests use them too.
"""

import time

import numpy as np
from scipy.linalg import expm
from scipy.optimize import linprog

from gridflock.agents.strategies.planning.banded_lp import PENALTY
from gridflock.agents.strategies.planning.charging import StoragePlanner
from gridflock.agents.strategies.planning.heating import HeatingPlanner
from gridflock.agents.strategies.planning.planner import Plans

calls_s: list[float] = []  # the time within each call, without building its matrices


def _timed(*arguments, **options):
    began_s = time.perf_counter()
    result = linprog(*arguments, **options)
    calls_s.append(time.perf_counter() - began_s)
    return result


def heating_lp(house, rating_w, setpoint_c, state, price, block_of, outside_c, sun_w_m2, swing_k, period_s):
    """The variables: heating over the rating, air, mass, and the discomfort in each period and each block."""
    air, mass, to_outside, to_mass, mass_outside, to_other, other_w, window_m2 = house
    system = np.zeros((4, 4))
    system[0] = -(to_outside + to_mass + to_other) / air, to_mass / air, 1 / air, 0
    system[1] = to_mass / mass, -(to_mass + mass_outside) / mass, 0, 1 / mass
    stay, push = np.hsplit(expm(system * period_s)[:2], 2)
    driven = push @ [to_outside * outside_c + window_m2 * sun_w_m2 + other_w, mass_outside * outside_c]
    driven[:, 0] += stay @ state[:2]
    count, blocks = len(price), (block_of == np.arange(block_of[-1] + 1)[:, None]).astype(float)
    one, before, none, spare = np.eye(count), np.eye(count, k=-1), np.zeros((count, count)), 0 * blocks.T
    dynamics = np.block(
        [
            [-push[0, 0] * rating_w * one, one - stay[0, 0] * before, -stay[0, 1] * before, none, spare],
            [-push[1, 0] * rating_w * one, -stay[1, 0] * before, one - stay[1, 1] * before, none, spare],
        ]
    )
    comfort = np.block(
        [
            [none, one, none, -one, spare],
            [none, -one, none, -one, spare],
            [spare.T, -blocks, spare.T, spare.T, -np.eye(len(blocks))],
        ]
    )
    means = -setpoint_c * blocks.sum(axis=1) + state[2] * np.eye(1, len(blocks))[0]
    limits = np.concatenate([np.full(count, setpoint_c + swing_k), np.full(count, swing_k - setpoint_c), means])
    cost = np.concatenate([price / np.abs(price).max(), np.zeros(2 * count), np.full(count + len(blocks), PENALTY)])
    bounds = [(0, 1)] * count + [(None, None)] * 2 * count + [(0, None)] * (count + len(blocks))
    return _timed(cost, comfort, limits, dynamics, driven.ravel(), bounds)


def charging_lp(price, need, most, start, low, high):
    """The variables: what is bought in each period."""
    totals, idle = np.tril(np.ones((len(price), len(price)))), start - np.cumsum(need)
    return _timed(price, np.vstack([totals, -totals]), np.append(high - idle, idle - low), bounds=np.c_[0 * most, most])


class HeatingByLinprog(HeatingPlanner):
    def solve(self, now_ms, first, state, prices, panel):
        device, calendar, price = self.device, self.calendar, prices.buy_eur_mwh
        block_of = np.arange(first, first + len(price)) // self.block - first // self.block
        weather = self.weather(now_ms, calendar.start_ms(first), calendar.period_ms, len(price))
        shared = price, block_of, *weather, self.parameters.swing_k, calendar.period_ms / 1000
        houses = zip(np.transpose(device.houses), device.rating_w, device.setpoint_c, state.T, strict=True)
        shares = np.array([heating_lp(*house, *shared).x[: len(price)] for house in houses])
        return Plans(shares * device.rating_w[:, None], np.zeros(len(shares)))


class ChargingByLinprog(StoragePlanner):
    def solve(self, now_ms, first, state, prices, panel):
        device, calendar, price = self.device, self.calendar, prices.buy_eur_mwh
        degrees_k = device.degrees_k(now_ms, calendar.start_ms(first), calendar.period_ms, len(price))
        per_kw, plans = 1 / calendar.period_ms, []
        stores = zip(device.loss_w_k, device.rating_w, per_kw * state[0], per_kw * device.capacity_j, strict=True)
        for loss_w_k, rating_w, start, full in stores:
            need, most = loss_w_k * degrees_k / 1000, np.full(len(price), rating_w / 1000)
            plans.append(charging_lp(price, need, most, start, self.parameters.lowest_level * full, 0.98 * full).x)
        return Plans(1000 * np.array(plans), np.zeros(len(plans)))
