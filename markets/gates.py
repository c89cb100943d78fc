"""In which tick each market closes or publishes.

Gates that lie before the start are held in the opening, in their own order: ticks in which nothing physical moves.
"""

from collections.abc import Iterable, Iterator

from gridflock.engine.agent import NEVER
from gridflock.engine.parameters import to_ms
from gridflock.markets.calendar import Calendar
from gridflock.markets.products import Product
from gridflock.markets.rules import MarketRules

OPENING_TICKS = 6  # the first is for bids that must be ready a tick before their gate
DAY_AHEAD, RESULTS, INTRADAY, BALANCING = "day-ahead", "results", "intraday", "balancing"  # and each product's name


class Gates:
    """A gate's subject is a day, or for the intraday and balancing markets a period."""

    def __init__(self, calendar: Calendar, rules: MarketRules) -> None:
        self.calendar, self.rules = calendar, rules

    def subjects(self, gate: str) -> range:
        """What a run holds this gate for."""
        return self.calendar.simulated_periods if gate in (INTRADAY, BALANCING) else range(self.calendar.days)

    def tick_ms(self, gate: str, subject: int) -> int:
        """When the last tick begins in which an order is in time, or the first in which the results are out."""
        calendar, rules, clock = self.calendar, self.rules, self.calendar.clock
        day_ahead = rules.day_ahead
        if gate in (INTRADAY, BALANCING):
            lead, opening = (rules.intraday.gate, 2) if gate == INTRADAY else (rules.balancing.gate, 1)
            due_ms = calendar.last_tick_before(calendar.start_ms(subject) - to_ms(lead))
        else:
            midnight_ms = calendar.start_ms(calendar.day_starts[subject])
            lead = day_ahead.gate if gate in (DAY_AHEAD, RESULTS) else rules.capacity(Product(gate)).gate
            opening = (3 if gate == RESULTS else 4) + (subject == 0)  # the second day is foreseen from the first
            opening = 2 if lead < day_ahead.gate - day_ahead.results_after else opening
            due_ms = calendar.last_tick_before(midnight_ms - to_ms(lead))
            if gate == RESULTS:
                published_ms = midnight_ms - to_ms(lead - day_ahead.results_after)
                due_ms = max(calendar.last_tick_before(published_ms + clock.step_ms - 1), due_ms + clock.step_ms)
        return due_ms if due_ms >= clock.start_ms else clock.start_ms - opening * clock.step_ms


class Agenda:
    """The gates that an agent attends, one after the other."""

    def __init__(self, gates: Gates, attended: Iterable[str]) -> None:
        self.gates = gates
        self._next = {gate: gates.subjects(gate).start for gate in attended}
        self.next_ms = min(map(self._due_ms, self._next), default=NEVER)

    def _due_ms(self, gate: str) -> int:
        subject = self._next[gate]
        return self.gates.tick_ms(gate, subject) if subject in self.gates.subjects(gate) else NEVER

    def due(self, time_ms: int) -> Iterator[tuple[str, int]]:
        """Each gate and subject up to this tick that has not been given before."""
        if time_ms >= self.next_ms:
            for gate in self._next:
                while self._due_ms(gate) <= time_ms:
                    self._next[gate] += 1
                    yield gate, self._next[gate] - 1
            self.next_ms = min(map(self._due_ms, self._next))
