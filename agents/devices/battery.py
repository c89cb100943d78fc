"""A home battery. The defaults are the lead-acid one of Vrettos (2016, Table B.2); its rating and age are assumed."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from gridflock.agents.device import Cohort, HeatBalance, Survey
from gridflock.agents.devices.kinetic import Wells, wells
from gridflock.agents.devices.steerable import Corridor, Steerable
from gridflock.agents.devices.wear import Rainflow, life_used
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray, kernel
from gridflock.engine.clock import DAY_MS, Moment
from gridflock.engine.parameters import Parameters, Spread, parameter, spread

YEAR_MS = 365 * DAY_MS
_KWH_J = 3.6e6
_ROUNDING = 1e-6  # of a state of charge, as power is metered in single precision


class BatteryParameters(Parameters):
    model: Literal["kinetic", "simple"] = parameter("kinetic", "Whether part of the charge is bound, and comes slowly")
    capacity_kwh: Spread = spread((5, 5), "Energy in the cells when they are full", unit="kWh", low=0.01, high=1e6)
    sizes_kwh: list[Annotated[float, Field(ge=0.01, le=1e6)]] = parameter(
        [], "In its place, capacities that the households get in turn, by their number", unit="kWh"
    )
    rating_kw_kwh: float = parameter(1.0, "The converter's limit, either way", unit="kW/kWh", low=0.001, high=100)
    lowest_charge: float = parameter(0.2, "The state of charge at which it stops discharging", low=0, high=0.99)
    start_charge: Spread = spread((0.5, 0.5), "The state of charge at the start, if above that", low=0, high=1)
    charge_efficiency: float = parameter(0.8624, "From the socket to the cells", low=0.1, high=1)
    discharge_efficiency: float = parameter(0.8532, "From the cells to the socket", low=0.1, high=1)
    available_share: float = parameter(
        0.315, "Kinetic: the share of the charge that is not bound (b1)", low=0.01, high=1
    )
    rate_per_h: float = parameter(
        1.24, "Kinetic: how fast bound charge is freed (b2)", unit="1/h", low=0.001, high=1000
    )
    life_curve: list[Annotated[float, Field(ge=0)]] = parameter(
        [1505.89, 9687.24, 4.90, 9845.09, 6.59], "Cycles of range R until it fails: a1 + a2 e^(-a3 R) + a4 e^(-a5 R)"
    )
    smallest_cycle: float = parameter(0.001, "Cycles up to this range cause no wear", low=0, high=1)
    longest_life_years: float = parameter(20.0, "Its life if cycles do not end it sooner", unit="a", low=0.1, high=100)

    @model_validator(mode="after")
    def _five_numbers(self) -> Self:
        if len(self.life_curve) != 5 or self.life_curve[0] < 1:
            raise ValueError("life_curve must be five numbers, [a1, a2, a3, a4, a5], of which the first is at least 1")
        return self


@kernel
def _limits_w(
    constants: FloatArray, capacity_j: float, rating_w: float, stored_j: float, available_j: float
) -> tuple[float, float]:
    """The least and the most power at the socket that a battery can keep up for a step."""
    share, drawn_s, step_s = constants[0], constants[3], constants[4]
    resting_j = constants[1] * available_j + constants[2] * stored_j
    out_w = min(resting_j / drawn_s, (stored_j - constants[7] * capacity_j) / step_s) * constants[6]
    in_w = min((share * capacity_j - resting_j) / drawn_s, (capacity_j - stored_j) / step_s) / constants[5]
    return -min(max(out_w, 0.0), rating_w), min(max(in_w, 0.0), rating_w)


@kernel
def _run(
    constants: FloatArray,
    capacity_j: FloatArray,
    rating_w: FloatArray,
    stopped: BoolArray,
    order_w: FloatArray,
    stored_j: FloatArray,
    available_j: FloatArray,
    power_w: FloatArray,
    through_j: FloatArray,
) -> None:
    for i in range(len(order_w)):
        least_w, most_w = _limits_w(constants, capacity_j[i], rating_w[i], stored_j[i], available_j[i])
        power_w[i] = 0.0 if stopped[i] or math.isnan(order_w[i]) else min(max(order_w[i], least_w), most_w)
        drawn_w = np.float64(power_w[i])
        cells_w = drawn_w * constants[5] if drawn_w > 0 else drawn_w / constants[6]
        available_j[i] = constants[1] * available_j[i] + constants[2] * stored_j[i] + constants[3] * cells_w
        stored_j[i] += constants[4] * cells_w
        through_j[int(drawn_w < 0), i] += abs(drawn_w) * constants[4]


@kernel
def _survey(
    constants: FloatArray,
    capacity_j: FloatArray,
    rating_w: FloatArray,
    stored_j: FloatArray,
    available_j: FloatArray,
    power_w: FloatArray,
) -> tuple[int, float, float, float, float, float, float]:
    breaches, charge, usable_j, held_j, up_w, down_w = 0, 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(len(stored_j)):
        least_w, most_w = _limits_w(constants, capacity_j[i], rating_w[i], stored_j[i], available_j[i])
        lowest_j = constants[7] * capacity_j[i]
        breaches += stored_j[i] < lowest_j - _ROUNDING * capacity_j[i]
        charge += stored_j[i] / capacity_j[i]
        usable_j, held_j = usable_j + capacity_j[i] - lowest_j, held_j + max(stored_j[i] - lowest_j, 0.0)
        up_w, down_w = up_w + max(power_w[i] - least_w, 0.0), down_w + max(most_w - power_w[i], 0.0)
    return breaches, charge, math.nan, usable_j / _KWH_J, held_j / _KWH_J, up_w / 1000, down_w / 1000


@register
class Battery(Steerable):
    """A home battery, kinetic or simple, whose wear is counted in rainflow cycles. Without an order it rests.

    It has one power, which is positive while it charges, so it never charges and discharges at once.
    """

    name = "battery"
    Parameters = BatteryParameters
    forecast_is_final = True
    turn = 9

    def __init__(self, parameters: BatteryParameters, cohort: Cohort) -> None:
        super().__init__(parameters, cohort)
        sizes = parameters.sizes_kwh
        kwh = np.array(sizes)[cohort.ids % len(sizes)] if sizes else cohort.uniform("size", parameters.capacity_kwh)
        self.capacity_j, self.rating_w = _KWH_J * kwh, 1000 * parameters.rating_kw_kwh * kwh
        charge = np.maximum(cohort.uniform("charge", parameters.start_charge), parameters.lowest_charge)
        self.stored_j = charge * self.capacity_j  # E1 + E2
        self.available_j = self.wells(cohort.step_ms).share * self.stored_j  # E1
        self._constants, self._through_j = self._constants_for(cohort.step_ms), np.zeros((2, len(cohort)))
        self._cycles = Rainflow(charge, parameters.smallest_cycle)

    def wells(self, step_ms: int) -> Wells:
        """Its linear model, for steps of one length."""
        share = self.parameters.available_share if self.parameters.model == "kinetic" else 1.0
        return wells(share, self.parameters.rate_per_h, step_ms / 1000)

    def _constants_for(self, step_ms: int) -> FloatArray:
        p = self.parameters
        return np.array([*self.wells(step_ms), p.charge_efficiency, p.discharge_efficiency, p.lowest_charge])

    def step(self, now: Moment, mains: Mains) -> None:
        state = self.stored_j, self.available_j, self.power_w, self._through_j
        _run(self._constants, self.capacity_j, self.rating_w, self.stopped, self.order_w, *state)
        self._cycles.add(self.stored_j / self.capacity_j)

    def _try_w(
        self, constants: FloatArray, order_w: FloatArray, stored_j: FloatArray, free_j: FloatArray
    ) -> FloatArray:
        power_w, through_j = np.empty_like(self.power_w), np.zeros_like(self._through_j)
        _run(constants, self.capacity_j, self.rating_w, self.stopped, order_w, stored_j, free_j, power_w, through_j)
        return power_w.astype(float)

    def would_draw_w(self, order_w: FloatArray) -> FloatArray:
        """What each would make of an order in the next step."""
        return self._try_w(self._constants, order_w, self.stored_j.copy(), self.available_j.copy())

    def would_follow_w(self, orders_w: FloatArray, length_ms: int) -> FloatArray:
        """What each would make of its row of orders, for adjoining intervals from now on."""
        constants, state = self._constants_for(length_ms), (self.stored_j.copy(), self.available_j.copy())
        power_w, through_j = np.empty(orders_w.shape[::-1], dtype=np.float32), np.zeros_like(self._through_j)
        for order_w, drawn_w in zip(np.ascontiguousarray(orders_w.T), power_w, strict=True):
            _run(constants, self.capacity_j, self.rating_w, self.stopped, order_w, *state, drawn_w, through_j)
        return power_w.T

    def corridor(self, now_ms: int, length_ms: int, count: int) -> Corridor:
        """The bounds on energy are what charging alone, and discharging alone, can reach.

        Those on power are what it can keep up for an interval when it is empty, or full. A path that turns round loses
        energy, and a kinetic battery is slower in between; it then gives what it can.
        """
        constants, rating_w = self._constants_for(length_ms), self.rating_w
        bounds_w, bounds_j = [], []
        for order_w, charge in ((-rating_w, 1.0), (rating_w, self.parameters.lowest_charge)):
            path_w = self.would_follow_w(np.repeat(order_w[:, None], count, axis=1), length_ms).astype(float)
            rested_j = charge * self.capacity_j
            best_w = self._try_w(constants, order_w, rested_j, constants[0] * rested_j)
            bounds_w.append(np.where(np.abs(path_w) > np.abs(best_w[:, None]), path_w, best_w[:, None]))
            bounds_j.append(np.cumsum(path_w, axis=1) * (length_ms / 1000))
        return Corridor(bounds_w[0], bounds_w[1], bounds_j[0], bounds_j[1])

    def forecast_w(self, now_ms: int, minutes_ms: IntArray) -> FloatArray:
        return np.zeros(len(minutes_ms))

    def life_years(self) -> FloatArray:
        """At the end of a run: how long each lasts if it is always used as in this run."""
        clock, used = self.cohort.clock, life_used(self._cycles.counts(), self.parameters.life_curve)
        return 1 / np.maximum(used * YEAR_MS / (clock.end_ms - clock.start_ms), 1 / self.parameters.longest_life_years)

    def cycled_share(self) -> FloatArray:
        """How much of what each has given it took in during the run, rather than had at the start."""
        p, (taken_j, given_j) = self.parameters, self._through_j
        return np.minimum(taken_j * (p.charge_efficiency * p.discharge_efficiency) / np.maximum(given_j, 1e-9), 1.0)

    def outcomes(self) -> dict[str, FloatArray]:
        """Each one's figures for the whole run."""
        charged_kwh, discharged_kwh = self._through_j / _KWH_J
        return {
            "capacity_kwh": self.capacity_j / _KWH_J,
            "charged_kwh": charged_kwh,
            "discharged_kwh": discharged_kwh,
            "life_years": self.life_years(),
        }

    def survey(self) -> Survey:
        """A breach is a charge below the lowest."""
        state = self.stored_j, self.available_j, self.power_w
        return Survey(*_survey(self._constants, self.capacity_j, self.rating_w, *state))

    def heat_balance(self, now: Moment) -> HeatBalance:
        p, power_w = self.parameters, self.power_w.astype(float)
        return HeatBalance(self.stored_j, np.minimum(power_w * p.charge_efficiency, power_w / p.discharge_efficiency))
