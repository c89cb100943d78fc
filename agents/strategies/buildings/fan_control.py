"""A room's Kalman filter and its fan's switched controller (Vrettos, 2016, sections 10.5.2 and 10.5.3)."""

import numpy as np

from gridflock.agents.devices.air_handler import FASTEST, SLOWEST, Cell
from gridflock.engine.arrays import FloatArray

CONTROL_MS = 4000
_PROCESS_K2, _SENSOR_K2 = 0.4, 0.1
# Table 10.8, by band of power. They are for the source's fan, and are scaled by what a fan draws at its fastest.
_FASTEST_W, _BAND_W, _TOLERANCE_W = 2397.0, 500.0, 30.0
_PROPORTIONAL = np.array([0.004, 0.004, 0.004, 0.0045, 0.004])
_INTEGRAL = np.array([0.01, 0.0035, 0.003, 0.0025, 0.002]) * CONTROL_MS / 1000


class RoomFilter:
    """An extended Kalman filter for each room, of which only the air is measured."""

    def __init__(self, cell: Cell, measured_c: FloatArray) -> None:
        self.cell, self.state_c = cell, cell.at_rest_c(measured_c)
        self.covariance = np.tile(_PROCESS_K2 * np.eye(2), (len(measured_c), 1, 1))
        self.gain = np.zeros((len(measured_c), 2))

    def update(self, flow: FloatArray, push_k: float, measured_c: FloatArray, share: float = 1.0) -> None:
        """Take a quarter-hour, or a share of one, with its mean flow and the reading at its end."""
        p = self.cell.parameters
        state_c = self.state_c + share * (self.cell.next_c(self.state_c, flow, push_k) - self.state_c)
        jacobian = np.tile(np.reshape(p.dynamics, (2, 2)), (len(flow), 1, 1))
        jacobian[:, 0, 0] -= p.cooling * flow
        jacobian = share * jacobian + (1 - share) * np.eye(2)
        prior = np.einsum("nij,njk,nlk->nil", jacobian, self.covariance, jacobian) + share * _PROCESS_K2 * np.eye(2)
        self.gain = prior[:, :, 0] / (prior[:, :1, 0] + _SENSOR_K2)
        self.state_c = state_c + self.gain.T * (measured_c - state_c[0])
        self.covariance = prior - self.gain[:, :, None] * prior[:, None, 0, :]


class SwitchedController:
    """Far from the wanted power it reads the speed off the fan's curve; near it, a PI controller takes over."""

    def __init__(self, cell: Cell, count: int) -> None:
        self.cell, self._scale = cell, _FASTEST_W / float(cell.power_w(FASTEST))
        self._error_w = np.zeros(count)

    def speed_for(self, wanted_w: FloatArray, measured_w: FloatArray, speed: FloatArray) -> FloatArray:
        """The next order in %, given the last one."""
        error_w = self._scale * (wanted_w - measured_w)
        near = np.abs(error_w) <= _TOLERANCE_W
        band = np.minimum((self._scale / _BAND_W * wanted_w).astype(np.intp), len(_INTEGRAL) - 1)
        corrected = speed + _PROPORTIONAL[band] * (error_w - self._error_w) + _INTEGRAL[band] * error_w
        self._error_w = near * error_w
        return np.minimum(np.maximum(np.where(near, corrected, self.cell.speed_for(wanted_w)), SLOWEST), FASTEST)
