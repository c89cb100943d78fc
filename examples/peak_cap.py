"""A strategy of your own: keep a fleet of heaters under a cap, by turning all their thermostats down a little.

Run it with `gridflock run examples/peak_cap.toml`.
"""

from typing import Any

import gridflock


@gridflock.register
class PeakCap(gridflock.Strategy):
    """The meters report their power, and the VPP broadcasts one shift of the thermostats."""

    name = "peak-cap"
    suits = (gridflock.Thermostatic,)

    class Parameters(gridflock.Parameters):
        cap_w: float = gridflock.parameter(1000.0, "Mean power per device to stay under", unit="W", low=1)
        most_k: float = gridflock.parameter(4.0, "Largest shift of a thermostat", unit="K", low=0)

    class Local(gridflock.LocalControl):
        """Runs in the meters. `heard` marks those whose message gets through."""

        def reports_at(self, now: gridflock.Moment) -> bool:
            return now.begins(10_000)

        def report(self, now: gridflock.Moment, heard: Any) -> int:
            return round(self.device.power_w[heard].sum(dtype=float))  # the grid agents add these up

        def receive(self, now: gridflock.Moment, content: float, heard: Any) -> None:
            self.device.shift_c[heard] = content if self.device.cools else -content

    class Central(gridflock.CentralControl):
        """Runs in the VPP, and knows only what the meters sent."""

        shift_k = 0.0

        def command(self, now: gridflock.Moment, demand: Any, feedback: Any) -> float | None:
            if feedback is None:
                return None
            excess = feedback.content / (feedback.coverage * self.size) / self.parameters.cap_w - 1
            self.shift_k = min(max(self.shift_k + excess, 0.0), self.parameters.most_k)
            return self.shift_k
