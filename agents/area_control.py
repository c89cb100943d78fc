"""The seam for a strategy that steers from the grid agent, where the network is known."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

from gridflock.agents.network_view import NetworkView
from gridflock.agents.protocol import Command, Forecast, FromMeters, Mains, Plan, PlanRequest, Report
from gridflock.engine.clock import Moment
from gridflock.engine.messages import Message
from gridflock.markets.calendar import Calendar

if TYPE_CHECKING:
    from gridflock.agents.strategy import Fleet


class AreaControl:
    """One for each grid agent, for all the fleets under its strategy, whichever VPP they belong to.

    It takes the VPPs' commands and the meters' reports, and sends its own in their place. It sees every fleet's plan.
    """

    keeps_limits: ClassVar[bool] = False  # whether its bids and commands are within the network's, and need no caps

    def __init__(
        self,
        own: Sequence[str],
        fleets: Sequence["Fleet"],
        calendar: Calendar,
        number: int,
        network: NetworkView | None,
    ) -> None:
        self.own, self.fleets = tuple(own), {fleet.name: fleet for fleet in fleets}
        self.calendar, self.number, self.network = calendar, number, network
        self.figures: list[tuple[str, str, float]] = []  # fleet, name and value, to be summed over the grid agents
        self.log: list[tuple[str, str]] = []  # kind and text; the grid agent empties both
        self._meters: dict[str, int] = {}

    def asked(self, fleet: str, request: PlanRequest) -> None:
        """A day's plan is asked of one of its fleets, at these prices."""

    def plan(self, now: Moment, day: int, forecasts: dict[str, Forecast]) -> dict[str, Forecast]:
        """Take the plans that go up in this tick, by fleet. Return those that go in the place of its own fleets'."""
        return {}

    def hear(self, now: Moment, fleet: str, content: Any) -> None:
        """Take a command of a central half. It goes no further."""

    def command(self, now: Moment) -> dict[str, Any]:
        """What to send to its own meters in this tick, by fleet."""
        return {}

    def report(self, now: Moment, reports: Sequence[Report]) -> dict[str, Any]:
        """Take its meters' reports, after this tick's power flow. Return what to tell the central halves, by fleet."""
        return {}

    def down(self, now: Moment, mail: Sequence[Message]) -> list[Message]:
        """What goes on to the meters."""
        passed, running = list[Message](), False
        for message in mail:
            if type(message) is Command and message.fleet in self.own:
                self.hear(now, message.fleet, message.content)
                continue
            passed.append(message)
            running |= isinstance(message, Mains)
            if isinstance(message, PlanRequest):
                for fleet in message.fleets:
                    if fleet in self.own:
                        self.asked(fleet, message)
        return passed + [Command(*entry) for entry in self.command(now).items()] if running else passed

    def up(self, now: Moment, merged: Sequence[FromMeters]) -> list[FromMeters]:
        """What goes on to the VPPs."""
        reports = [message for message in merged if isinstance(message, Report) and message.fleet in self.own]
        passed = [message for message in merged if not (isinstance(message, Report) and message.fleet in self.own)]
        plans = {place: message for place, message in enumerate(passed) if isinstance(message, Plan)}
        self._meters |= {plan.fleet: plan.meters for plan in plans.values()}
        answers = self.report(now, reports)
        for day in sorted({plan.about for plan in plans.values()}):
            planned = self.plan(now, day, {plan.fleet: plan.content for plan in plans.values() if plan.about == day})
            for place, plan in plans.items():
                if plan.about == day and plan.fleet in planned:
                    passed[place] = replace(plan, content=planned[plan.fleet])
        end_ms = now.time_ms + now.step_ms
        return passed + [Report(fleet, end_ms, self._meters[fleet], content) for fleet, content in answers.items()]
