"""The aggregator and the VPP of a run with `[network.caps]`: they claim room in the network, and keep to what they get.

Neither can steer one area apart from the others, so the tightest grid agent decides for a whole fleet.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gridflock.agents import protocol as say
from gridflock.agents.aggregator import Aggregator
from gridflock.agents.caps import ACTIVATION, BOTH, DIRECTIONS, DOWN, UP, Cap, Claim, Grant, Held, Lot, Shift
from gridflock.agents.desk import Desk
from gridflock.agents.vpp import Vpp
from gridflock.engine.arrays import FloatArray
from gridflock.engine.clock import Moment
from gridflock.engine.host import Host
from gridflock.engine.messages import Message
from gridflock.markets.clearing import Bids, bundle
from gridflock.markets.gates import BALANCING, DAY_AHEAD, INTRADAY, Gates
from gridflock.markets.products import Commitment, Demand, Products


class _EarlyGates(Gates):
    """Bids of flexibility are ready one tick before their gate."""

    def tick_ms(self, gate: str, subject: int) -> int:
        return super().tick_ms(gate, subject) - self.calendar.clock.step_ms * (gate not in (DAY_AHEAD, INTRADAY))


class CappedAggregator(Aggregator):
    """It holds each bid back for a tick, until the grid agents have answered. Dear balancing power is cut first."""

    gates = _EarlyGates

    def __init__(self, model: Host, address: str, *, terms: Products, backers: list[str], **others: Any) -> None:
        super().__init__(model, address, **others)
        self._terms, self._backers = terms, backers
        self._bids: dict[Lot, say.ReserveBid | say.BalancingBid] = {}

    def _reserve_lot(self, fleet: str, day: int) -> Lot:
        direction = BOTH if self._terms.terms(product := self.products[fleet]).symmetric else UP
        return Lot(fleet, product.value, direction, self.calendar.day_starts[day])

    def send(self, channel: str, message: Message) -> None:
        if isinstance(message, say.ReserveBid):
            lot, mw, subject = self._reserve_lot(message.fleet, message.day), message.mw, message.day
        elif isinstance(message, say.BalancingBid):
            lot = Lot(message.fleet, BALANCING, UP if message.direction > 0 else DOWN, message.period)
            mw, subject = np.array([math.fsum(message.mw)]), message.period
        else:
            super().send(channel, message)
            return
        self._bids[lot] = message
        due_ms = Gates(self.calendar, self.rules).tick_ms(lot.market, subject)
        super().send("vpp", Claim(lot, mw, due_ms, message.tilt if isinstance(message, say.ReserveBid) else None))

    def down(self, now: Moment, mail: Sequence[Message]) -> None:
        for message in mail:
            if isinstance(message, say.Award):
                self.send("vpp", Held(self._reserve_lot(message.fleet, message.day), message.mw, message.tilt))
            elif isinstance(message, say.Activation):
                for direction, sign in ((UP, 1), (DOWN, -1)):
                    lot = Lot(message.fleet, ACTIVATION, direction, self.calendar.running(now.time_ms))
                    self.send("vpp", Held(lot, np.array([max(sign * message.first_mw, sign * message.last_mw, 0.0)])))
        super().down(now, mail)

    def up(self, now: Moment, mail: Sequence[Message]) -> None:
        grants = [message for message in mail if isinstance(message, Grant)]
        for lot in sorted({grant.lot for grant in grants}):
            bid, own = self._bids.pop(lot), [grant for grant in grants if grant.lot == lot]
            mw = np.min([grant.mw for grant in own], axis=0)
            if isinstance(bid, say.ReserveBid):
                self._place_reserve(lot, bid, mw, own)
            else:
                self._place_balancing(lot, bid, float(mw[0]), own)
        super().up(now, [message for message in mail if not isinstance(message, Grant)])

    def _place_reserve(self, lot: Lot, bid: say.ReserveBid, granted_mw: FloatArray, grants: list[Grant]) -> None:
        mw, slices = self._by_block(self.products[bid.fleet], bid.day, granted_mw), len(bid.price_eur_mw_h)
        # A bid that is cut to below the minimum is lost altogether. What backs a pool is not sold, and has no minimum.
        if self._trading and not bid.firm and bid.fleet not in self._backers:
            minimum_mw = self.rules.capacity(self.products[bid.fleet]).minimum_mw
            mw = mw * ((mw >= minimum_mw) | (bid.mw < minimum_mw))
        super().send("tso", replace(bid, mw=mw))
        for k in np.flatnonzero(bid.mw).tolist():
            if lot.first + k in self.calendar.simulated_periods:
                wanted = Bids(bid.price_eur_mw_h, np.full(slices, bid.mw[k] / slices))
                self._note(lot, k, wanted, np.full(slices, mw[k] / slices), grants)

    def _place_balancing(self, lot: Lot, bid: say.BalancingBid, granted_mw: float, grants: list[Grant]) -> None:
        mw, minimum_mw = bid.mw, self.rules.balancing.minimum_mw
        if granted_mw < math.fsum(mw):
            lost = granted_mw < minimum_mw <= math.fsum(mw)
            mw = np.clip(granted_mw * (not lost) - (np.cumsum(mw) - mw), 0, mw)
        if len((left := bundle(Bids(bid.premium_eur_mwh, mw), minimum_mw)).mw):
            super().send("tso", replace(bid, premium_eur_mwh=left.price_eur, mw=left.mw))
        self.send("vpp", Held(lot, np.array([granted_mw * (granted_mw >= minimum_mw)])))
        self._note(lot, 0, Bids(bid.premium_eur_mwh, bid.mw), mw, grants)

    def _note(self, lot: Lot, k: int, wanted: Bids, granted_mw: FloatArray, grants: list[Grant]) -> None:
        """Record the steps of a bid in its k-th period, and the area that granted least, be it in another period."""
        tightest = min(grants, key=lambda grant: (grant.mw[k], grant.mw.sum()))
        what = self.calendar.start_ms(lot.first + k), self.name, lot.fleet, lot.market, lot.direction
        where = tightest.grid_agent, tightest.copy, any(grant.over_limits[k] for grant in grants)
        for step in zip(wanted.price_eur.tolist(), wanted.mw.tolist(), granted_mw.tolist(), strict=True):
            self.record("withheld", *what, *step, *where)


class _CappedCommitment(Commitment):
    """Asks of a fleet no more than its caps allow. Balancing power gives way before reserve."""

    def __init__(self, *arguments: Any, **others: Any) -> None:
        super().__init__(*arguments, **others)
        self.most_kw = [math.inf, math.inf]  # up and down
        self.asked_kw = self.passed_kw = 0.0  # in the latest step

    def demand(self, time_ms: int, step_ms: int, deviation_hz: float, regulation: float) -> Demand:
        demand = super().demand(time_ms, step_ms, deviation_hz, regulation)
        self.asked_kw = demand.activated + demand.ordered
        self.passed_kw = min(max(self.asked_kw, -self.most_kw[1]), self.most_kw[0])
        if not (cut_kw := self.asked_kw - self.passed_kw):
            return demand
        ordered_kw = demand.ordered - min(max(demand.ordered, min(cut_kw, 0.0)), max(cut_kw, 0.0))
        return demand._replace(activated=self.passed_kw - ordered_kw, ordered=ordered_kw)


class _Steered:
    """A fleet whose activation can be capped, and what was asked of it in the running period."""

    def __init__(self, desk: Desk) -> None:
        assert isinstance(desk.commitment, _CappedCommitment)
        self.commitment, self.mw_per_kw = desk.commitment, desk.mw_per_kw
        self.caps: dict[tuple[str, int], Cap] = {}  # the latest of each grid agent
        self.tightest: list[Cap] = []  # up and down, once there is one
        self.sums_kw = [[0.0, 0.0], [0.0, 0.0]]  # by direction: asked and passed on, summed over the steps
        self.blamed = [("", 0, False), ("", 0, False)]  # the grid agent behind the latest cut


class CappedVpp(Vpp):
    """It passes claims and grants on, and cuts what it asks of its strategies to the latest caps that it heard."""

    commitment = _CappedCommitment

    def __init__(self, model: Host, address: str, **others: Any) -> None:
        super().__init__(model, address, **others)
        self._steered = {name: _Steered(unit.desk) for name, unit in self._units.items() if unit.steers}
        self._shifted: set[str] = set()

    def _hear(self, message: Message) -> None:
        if isinstance(message, Claim | Held):
            self.send("grid", message)
        else:
            super()._hear(message)

    def _clear(self, now: Moment, desk: Desk) -> None:
        for message in desk.mail:
            if isinstance(message, say.Declaration):
                periods = message.period, len(message.baseline_mw) // self.calendar.period_minutes
                shift_kw = desk.expected_kw(*periods) - desk.forecast_kw(*periods)
                if shift_kw.any() or desk.fleet in self._shifted:
                    self._shifted.add(desk.fleet)
                    self.send("grid", Shift(desk.fleet, message.period, shift_kw * desk.mw_per_kw))
        super()._clear(now, desk)

    def down(self, now: Moment, mail: Sequence[Message]) -> None:
        super().down(now, mail)
        if now.elapsed_ms < 0:
            return
        period, end_ms = self.calendar.period_at(now.time_ms), now.time_ms + now.step_ms
        for name, fleet in self._steered.items():
            asked_kw, passed_kw = fleet.commitment.asked_kw, fleet.commitment.passed_kw
            sums_kw = fleet.sums_kw[side := int(asked_kw < 0)]
            sums_kw[:] = sums_kw[0] + abs(asked_kw), sums_kw[1] + abs(passed_kw)
            if passed_kw != asked_kw:
                cap = fleet.tightest[side]
                fleet.blamed[side] = cap.grid_agent, cap.copy, cap.over_limits
            if end_ms == sum(self.calendar.simulated(period)):
                self._close(name, fleet, period, now.step_ms)

    def _close(self, name: str, fleet: _Steered, period: int, step_ms: int) -> None:
        scale = fleet.mw_per_kw * step_ms / self.calendar.simulated(period)[1]
        what = self.calendar.start_ms(period), self.aggregator, name, ACTIVATION
        for direction, (asked_kw, passed_kw), where in zip(DIRECTIONS, fleet.sums_kw, fleet.blamed, strict=True):
            if asked_kw:
                self.record("withheld", *what, direction, math.nan, asked_kw * scale, passed_kw * scale, *where)
        fleet.sums_kw, fleet.blamed = [[0.0, 0.0], [0.0, 0.0]], [("", 0, False), ("", 0, False)]

    def up(self, now: Moment, mail: Sequence[Message]) -> None:
        news = set()
        for message in mail:
            if isinstance(message, Grant):
                self.send("aggregator", message)
            elif isinstance(message, Cap) and self._online:
                caps, area = self._steered[message.fleet].caps, (message.grid_agent, message.copy)
                if area not in caps or caps[area].sent_ms < message.sent_ms:
                    caps[area] = message
                    news.add(message.fleet)
        for fleet in (self._steered[name] for name in news):
            caps_mw = np.array([cap.mw for cap in fleet.caps.values()])
            fleet.tightest = [list(fleet.caps.values())[k] for k in caps_mw.argmin(axis=0)]
            fleet.commitment.most_kw = (caps_mw.min(axis=0) / fleet.mw_per_kw).tolist()
        super().up(now, mail)
