"""Moving the limits of a block's thermostats. Shifts count towards more consumption: up for heat, down for cold."""

import numpy as np

from gridflock.agents.devices.on_off import OFF, ON, OnOff
from gridflock.engine.arrays import BoolArray, FloatArray, IntArray


class Limits:
    """Each device's limits are moved by a shift of its own and, unless it is held, by the common one."""

    def __init__(self, device: OnOff, reach_k: float) -> None:
        self.device, self.reach_k = device, reach_k
        self._own_k = np.zeros(len(device.on), dtype=np.float32)
        self._follows = np.ones(len(device.on), dtype=bool)
        self._common_k, self._changed = 0.0, False

    def hold(self, members: IntArray, on: BoolArray) -> None:
        """Switch some devices, and keep them so as far as comfort allows."""
        self._own_k[members], self._follows[members] = np.where(on, self.reach_k, -self.reach_k), False
        self.device.request[members] = np.where(on, ON, OFF)
        self._changed = True

    def release(self, members: IntArray, own_k: FloatArray | float = 0.0) -> None:
        """Let some devices follow the common shift again."""
        self._own_k[members], self._follows[members], self._changed = own_k, True, True

    def move(self, common_k: float) -> None:
        """Set the common shift for the next step."""
        if self._changed or common_k != self._common_k:
            shift_k = np.clip(self._own_k + self._follows * np.float32(common_k), -self.reach_k, self.reach_k)
            self.device.shift_c[:] = -shift_k if self.device.cools else shift_k
            self._common_k, self._changed = common_k, False
