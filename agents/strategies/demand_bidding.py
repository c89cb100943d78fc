"""Demand-side bidding (Alahäivälä, 2017, sections 3.2.3 and 3.3.3).

At a period's balancing gate each load commits to its plan for that period, and bids a change up and a change down, each
with its price and its rebound. The VPP takes bids against the aggregator's own imbalance, and sells the rest. When the
TSO calls, loads deliver cheapest first. One that has given its promised energy says so, and the next takes over. Each
is paid its own price for what its meter shows.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gridflock.agents.devices.space_heater import SpaceHeater
from gridflock.agents.devices.storage_heater import StorageHeater
from gridflock.agents.protocol import Mains
from gridflock.agents.registry import register
from gridflock.agents.strategies.broadcasting import Repeater, depth_for
from gridflock.agents.strategies.planning.bid_selection import select_bids
from gridflock.agents.strategies.planning.planner import PlanningParameters
from gridflock.agents.strategies.planning.rolling import RollingControl, planning_problems
from gridflock.agents.strategies.price_optimal import Dispatch, Left
from gridflock.agents.strategy import CentralControl, Feedback, Fleet, Strategy
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray
from gridflock.engine.clock import Moment
from gridflock.engine.messages import Columns
from gridflock.engine.parameters import parameter
from gridflock.markets.calendar import Calendar
from gridflock.markets.clearing import Bids
from gridflock.markets.products import Demand

_LARGEST_FLEET = 200_000
_TAKEN, _UNLISTED = -1, 2**31 - 1  # places in the merit order
_SIGNS = np.array([[-1.0], [1.0]])  # of the change in consumption, up and down


class DemandBiddingParameters(PlanningParameters):
    own_balancing: bool = parameter(True, "Whether bids are taken against the aggregator's own imbalance")
    balancing: bool = parameter(True, "Whether the other bids go into the balancing market")
    weight: float = parameter(
        0.8,
        "Of the period itself against later ones (w); at 1 a rebound is free, and at 0.5 a shift gains nothing",
        low=0.01,
        high=1,
    )
    imbalance_eur_mwh: float | None = parameter(
        None, "What an imbalance is taken to cost; left out, as the published prices suggest", unit="EUR/MWh", low=0
    )
    nodes: int = parameter(50, "The most nodes of the search for the best selection", low=1, high=10**7)
    gap: float = parameter(0.005, "The search also ends this near to its bound", low=0, high=1)


class Verdict(NamedTuple):
    """Each bid's household, direction (0 up, 1 down) and place in the merit order."""

    period: int
    bids: Columns


class _Round:
    """A block's bids for one period. Arrays with two rows hold up and down."""

    def __init__(self, free_w: FloatArray, mean_w: FloatArray, full_w: FloatArray, premium_eur_mwh: FloatArray) -> None:
        self.free_w, self.mean_w, self.full_w, self.premium_eur_mwh = free_w, mean_w, full_w, premium_eur_mwh
        self.places = np.full(mean_w.shape, _UNLISTED, dtype=np.int32)
        self.called_w, self.delivered_j = np.zeros((2, *mean_w.shape))
        self.told = np.zeros(mean_w.shape, dtype=bool)  # that it has delivered all it promised

    @property
    def taken_w(self) -> FloatArray:
        return self.mean_w * (self.places == _TAKEN)


class _Local(RollingControl):
    report_bytes = 1

    def __init__(self, parameters: DemandBiddingParameters, device: Any, calendar: Calendar) -> None:
        super().__init__(parameters, device, calendar)
        self.offer_bytes = 2 * 4 * (self.horizon + 2)
        self._rounds: dict[int, _Round] = {}
        self._active: _Round | None = None  # the running period's, once any of its bids is in use
        self._acting = np.zeros((2, len(device.cohort)), dtype=bool)  # in the step that has not been metered yet

    def committed_w(self, period: int) -> FloatArray | None:
        bids = self._rounds.get(period)
        return None if bids is None else bids.free_w + np.sum(_SIGNS * bids.taken_w, axis=0)

    def began(self) -> None:
        bids = self._rounds.get(self.period)
        self._active = bids if bids is not None and (bids.taken_w.any() or bids.called_w.any()) else None

    def offer(self, now: Moment, period: int) -> tuple[float, Columns] | Left:
        if (bids := self._rounds.get(period)) is not None:
            left_s = (self.calendar.start_ms(period + 1) - now.time_ms) / 1000
            left_w = (
                np.minimum(bids.full_w, self._left_j(bids) / left_s) * (bids.places >= 0) * (bids.places < _UNLISTED)
            )
            return Left(*map(int, np.maximum(left_w - bids.called_w, 0).sum(axis=1)))
        free_w, options = self.flexibility(now, period)
        mean_w, premium = (np.array([option[k] for option in options]) for k in range(2))
        burst = self.calendar.period_ms / now.step_ms if self.planner.bursts else 1.0
        full_w = np.minimum([free_w, self.device.rating_w - free_w], burst * mean_w)
        self._rounds[period] = _Round(free_w, mean_w, full_w, premium)
        sides, members = offered = np.nonzero(mean_w)
        rebound_w = np.concatenate([option.rebound_w[option.change_w > 0] for option in options])
        columns = (
            self.device.cohort.ids[members],
            sides.astype(np.int8),
            mean_w[offered],
            full_w[offered],
            premium[offered],
        )
        return float(free_w.sum(dtype=float)), Columns((*columns, rebound_w))

    def receive(self, now: Moment, content: Verdict | Dispatch, heard: BoolArray) -> None:
        if (bids := self._rounds.get(content.period)) is None:
            return
        if isinstance(content, Verdict):
            (households, sides, places), ids = content.bids, self.device.cohort.ids
            ours = (households >= ids[0]) & (households <= ids[-1])
            bids.places[sides[ours], np.searchsorted(ids, households[ours])] = places[ours]
        else:
            share = np.clip(content.depth - bids.places, 0, 1) * (bids.places != _TAKEN)
            share[1 - content.direction] = 0
            np.copyto(bids.called_w, bids.full_w * share, where=heard)
            self._active = bids

    def _meter(self, bids: _Round) -> None:
        """Count the last step towards the bids that were acting in it."""
        bids.delivered_j += (
            self._acting * _SIGNS * (self.device.power_w - bids.free_w) * (self.device.cohort.step_ms / 1000)
        )
        self._acting[:] = False

    def _left_j(self, bids: _Round) -> FloatArray:
        return np.maximum(bids.mean_w * (self.calendar.period_ms / 1000) - bids.delivered_j, 0)

    def control(self, now: Moment, mains: Mains | None = None) -> None:
        super().control(now)
        if mains is not None and (bids := self._active) is not None:
            self._meter(bids)
            change_w = bids.taken_w + np.minimum(bids.called_w, self._left_j(bids) / now.step_s)
            self._acting, self.ordered_w = change_w > 0, bids.free_w + np.sum(_SIGNS * change_w, axis=0)
            self.planner.follow(self.ordered_w)

    def _used_up(self) -> BoolArray:
        bids = self._active
        assert bids is not None
        self._meter(bids)
        return (
            (bids.called_w > 0)
            & ~bids.told
            & (self._left_j(bids) < 1e-3 * bids.mean_w * self.calendar.period_ms / 1000)
        )

    def reports_at(self, now: Moment) -> bool:
        return self._active is not None and bool(self._used_up().any())

    def report(self, now: Moment, heard: BoolArray) -> Columns:
        assert self._active is not None
        self._active.told |= (telling := self._used_up() & heard)
        sides, members = np.nonzero(telling)
        return Columns(
            (self.device.cohort.ids[members], sides, self._active.places[telling], np.full(len(sides), self.period))
        )

    def close(self, now: Moment, period: int) -> None:
        if (bids := self._rounds.pop(period, None)) is not None and self._active is not None:
            self._meter(bids)
            paid_mwh = np.clip(bids.delivered_j, 0, bids.mean_w * (self.calendar.period_ms / 1000)) / 3.6e9
            self.panel.reward("regulation", np.sum(paid_mwh * bids.premium_eur_mwh, axis=0))
            self.panel.add("delivered_kwh", 1000 * paid_mwh.sum())
        self._active = None


class _Central(CentralControl):
    def __init__(self, parameters: DemandBiddingParameters, size: int, calendar: Calendar) -> None:
        super().__init__(parameters, size, calendar)
        self._listed_kw: dict[int, list[FloatArray]] = {}  # by period: each direction's loads, cheapest first
        self._repeater, self._called = Repeater(), -1

    def _take(
        self, period: int, costs: FloatArray, sides: IntArray, premium: FloatArray, change_kw: FloatArray
    ) -> BoolArray:
        """The bids that it takes against the aggregator's own imbalance."""
        parameters, desk, count = self.parameters, self.desk, costs.shape[1]
        short_kw = desk.outlook.expected_kw(period, count) - desk.outlook.bought_kw[period : period + count]
        short_kw /= desk.weight
        taken, helpful = np.zeros(len(sides), dtype=bool), sides == (short_kw[0] < 0)
        if (
            parameters.own_balancing
            and not desk.outlook.trades_after_bidding
            and helpful.any()
            and 2 * abs(short_kw[0]) > np.abs(change_kw[helpful, 0]).min()
        ):
            limits = {"nodes": parameters.nodes, "gap": parameters.gap}
            selection = select_bids(premium[helpful], change_kw[helpful], short_kw, costs, parameters.weight, **limits)
            if selection is None:
                desk.record("failed_solve_count", 1)
            else:
                taken[helpful] = selection.taken
                desk.record("gap_percent", selection.gap_percent)
                desk.record("taken_kwh", np.abs(change_kw[taken, 0]).sum() * self.calendar.simulated_h(period))
        return taken

    def bids(self, period: int, offer: Any) -> tuple[Bids, Bids] | None:
        parameters, desk = self.parameters, self.desk
        if isinstance(offer, Left):
            offer.record(desk)
            return None
        free_w, (households, sides, mean_w, full_w, premium, rebound_w) = offer
        count = min(1 + rebound_w.shape[1], desk.outlook.planned_until - period)  # later days are still to be bought
        change_kw = np.column_stack([_SIGNS[sides, 0] * mean_w, rebound_w[:, : count - 1]]) / 1000
        costs = desk.outlook.imbalance_costs(period, count)
        if parameters.imbalance_eur_mwh is not None:
            costs[:] = parameters.imbalance_eur_mwh
        desk.declare(period, free_w / 1000)
        taken = self._take(period, costs, sides, premium, change_kw)
        desk.declare(period, free_w / 1000 + change_kw[taken, 0].sum())
        rebound_eur = np.sum(np.where(change_kw > 0, costs[0], -costs[1])[:, 1:] * change_kw[:, 1:], axis=1)
        price = np.ceil(premium + (parameters.weight < 1) * np.maximum(rebound_eur, 0) / (mean_w / 1000))
        places, curves = np.where(taken, _TAKEN, _UNLISTED).astype(np.int32), []
        self._listed_kw[period] = []
        for side in range(2):
            listed = np.flatnonzero((sides == side) & ~np.isin(households, households[taken]) & parameters.balancing)
            listed = listed[np.lexsort((households[listed], premium[listed], price[listed]))]
            places[listed] = np.arange(len(listed))
            self._listed_kw[period].append(full_w[listed] / 1000)
            curves.append(Bids(price[listed], mean_w[listed] / 1000))
        desk.instruct(Verdict(period, Columns((households, sides, places))))
        return curves[0], curves[1]

    def command(self, now: Moment, demand: Demand, feedback: Feedback | None) -> Dispatch | None:
        period = self.calendar.period_at(now.time_ms)
        self._listed_kw.pop(period - 1, None)
        if period != self._called and not demand.ordered:
            return None
        if feedback is not None:
            _, sides, places, periods = feedback.content
            for side, listed_kw in enumerate(self._listed_kw[period]):
                listed_kw[places[(sides == side) & (periods == period)]] = 0.0
            self.desk.record("relieved_count", len(places))
        self._called, side = period, int(demand.ordered < 0)
        depth = depth_for(self._listed_kw[period][side], abs(demand.ordered))
        return self._repeater.due(now, Dispatch(period, side, depth))


@register
class DemandBidding(Strategy):
    """Each heater prices its regulation and its rebound; the VPP balances itself with some bids, and sells the rest."""

    name = "demand-bidding"
    suits = (StorageHeater, SpaceHeater)
    Parameters = DemandBiddingParameters
    Local = _Local
    Central = _Central

    @classmethod
    def problems(cls, fleet: Fleet, step_ms: int, period_ms: int) -> Iterator[str]:
        yield from planning_problems(fleet, period_ms)
        if fleet.size > _LARGEST_FLEET:
            yield (
                f"it weighs each load's bid, and takes at most {_LARGEST_FLEET:,} loads; found {fleet.size:,}. "
                "Simulate fewer with a larger households.represents, or use price-optimal"
            )
