"""The [dispatch] table: what a VPP's portfolio of units and fleets is run for (Koch, 2012, section 6.4)."""

import math
from typing import Any, Literal, Self

from pydantic import model_validator

from gridflock.engine.parameters import Duration, Parameters, Period, Spread, parameter, spread

Objective = Literal[
    "least-cost",
    "market",
    "balancing",
    "primary-reserve",
    "secondary-reserve",
    "tertiary-reserve",
    "peak-shaving",
    "capacity-firming",
    "ramp-reduction",
]


class DispatchSettings(Parameters):
    """How the VPP dispatches the units, and the fleets that join them."""

    objective: Objective = parameter("market", "What it is run for")
    fleets: list[str] = parameter([], "Fleets of thermostatic loads that it dispatches, each as one battery")
    aggregator: str | None = parameter(None, "Whose VPP it is; left out, the households' supplier's")
    horizon: Period = parameter("24h", "How far each plan looks ahead")
    every: Period | None = parameter(None, "Time between plans within the day; left out, a market period")
    import_mw: float | None = parameter(
        None, "The most that all of the VPP draws; left out, any, or for least-cost none", unit="MW", low=0
    )
    export_mw: float | None = parameter(
        None, "The most that it feeds in; left out, any, or for least-cost and peak-shaving none", unit="MW", low=0
    )
    line_limits: bool = parameter(False, "Whether plans keep DC flows within `network.loading_percent`")
    infeasible: Literal["stop", "warn"] = parameter(
        "stop", "Whether a plan that must break a limit of power ends the run, or breaks it as little as it can"
    )
    spread_eur_mwh: float = parameter(
        1.0, "Between the prices at which it expects to buy and to sell", unit="EUR/MWh", low=0.001, high=1e4
    )
    update_eur_h: float = parameter(
        0.0, "Times the square of a state of charge's distance from the day-ahead plan", unit="EUR/h", low=0, high=1e9
    )
    peak_eur_mw: float = parameter(
        1707.0, "Price of a month's highest import, or reward for its lowest export", unit="EUR/MW", low=0, high=1e7
    )
    ramp_eur_h_mw2: float = parameter(
        100.0, "Weight of the exchange's ramps in ramp-reduction; assumed", unit="EUR h/MW²", low=0, high=1e6
    )
    reserve_mw: float | None = parameter(
        None, "The band each way, which the reserve objectives require", unit="MW", low=0.001, high=1e5
    )
    store_share: float | None = parameter(
        None, "The stores' share of it, with the rest on plants; left out, by the room that they have", low=0, high=1
    )
    endurance: Duration = parameter("15min", "For how long stores keep the energy and the room for their whole band")
    fleet_charge: Spread = spread((0.3, 0.7), "The states of charge between which fleets are planned", low=0, high=1)
    fleet_reach: float = parameter(
        0.6, "How far a fleet is planned from its forecast, over the way to all off or all on", low=0, high=1
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.objective.endswith("reserve") and self.reserve_mw is None:
            raise ValueError(f"the objective {self.objective} needs reserve_mw")
        if not self.objective.endswith("reserve") and (self.reserve_mw, self.store_share) != (None, None):
            raise ValueError(f"reserve_mw and store_share go with a reserve objective, not with {self.objective}")
        if self.every is not None and self.every > self.horizon:
            raise ValueError("every must not be longer than horizon")
        return self

    @property
    def exchange_mw(self) -> tuple[float, float]:
        """The lowest and the highest net import."""
        most_in = 0.0 if self.objective == "least-cost" else math.inf
        most_out = 0.0 if self.objective in ("least-cost", "peak-shaving") else math.inf
        return (
            -(most_out if self.export_mw is None else self.export_mw),
            most_in if self.import_mw is None else self.import_mw,
        )


class Contract(Parameters):
    """What the VPP is told of its portfolio before the run. States and forecasts come by messages."""

    settings: DispatchSettings
    nodes: Any  # of `Node`, in the order of the units' numbers
    intraday: bool = True  # whether a position can still be changed after the day-ahead order
    lines: Any = None  # `Lines`, if their limits count
