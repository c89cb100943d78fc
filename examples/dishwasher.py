"""A household written as a plain Mesa agent: a dishwasher that pauses while the frequency is low.

Run it with `gridflock run examples/dishwasher.toml`.
"""

import gridflock


@gridflock.register
class Dishwasher(gridflock.Household):
    """Starts at random, runs for an hour, and pauses below its own threshold of frequency."""

    name = "dishwasher"

    class Parameters(gridflock.Parameters):
        rating_w: float = gridflock.parameter(1200.0, "Power while running", unit="W", low=0)
        runs_per_day: float = gridflock.parameter(2.0, "How often it is started", low=0, high=12)

    def setup(self) -> None:
        self.threshold_hz = self.random.uniform(-0.15, -0.05)
        self.busy_share = self.parameters.runs_per_day / 24
        self.left_s = self.random.uniform(0, 3600) if self.random.random() < self.busy_share else 0.0

    def step(self) -> None:
        starts_per_s = self.busy_share / (1 - self.busy_share) / 3600
        if self.left_s <= 0 and self.random.random() < starts_per_s * self.now.step_s:
            self.left_s = 3600.0
        running = self.left_s > 0 and self.mains.deviation_hz > self.threshold_hz
        self.comfortable = running or self.left_s <= 0
        self.power_w = self.parameters.rating_w * running
        self.left_s -= self.now.step_s * running

    def expected_w(self, when: gridflock.Moment) -> float:
        return self.parameters.rating_w * self.busy_share
