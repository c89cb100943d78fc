"""What a smart meter offers to the local half of a strategy."""

from collections.abc import Mapping

import numpy as np

from gridflock.agents.billing import Bills
from gridflock.agents.device import Device
from gridflock.agents.meter_errors import MeterErrors
from gridflock.agents.protocol import Mains
from gridflock.agents.supply import Outage
from gridflock.engine.arrays import FloatArray, IntArray
from gridflock.engine.clock import Moment
from gridflock.engine.streams import Stream
from gridflock.markets.tariffs import Board, Retail, Tariff


class Panel:
    """One fleet's side of a block of meters. Arrays have one entry per device of the fleet."""

    rebuilt = ("_shared",)

    def __init__(
        self,
        fleet: str,
        devices: Mapping[str, Device],
        board: Board,
        tariff: Tariff | None,
        bills: Bills | None,
        errors: MeterErrors,
        stream: Stream,
        outage: Outage,
        households: int,
    ) -> None:
        self.fleet, self._devices, self._board, self._tariff, self._bills = fleet, devices, board, tariff, bills
        self._shared: dict[str, tuple[IntArray | slice, IntArray | slice]] = {}
        self.figures: dict[str, float] = {}  # the meter empties both
        self.rewards_eur: dict[str, float] = {}
        self.outage = outage  # counts the load that is lost
        self.households = households  # of the whole run
        self.nets_each_step = tariff is not None and tariff.netting == "step"  # otherwise bills net each period
        self._errors, self._stream = errors, stream
        self.largest_error_hz = errors.largest_hz  # between `measured_hz` and `mains.deviation_hz`
        self.exact = not self.largest_error_hz  # every meter reads `mains.deviation_hz`, which may still be late

    def measured_hz(self, now: Moment, mains: Mains, members: IntArray | None = None) -> FloatArray:
        """The deviation of frequency that each device's meter reads, given the `mains` that `control` got.

        `members` are positions among the devices, if only some are wanted. A household's devices all get one reading.
        """
        ids = self._devices[self.fleet].cohort.ids
        return mains.deviation_hz + self._errors.draw_hz(self._stream, ids if members is None else ids[members], now)

    def voltage_pu(self) -> FloatArray:
        """What each device's meter reads: the voltage in the latest power flow, or 1 without a network."""
        cohort = self._devices[self.fleet].cohort
        return cohort.sockets.voltage_pu(cohort.ids)

    def prices(self, first: int, count: int) -> Retail:
        """What the households pay and get in adjoining periods: as published, and beyond that as foreseen."""
        return self._board.retail(self._tariff, first, count)

    def prices_in(self, period: int) -> list[float]:
        """The same for one period, at next to no cost: the price of imports, and that of exports."""
        return self._board.retail_in(self._tariff, period)

    def rest_of_home_w(self, now_ms: int, first: int, count: int) -> FloatArray:
        """What each household's base load and PV are expected to draw: a row per device, a column per period."""
        ids, calendar = self._devices[self.fleet].cohort.ids, self._board.calendar
        total_w = np.zeros((len(ids), count))
        for fleet, device in self._devices.items():
            span = now_ms, calendar.start_ms(first), calendar.period_ms, count
            if fleet != self.fleet and (each_w := device.forecast_each_w(*span)) is not None:
                ours, theirs = self.shared_homes(fleet)
                total_w[ours] += each_w[theirs]
        return total_w

    def others_w(self, kind: type[Device] = Device) -> FloatArray:
        """What each household's other devices of a kind drew in their latest tick: this, if their `turn` is earlier."""
        total_w = np.zeros(len(self._devices[self.fleet].cohort))
        for fleet, device in self._devices.items():
            if fleet != self.fleet and isinstance(device, kind):
                ours, theirs = self.shared_homes(fleet)
                total_w[ours] += (device.power_w if device.tick_w is None else device.tick_w)[theirs]
        return total_w

    def shared_homes(self, fleet: str) -> tuple[IntArray | slice, IntArray | slice]:
        """The homes that have a device of another fleet too, as positions among this fleet's devices and its."""
        if fleet not in self._shared:
            ours, theirs = (self._devices[name].cohort.ids for name in (self.fleet, fleet))
            same = np.array_equal(ours, theirs)
            both = np.intersect1d(ours, theirs, assume_unique=True, return_indices=True)
            self._shared[fleet] = (slice(None), slice(None)) if same else (both[1], both[2])
        return self._shared[fleet]

    def reward(self, item: str, eur: FloatArray) -> None:
        """Have the aggregator pay each household. It is booked in the running period, and credited on the bill."""
        self.rewards_eur[item] = self.rewards_eur.get(item, 0.0) + float(np.sum(eur, dtype=float))
        if self._bills is not None:
            self._bills.credit(self._devices[self.fleet].cohort.ids, eur)

    def add(self, name: str, value: float) -> None:
        """Add to a figure of the results. Its name ends in `_kwh`, `_eur` or `_count`."""
        self.figures[name] = self.figures.get(name, 0.0) + float(value)
