"""The Power Node (Koch, 2012, chapter 5): one energy balance for any plant, load or store.

    C dx/dt = eta_l u_l - u_g / eta_g + xi - w - a (x - x_rest)        (equation 5.3)

u_g is fed into the grid and u_l drawn from it; xi is supplied from outside, or demanded if negative; w is the part of
xi that is curtailed, spilled or not served. Power is in MW, energy in MWh and time in hours.
"""

import math
from typing import Any, Literal, NamedTuple, Self

from pydantic import model_validator

from gridflock.engine.parameters import Parameters, parameter

Kind = Literal[
    "thermal-plant",
    "wind",
    "pv",
    "load",
    "sheddable-load",
    "battery",
    "pumped-hydro",
    "reservoir-hydro",
    "thermal-load",
]
ProfileName = Literal["wind_power", "pv_power", "demand", "inflow", "heat_demand", "constant"]

_MOST_MW = 200_000.0
_STORE = {"capacity_mwh": None, "lowest_charge": 0.0, "highest_charge": 1.0, "start_charge": 0.5}
_STORE |= {"end_charge": None, "loss_mw": 0.0, "rest_charge": 0.0}
_PUMP = _STORE | {"charge_mw": None}
_FED = {"forecast_error": None, "curtail_eur_mwh": 0.0}
_PLANT = {"lowest_mw": 0.0, "ramp_mw_h": None, "ramp_eur_h_mw2": 0.0}
_HEAT = {"profile": "heat_demand", "profile_mw": None, "forecast_error": None, "lost_load_eur_mwh": 1000.0}
_RIVER = _FED | {"profile": "inflow", "profile_mw": None}
# The keys that each kind takes, with defaults from Koch's Tables 6.5 and 6.6 and efficiencies that fit his losses.
KEYS: dict[str, dict[str, Any]] = {
    "thermal-plant": _PLANT | {"efficiency": 0.45, "cost_eur_mwh": 70.0},
    "wind": _FED | {"profile": "wind_power", "cost_eur_mwh": 10.0},
    "pv": _FED | {"profile": "pv_power", "cost_eur_mwh": 3.0},
    "load": {"profile": "demand", "forecast_error": None},
    "sheddable-load": {"profile": "demand", "forecast_error": None, "lost_load_eur_mwh": 1000.0},
    "battery": _PUMP
    | {"charge_efficiency": 0.88, "discharge_efficiency": 0.88, "cost_eur_mwh": 50.0, "lowest_charge": 0.2},
    "pumped-hydro": _PUMP | _RIVER | {"charge_efficiency": 0.85, "discharge_efficiency": 0.9, "cost_eur_mwh": 5.0},
    "reservoir-hydro": _STORE | _RIVER | {"discharge_efficiency": 0.9, "cost_eur_mwh": 5.0},
    "thermal-load": _STORE
    | _HEAT
    | {"charge_efficiency": 1.0, "lowest_charge": 0.2, "rest_charge": 0.2, "comfort_eur_h": 100.0},
}


def _share(meaning: str, low: float = 0.0) -> Any:
    return parameter(None, meaning, low=low, high=1)


def _power(meaning: str) -> Any:
    return parameter(None, meaning, unit="MW", low=0, high=_MOST_MW)


class UnitTable(Parameters):
    """A plant, load or store that the VPP dispatches. docs/models/power-nodes.md has each kind's keys and defaults."""

    kind: Kind = parameter(..., "What it is")
    rating_mw: float = parameter(
        ..., "The most that it feeds in; of a load, the most that it draws", unit="MW", low=0, high=_MOST_MW
    )
    bus: int | None = parameter(None, "pandapower's index of its bus; left out, it is outside the network", low=0)
    lowest_mw: float | None = _power("A plant's lowest output; it never stops")
    charge_mw: float | None = _power("The most that a store draws; left out, `rating_mw`")
    capacity_mwh: float | None = parameter(None, "The size of a store; required", unit="MWh", low=1e-6, high=1e9)
    efficiency: float | None = _share("From a plant's fuel to the grid", 0.01)
    charge_efficiency: float | None = _share("From the grid to the store", 0.01)
    discharge_efficiency: float | None = _share("From the store to the grid", 0.01)
    lowest_charge: float | None = _share("The state of charge below which a store gives nothing")
    highest_charge: float | None = _share("The one above which it takes nothing")
    start_charge: float | None = _share("The one at the start")
    end_charge: float | None = _share(
        "The least at the end of each plan and of the run, and a thermal load's set-point; left out, `start_charge`"
    )
    loss_mw: float | None = _power("A store's standing loss over its distance from `rest_charge`")
    rest_charge: float | None = _share("The state of charge that a store tends to when left alone")
    ramp_mw_h: float | None = parameter(None, "A plant's fastest change; left out, any", unit="MW/h", low=0)
    profile: ProfileName | None = parameter(None, "What its supply or demand follows: that key of [inputs], if given")
    profile_mw: float | None = _power(
        "A store's inflow or heat demand at the profile's peak; left out, half of `rating_mw`, or none if it pumps"
    )
    forecast_error: float | None = parameter(
        None, "Of the profile 24 hours ahead, as a share; left out, as in [forecasts], or for wind 0.2", low=0, high=5
    )
    cost_eur_mwh: float | None = parameter(None, "Fuel, upkeep and wear per MWh fed in", unit="EUR/MWh")
    ramp_eur_h_mw2: float | None = parameter(
        None, "Times the square of a plant's ramp in MW/h, its cost per hour", unit="EUR h/MW²", low=0, high=1e6
    )
    curtail_eur_mwh: float | None = parameter(None, "Cost of curtailing or spilling", unit="EUR/MWh", low=0)
    lost_load_eur_mwh: float | None = parameter(None, "Cost of demand that is not served", unit="EUR/MWh", low=0)
    comfort_eur_h: float | None = parameter(
        None, "Times the square of a thermal load's distance from its set-point", unit="EUR/h", low=0, high=1e9
    )

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_kind(cls, given: Any) -> Any:
        kind = given.get("kind") if isinstance(given, dict) else None
        return KEYS[kind] | given if isinstance(kind, str) and kind in KEYS else given

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        keys = ["kind", "rating_mw", "bus", *KEYS[self.kind]]
        if strange := [key for key, value in self if value is not None and key not in keys]:
            raise ValueError(f"a {self.kind} has no {' or '.join(strange)}; its keys are {', '.join(keys)}")
        if "capacity_mwh" in keys and self.capacity_mwh is None:
            raise ValueError(f"a {self.kind} needs capacity_mwh")
        node = node_of("", self)
        if node.least_mw > self.rating_mw:
            raise ValueError("lowest_mw must not be above rating_mw")
        for key, mwh in (("start_charge", node.initial_mwh), ("end_charge", node.final_mwh)):
            if not node.lowest_mwh <= mwh <= node.highest_mwh:
                raise ValueError(f"{key} must lie from lowest_charge to highest_charge")
        return self


class Node(NamedTuple):
    """The numbers of equation 5.3, and the costs of equation 6.32."""

    name: str
    kind: str
    feed_mw: float = 0.0  # the most u_g
    draw_mw: float = 0.0  # the most u_l
    least_mw: float = 0.0
    capacity_mwh: float = 0.0
    efficiency: float = 1.0
    charge_efficiency: float = 1.0
    lowest_mwh: float = 0.0
    highest_mwh: float = 0.0
    initial_mwh: float = 0.0
    final_mwh: float = 0.0
    rest_mwh: float = 0.0
    loss_mw: float = 0.0
    ramp_mw_h: float = math.inf
    peak_mw: float = 0.0  # xi where its profile is 1
    cost_eur_mwh: float = 0.0
    ramp_eur_h_mw2: float = 0.0
    waste_eur_mwh: float = 0.0  # of |w|
    comfort_eur_h: float = 0.0
    band_mw: float = 0.0  # the reserve that it holds each way

    @property
    def is_plant(self) -> bool:
        """Whether it burns as much fuel as it needs."""
        return self.kind == "thermal-plant"

    @property
    def is_variable(self) -> bool:
        """Whether its power follows a profile, with no store in between."""
        return bool(self.peak_mw) and not self.capacity_mwh

    @property
    def room_mw(self) -> float:
        """The widest symmetric reserve that it could hold."""
        if self.feed_mw and self.draw_mw:
            return min(self.feed_mw, self.draw_mw)
        return (self.feed_mw + self.draw_mw - self.least_mw) / 2 if self.is_plant or self.capacity_mwh else 0.0

    def decay(self, hours: float) -> tuple[float, float]:
        """The f and g of one exact step: E' = rest + f (E - rest) + g (the net flow into the store)."""
        if not self.loss_mw:
            return 1.0, hours
        rate = self.loss_mw / self.capacity_mwh
        return math.exp(-rate * hours), -math.expm1(-rate * hours) / rate

    def into_store(self, power_mw: float) -> float:
        """What a draw from the grid, or if negative a feed, does to the store."""
        return power_mw * self.charge_efficiency if power_mw > 0 else power_mw / self.efficiency

    def from_grid(self, flow_mw: float) -> float:
        """The inverse of `into_store`."""
        return flow_mw / self.charge_efficiency if flow_mw > 0 else flow_mw * self.efficiency

    def flows_within_limits(self, stored_mwh: float, hours: float) -> tuple[float, float]:
        """The net flows that leave the store just empty, and just full."""
        kept, gain = self.decay(hours)
        drift_mwh = self.rest_mwh + kept * (stored_mwh - self.rest_mwh)
        return (self.lowest_mwh - drift_mwh) / gain, (self.highest_mwh - drift_mwh) / gain


def node_of(name: str, table: UnitTable) -> Node:
    """A unit as a power node."""
    kind, power_mw, size_mwh = table.kind, table.rating_mw, table.capacity_mwh or 0.0
    is_load, pumps = kind.endswith("load"), "charge_mw" in KEYS[kind]
    peak_mw = power_mw * bool(table.profile)
    if size_mwh:
        peak_mw = peak_mw / 2 * (not pumps) if table.profile_mw is None else table.profile_mw
    final = table.start_charge if table.end_charge is None else table.end_charge
    charges = table.lowest_charge, table.highest_charge, table.start_charge, final, table.rest_charge
    lowest, highest, initial, last, rest = (size_mwh * (charge or 0.0) for charge in charges)
    return Node(
        name,
        kind,
        feed_mw=power_mw * (not is_load),
        draw_mw=power_mw * (is_load or pumps) if table.charge_mw is None else table.charge_mw,
        least_mw=table.lowest_mw or 0.0,
        capacity_mwh=size_mwh,
        efficiency=table.efficiency or table.discharge_efficiency or 1.0,
        charge_efficiency=table.charge_efficiency or 1.0,
        lowest_mwh=lowest,
        highest_mwh=highest,
        initial_mwh=initial,
        final_mwh=last,
        rest_mwh=rest,
        loss_mw=table.loss_mw or 0.0,
        ramp_mw_h=math.inf if table.ramp_mw_h is None else table.ramp_mw_h,
        peak_mw=-peak_mw if is_load else peak_mw,
        cost_eur_mwh=table.cost_eur_mwh or 0.0,
        ramp_eur_h_mw2=table.ramp_eur_h_mw2 or 0.0,
        waste_eur_mwh=table.curtail_eur_mwh or table.lost_load_eur_mwh or 0.0,
        comfort_eur_h=table.comfort_eur_h or 0.0,
    )


def conversion_loss(fed: float, drawn: float, efficiency: float, charge_efficiency: float) -> float:
    """What is lost between the grid and the node, in the unit of the first two."""
    return (1 / efficiency - 1) * fed + (1 - charge_efficiency) * drawn


class Step(NamedTuple):
    """What a node did in one step."""

    power_mw: float  # u_l - u_g: one number, so it never does both
    external_mw: float  # xi, which for a plant is its fuel
    wasted_mw: float  # w
    stored_mwh: float  # afterwards
    standing_loss_mwh: float


def advance(node: Node, stored_mwh: float, before_mw: float, order_mw: float, external_mw: float, hours: float) -> Step:
    """Follow an order to draw, or if negative to feed, as far as the node can. NaN leaves it to itself.

    A plant then holds its output, a thermal load seeks its set-point, a store rests, and nothing is curtailed or shed.
    `before_mw` is its power in the last step, or NaN.
    """
    if node.capacity_mwh:
        return _advance_store(node, stored_mwh, order_mw, external_mw, hours)
    if node.is_plant:
        power_mw = order_mw
        if not math.isnan(before_mw):
            reach_mw = node.ramp_mw_h * hours
            power_mw = before_mw + (
                0.0 if math.isnan(order_mw) else min(max(order_mw - before_mw, -reach_mw), reach_mw)
            )
        power_mw = -node.least_mw if math.isnan(power_mw) else min(max(power_mw, -node.feed_mw), -node.least_mw)
        return Step(power_mw, -power_mw / node.efficiency, 0.0, 0.0, 0.0)
    power_mw = -external_mw
    if node.kind != "load" and not math.isnan(order_mw):
        power_mw = min(max(order_mw, min(power_mw, 0.0)), max(power_mw, 0.0))
    return Step(power_mw, external_mw, external_mw + power_mw, 0.0, 0.0)


def _advance_store(node: Node, stored_mwh: float, order_mw: float, external_mw: float, hours: float) -> Step:
    (kept, gain), (least_mw, most_mw) = node.decay(hours), node.flows_within_limits(stored_mwh, hours)
    above_rest_mwh, serves = stored_mwh - node.rest_mwh, node.peak_mw < 0
    if math.isnan(order_mw):
        order_mw = node.from_grid(least_mw + (node.final_mwh - node.lowest_mwh) / gain - external_mw) * serves
    power_mw, wasted_mw = min(max(order_mw, -node.feed_mw), node.draw_mw), 0.0
    flow_mw = node.into_store(power_mw) + external_mw
    if flow_mw > most_mw:
        wasted_mw = min(flow_mw - most_mw, max(external_mw, 0.0))
        power_mw = max(node.from_grid(most_mw - external_mw + wasted_mw), min(power_mw, 0.0))
    elif flow_mw < least_mw:  # a thermal load's users come first
        power_mw = min(node.from_grid(least_mw - external_mw), node.draw_mw if serves else max(power_mw, 0.0))
        if serves and power_mw == node.draw_mw:
            wasted_mw = max(node.into_store(power_mw) + external_mw - least_mw, external_mw)
    flow_mw = node.into_store(power_mw) + external_mw - wasted_mw
    after_mwh = node.rest_mwh + kept * above_rest_mwh + gain * flow_mw
    return Step(power_mw, external_mw, wasted_mw, after_mwh, (1 - kept) * above_rest_mwh + (hours - gain) * flow_mw)
