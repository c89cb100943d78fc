"""A user's own models that do exactly as they are told, so that what a network bears follows from Ohm's law."""

import numpy as np

import gridflock
from gridflock.markets.clearing import Bids
from gridflock.markets.products import AFRR


@gridflock.register
class Dimmer(gridflock.Device):
    name = "dimmer"

    class Parameters(gridflock.Parameters):
        surprise_w: float = gridflock.parameter(0.0, "What each draws beyond its forecast from minute 10 to 20")

    order_w = 1000.0

    def step(self, now, mains):
        self.power_w[:] = self.order_w + self.parameters.surprise_w * (10 <= now.elapsed_ms / 60_000 < 20)

    def forecast_w(self, now_ms, minutes_ms):
        return np.full(len(minutes_ms), 1000.0 * len(self.power_w))


@gridflock.register
class Dimming(gridflock.Strategy):
    name = "dimming"
    suits = (Dimmer,)
    products = (AFRR,)

    class Parameters(gridflock.Parameters):
        bid_kw: float = gridflock.parameter(0.0, "Each of two steps of balancing power, up and down")
        tilt: float = gridflock.parameter(0.0, "How much more of its reserve is up than down")
        own_kw: float | None = gridflock.parameter(None, "A baseline of its own")
        offer_kw: float = gridflock.parameter(0.0, "Reserve that it holds only if that is bought")

    class Local(gridflock.LocalControl):
        def offer(self, now, period):
            return 1

        def receive(self, now, content, heard):
            self.device.order_w = content

    class Central(gridflock.CentralControl):
        def schedule(self, day, description):
            if self.parameters.own_kw is not None:
                self.desk.declare(self.planning[0], np.full(self.planning[1], self.parameters.own_kw))

        def capacity(self, baseline_kw, description):
            tilt = np.full(len(baseline_kw), self.parameters.tilt)
            return gridflock.Capacity(self.parameters.offer_kw, np.inf, None, tilt)

        def bids(self, period, offer):
            return (Bids(np.array([0.0, 1.0]), np.full(2, self.parameters.bid_kw)),) * 2

        def command(self, now, demand, feedback) -> float:
            return 1000 * demand.target / self.size
