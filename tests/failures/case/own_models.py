"""A user's own strategy and household, both with state that a checkpoint has to carry."""

import os
import sys
from collections import deque

import numpy as np

import gridflock


class RotaParameters(gridflock.Parameters):
    fail_at_s: int = gridflock.parameter(-1, "When the local half raises an exception")
    crash_at_s: int = gridflock.parameter(-1, "When it ends its process")
    greeting: str = gridflock.parameter("", "What the local half prints when it is first commanded")


class RotaLocal(gridflock.LocalControl):
    def __init__(self, parameters, device, calendar):
        super().__init__(parameters, device, calendar)
        self.turns = np.zeros(len(device.power_w), dtype=np.int64)

    def receive(self, now, content, heard):
        if self.parameters.greeting and not self.turns.any():
            print(self.parameters.greeting)
        self.turns[heard] += content

    def control(self, now, mains):
        if now.elapsed_ms == 1000 * self.parameters.fail_at_s:
            raise ZeroDivisionError("the rota is empty")
        if now.elapsed_ms == 1000 * self.parameters.crash_at_s:
            os._exit(9)
        self.device.shift_c[:] = self.turns % 3 - 1

    def reports_at(self, now):
        return True

    def report(self, now, heard):
        return int(self.device.on[heard].sum())


class RotaCentral(gridflock.CentralControl):
    def __init__(self, parameters, size, calendar):
        super().__init__(parameters, size, calendar)
        self.running = deque(maxlen=50)

    def command(self, now, demand, feedback):
        if str(now.elapsed_ms // 1000) in os.environ.get("PAUSE_AT_S", "").split():
            print("paused", file=sys.stderr, flush=True)  # lets a test strike at a known moment
            sys.stdin.readline()
        if feedback:
            self.running.append(feedback.content)
        return 1 + sum(self.running) % 2


@gridflock.register
class Rota(gridflock.Strategy):
    name = "rota"
    suits = (gridflock.Thermostatic,)
    Parameters, Local, Central = RotaParameters, RotaLocal, RotaCentral


@gridflock.register
class Kettle(gridflock.Household):
    name = "kettle"

    def setup(self):
        self.rating_w = self.random.uniform(1500, 2500)
        self.boiled_at_ms = []

    def step(self):
        if self.random.random() < 0.02 / (1 + len(self.boiled_at_ms)):
            self.boiled_at_ms.append(self.now.time_ms)
        boiling = self.boiled_at_ms and self.now.time_ms - self.boiled_at_ms[-1] < 180_000
        self.power_w = self.rating_w if boiling else 0.0
