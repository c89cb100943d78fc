"""Fleets that hold aFRR together, and split its signal by frequency band (Vrettos, 2016, section 11.2).

The slow fleets sell the pool's reserve R and follow w_s = LP(w). The fast fleets sell nothing, and follow R (w - w_s)
as far as their own room goes; the rest stays with the slow ones. A band without fleets is left to the generators.
"""

from collections.abc import Mapping
from typing import Self

from pydantic import model_validator

from gridflock.engine.clock import HOUR_MS, Moment
from gridflock.engine.filters import LowPass
from gridflock.engine.parameters import Parameters, Period, parameter
from gridflock.markets.delivery import Judge, Verdict
from gridflock.markets.products import Commitment, Demand


class PoolTerms(Parameters):
    """Fleets of one VPP that hold aFRR together, each following one band of the signal."""

    slow: list[str] = parameter([], "Fleets that sell the reserve and follow the slow band; left out, generators do")
    fast: list[str] = parameter(
        [], "Fleets that follow the fast band, and sell nothing beside slow ones; left out, generators do"
    )
    period: Period = parameter("40s", "Swings that are quicker than this are the fast band")

    @model_validator(mode="after")
    def _has_fleets(self) -> Self:
        if not self.slow and not self.fast:
            raise ValueError("a pool needs a fleet in slow or in fast")
        return self

    @property
    def backers(self) -> list[str]:
        """The fleets whose room is not sold, as it serves the reserve of the others."""
        return self.fast if self.slow else []


def _within(value: float, least: float, most: float) -> float:
    return min(max(value, least), most)


class Pool:
    """Splits the signal. The VPP has one to steer by, and the TSO another to know what it may expect.

    `scales` turns the power of each fleet's commitment into MW. Fleets without a commitment have no devices.
    """

    def __init__(
        self, terms: PoolTerms, commitments: Mapping[str, Commitment], scales: Mapping[str, float], step_ms: int
    ) -> None:
        self.terms = terms
        self.members = {name: commitments[name] for name in (*terms.slow, *terms.fast) if name in commitments}
        self._scales = {name: scales[name] for name in self.members}
        self._band = LowPass(terms.period.total_seconds(), step_ms / 1000)
        self.reserve_mw = 0.0  # in the latest step: what it has sold,
        self.backing_mw = 0.0  # the room of the fleets that back this,
        self.left_mw = 0.0  # and what it leaves to the generators; positive is more generation

    def _held_mw(self, names: list[str], period: int) -> float:
        return sum(float(self.members[n].reserve[period]) * self._scales[n] for n in names if n in self.members)

    def split(self, period: int, signal: float) -> None:
        """Set each fleet's `part` for the next step."""
        terms = self.terms
        product = next((member.terms for member in self.members.values()), None)
        if product is None:
            return
        whole = product.activation(0.0, signal)
        slow = _within(self._band.step(whole), -1.0 * product.symmetric, 1.0)
        self.reserve_mw = reserve_mw = self._held_mw(terms.slow or terms.fast, period)
        self.backing_mw = backing_mw = self._held_mw(terms.backers, period)
        if terms.backers:
            fast = _within(reserve_mw * (whole - slow) / backing_mw, -1.0, 1.0) if backing_mw else 0.0
            slow = whole - fast * backing_mw / reserve_mw if reserve_mw else 0.0
        else:
            fast = _within(whole - slow, -1.0, 1.0)
            self.left_mw = reserve_mw * (whole - (slow if terms.slow else fast))
        for name, member in self.members.items():
            member.part = slow if name in terms.slow else fast


class JudgedPool(Pool):
    """The TSO's view: one provider, whose fleets make up for each other. Its commitments are in MW."""

    def __init__(self, terms: PoolTerms, commitments: Mapping[str, Commitment], step_ms: int, tolerance: float) -> None:
        super().__init__(terms, commitments, dict.fromkeys(commitments, 1.0), step_ms)
        self.judge = Judge(tolerance)

    def observe(self, now: Moment, drawn_mw: Mapping[str, float], window_ends: bool) -> None:
        """Take the step that was last split. A fleet that holds nothing in it does not count."""
        baseline = activated = ordered = power = 0.0
        for name, member in self.members.items():
            demand = member.demand(now.time_ms, now.step_ms, 0.0, 0.0)
            if demand.reserve:
                baseline, activated = baseline + demand.baseline, activated + demand.activated
                ordered, power = ordered + demand.ordered, power + drawn_mw[name]
        if self.reserve_mw:
            self.judge.observe(Demand(baseline, self.reserve_mw, activated, ordered), power, now.step_ms / HOUR_MS)
            if window_ends:
                self.judge.close_window()

    def close_period(self, period: int) -> dict[str, tuple[float, Verdict]]:
        """What each fleet has sold, and that share of the pool's verdict."""
        verdict, total_mw = self.judge.close_period(), self._held_mw(self.terms.slow or self.terms.fast, period)
        sold_mw = {name: self._held_mw([name], period) * (name not in self.terms.backers) for name in self.members}
        return {
            name: (mw, Verdict(*(value * mw / total_mw if mw else 0.0 for value in verdict)))
            for name, mw in sold_mw.items()
        }
