"""A tank of equal layers of water, 0 at the bottom (after Vrettos, 2016, section 2.2.3, and Koch, 2012, chapter 3).

    C dT[j]/dt = B (T[j-1] - T[j]) + K (T[j-1] - 2 T[j] + T[j+1]) - G[j] (T[j] - T_a) + Q[j]

with the inlet as T[-1] in the first term, and no conduction through the ends. A step is explicit and in terms of the
heat that crosses each boundary, so what one layer loses its neighbour gains. Buoyancy then averages inverted layers.

Arrays have a row per layer and a column per tank, so that the loops over tanks vectorise.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np

from gridflock.agents.devices.hot_water import WATER_J_KG_K, shape_of
from gridflock.engine.arrays import BoolArray, FloatArray, kernel

LAYER_J_K, CONDUCTION_W_K, SIDE_W_K, FLOW_W_K = range(4)  # rows of `tanks`: C, K, an inner layer's G, and B
_CONDUCTIVITY_W_M_K = 0.6
_CHUNK = 256  # tanks whose layers stay in the first-level cache
_ROW = _CHUNK + 8  # the kernels work on a copy of a chunk, as one flat array with these rows
_CAPACITY, _CONDUCTION, _SIDE, _FLOW, _PARTS, _GAIN, _HEAT, _STATE = range(0, 8 * _ROW, _ROW)
_inlined = numba.njit(inline="always")


class Design(NamedTuple):
    """What all tanks of a fleet have in common."""

    heated: int  # the layer that holds the element and the sensor
    ends: float  # the loss of the bottom and of the top layer, over an inner layer's
    efficiency: float
    ambient_c: float
    inlet_c: float


def divide(heat_j_k: FloatArray, wall_w_k: FloatArray, layers: int) -> tuple[FloatArray, float]:
    """The `tanks` of `advance`, and `Design.ends`, from whole tanks' heat capacities and losses."""
    height_m, base_m2, side_m2 = shape_of(heat_j_k / WATER_J_KG_K)
    side_w_k = wall_w_k * side_m2 / (side_m2 + 2 * base_m2) / layers
    conduction_w_k = _CONDUCTIVITY_W_M_K * base_m2 * layers / height_m
    _, base_m2, side_m2 = shape_of(np.ones(1))  # their ratio is the same for any size
    ends = 1 + layers * float(base_m2[0] / side_m2[0])
    return np.array([heat_j_k / layers, conduction_w_k, side_w_k, np.zeros(len(heat_j_k))]), ends


@kernel
def _add_excess(state_c: FloatArray, low_c: FloatArray, excess_k: FloatArray) -> None:
    for j in range(len(state_c)):
        for i in range(len(low_c)):
            excess_k[i] += max(state_c[j, i] - low_c[i], 0.0)


def stored_share(state_c: FloatArray, low_c: FloatArray, high_c: FloatArray) -> FloatArray:
    """The state of charge of equation 6.8: heat above the lower limit, over that of a tank at the upper one."""
    _add_excess(state_c, low_c, share := np.zeros(len(low_c)))
    share /= len(state_c) * (high_c - low_c)
    return share


def level(
    sensor_c: FloatArray, outlet_c: FloatArray, by_outlet: BoolArray, low_c: FloatArray, high_c: FloatArray
) -> FloatArray:
    """0 where a thermostat starts and 1 where it stops, if it tests its lower limit at the outlet or at its sensor."""
    band_k = high_c - low_c
    at_sensor = (sensor_c - low_c) / band_k
    if not by_outlet.any():
        return at_sensor
    return np.where(by_outlet, np.minimum((outlet_c - low_c) / band_k, np.maximum(at_sensor, 0.5)), at_sensor)


def wall_loss_w(state_c: FloatArray, tanks: FloatArray, design: Design) -> FloatArray:
    """What each tank loses to the room."""
    excess_k = state_c - design.ambient_c
    return tanks[SIDE_W_K] * (excess_k.sum(axis=0) + (design.ends - 1) * (excess_k[0] + excess_k[-1]))


@_inlined
def _mix(work: FloatArray, first: int, count: int, way: int) -> None:
    """Let the layer at `first` rise (`way` 1) or sink (-1), and mix with those of the next ones that it would pass."""
    total = best = work[first]
    reach = 0.0
    for k in range(1, count):
        total += work[first + way * k * _ROW]
        mean = total * (1 / (k + 1))
        further = mean < best if way > 0 else mean > best
        best, reach = mean if further else best, 1.0 * k if further else reach
    for k in range(count):
        own = work[first + way * k * _ROW]
        work[first + way * k * _ROW] = best if reach >= k else own


@kernel
def _exchange(
    work: FloatArray,
    size: int,
    design: Design,
    layers: tuple[int, ...],
    heated: tuple[int, ...],
    bottom: tuple[int, ...],
) -> None:
    """One step of a chunk. Counts come as the lengths of tuples, which are known when compiling.

    The loops over layers then unroll, a tank stays in registers, and the loop over tanks vectorises.
    """
    top = len(layers) - 1
    for i in range(min(size, _CHUNK)):
        gain, conduction, side, flow = work[_GAIN + i], work[_CONDUCTION + i], work[_SIDE + i], work[_FLOW + i]
        flux_w = flow * design.inlet_c
        for j in range(top + 1):
            own, above = work[_STATE + j * _ROW + i], work[_STATE + min(j + 1, top) * _ROW + i]
            up_w = flow * own + conduction * (own - above)
            wall_w = (design.ends * side if j == 0 or j == top else side) * (own - design.ambient_c)
            work[_STATE + j * _ROW + i], flux_w = own + gain * (flux_w - up_w - wall_w), up_w
        _mix(work, _STATE + i, len(bottom), 1)
        _mix(work, _STATE + top * _ROW + i, top + 1, -1)
        element = _STATE + (top + 1 - len(heated)) * _ROW + i
        work[element] += gain * work[_HEAT + i]
        _mix(work, element, len(heated), 1)


@kernel
def _copy(source: FloatArray, target: FloatArray) -> None:
    for i in range(min(len(source), len(target))):
        target[i] = source[i]


@kernel
def _advance(
    state_c: FloatArray,
    tanks: FloatArray,
    power_w: FloatArray,
    seconds: float,
    design: Design,
    counts: Any,
    work: FloatArray,
) -> None:
    for begin in range(0, len(power_w), _CHUNK):
        end = min(begin + _CHUNK, len(power_w))
        for j in range(len(state_c)):
            _copy(state_c[j][begin:end], work[_STATE + j * _ROW :])
        for j in range(len(tanks)):
            _copy(tanks[j][begin:end], work[j * _ROW :])
        electric_w, most = power_w[begin:end], 1
        for i in range(len(electric_w)):  # a tank divides its step until no layer gives away more than it holds
            leaving_w_k = work[_FLOW + i] + 2 * work[_CONDUCTION + i] + design.ends * work[_SIDE + i]
            work[_PARTS + i] = parts = np.floor(leaving_w_k * seconds / work[_CAPACITY + i]) + 1
            work[_HEAT + i], most = design.efficiency * electric_w[i], max(most, int(parts))
        for part in range(most):
            for i in range(len(electric_w)):
                work[_GAIN + i] = (part < work[_PARTS + i]) * seconds / (work[_PARTS + i] * work[_CAPACITY + i])
            _exchange(work, end - begin, design, *counts)
        for j in range(len(state_c)):
            _copy(work[_STATE + j * _ROW :], state_c[j][begin:end])


def advance(state_c: FloatArray, tanks: FloatArray, power_w: FloatArray, seconds: float, design: Design) -> None:
    """Take tanks through a step, in place. `power_w` is electric."""
    layers = len(state_c)
    rising = layers if design.ambient_c < design.inlet_c else 1  # only then can the inlet be warmer than the bottom
    counts = (0,) * layers, (0,) * (layers - design.heated), (0,) * rising
    _advance(state_c, tanks, power_w, float(seconds), design, counts, np.empty(_STATE + layers * _ROW))


def heated_layer(height_share: float, layers: int) -> int:
    """The layer at a share of the tank's height."""
    return min(math.floor(height_share * layers + 1e-9), layers - 1)
