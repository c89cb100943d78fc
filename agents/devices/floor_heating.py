"""A house whose floor a heat pump heats through water pipes (Vrettos, 2016, chapter 2). Temperatures are in °C.

    C_s dT_s/dt = m c (T_r - T_s) + heat                          supply water
    C_r dT_r/dt = m c (T_s - T_r) + k_wf (T_f - T_r)              return water
    C_f dT_f/dt = k_wf (T_r - T_f) + k_fz (T_z - T_f) - cooling   floor
    C_z dT_z/dt = k_fz (T_f - T_z) + k_za (T_a - T_z) + gains     room

The source does not print its envelope, so the one-node room is an assumption.
"""

from typing import NamedTuple

import numpy as np

from gridflock.engine.arrays import FloatArray, kernel

SUPPLY, RETURN, FLOOR, ROOM = range(4)  # the state
HEAT, COOLING, GAINS, OUTSIDE = range(4)  # the inputs: three flows of heat in W, and a temperature
LOWEST_COP, HIGHEST_COP = 1.0, 6.0


class Buildings(NamedTuple):
    """A row per house, and a column per node from the supply water to the room."""

    heat_j_k: FloatArray
    onward_w_k: FloatArray  # to the next node, and from the room to the outside

    def steady_c(self, room_c: FloatArray | float, heat_w: FloatArray) -> FloatArray:
        """The state in which this heat flows for good into a room at this temperature."""
        to_room_k_w = np.cumsum(1 / self.onward_w_k[:, FLOOR::-1], axis=1)[:, ::-1]
        return np.reshape(room_c, (-1, 1)) + heat_w[:, None] * np.pad(to_room_k_w, ((0, 0), (0, 1)))


class LinearModel(NamedTuple):
    """x' = a x + b u for each house, exact if the inputs hold over the step."""

    a: FloatArray  # (houses, 4, 4)
    b: FloatArray
    mean_supply: FloatArray  # (houses, 8): times x and then u, the supply water's mean temperature in the step


def linear_model(buildings: Buildings, step_s: float) -> LinearModel:
    """The matrix exponential, through the modes of the network: scaled by the roots of C, its matrix is symmetric."""
    links, nodes = buildings.onward_w_k, np.arange(4)
    conductance = np.zeros((len(links), 4, 4))
    conductance[:, nodes, nodes] = links + np.pad(links[:, :ROOM], ((0, 0), (1, 0)))
    conductance[:, nodes[:-1], nodes[1:]] = conductance[:, nodes[1:], nodes[:-1]] = -links[:, :ROOM]
    root = np.sqrt(buildings.heat_j_k)
    rates, modes = np.linalg.eigh(conductance / root[:, :, None] / root[:, None, :])
    inputs = np.zeros_like(conductance)
    inputs[:, SUPPLY, HEAT], inputs[:, FLOOR, COOLING], inputs[:, ROOM, GAINS] = 1, -1, 1
    inputs[:, ROOM, OUTSIDE] = links[:, ROOM]
    back, transposed = modes / root[:, :, None], modes.transpose(0, 2, 1)
    of_state, of_inputs = transposed * root[:, None, :], transposed / root[:, None, :] @ inputs
    gone = -np.expm1(-rates * step_s)
    mean_left = gone / (rates * step_s)
    a, b, mean_a, mean_b = (
        back * weights[:, None, :] @ onto
        for weights, onto in (
            (1 - gone, of_state),
            (gone / rates, of_inputs),
            (mean_left, of_state),
            ((1 - mean_left) / rates, of_inputs),
        )
    )
    return LinearModel(a, b, np.hstack([mean_a[:, SUPPLY], mean_b[:, SUPPLY]]))


class CopCurve(NamedTuple):
    """COP = c0 + c1 T_a + c2 T_s, kept between 1 and 6."""

    base: float
    per_outside_k: float
    per_supply_k: float

    def at(self, outside_c: FloatArray | float, supply_c: FloatArray | float) -> FloatArray:
        """The heat per unit of electric energy."""
        return np.clip(
            self.base + self.per_outside_k * outside_c + self.per_supply_k * supply_c, LOWEST_COP, HIGHEST_COP
        )


@kernel
def loaded_cop(base: float, per_supply_k: float, idle_c: float, rise_k: float) -> float:
    """The COP if the supply is at `idle_c` + `rise_k` COP. `base` includes the outdoor temperature's part."""
    return min(max((base + per_supply_k * idle_c) / (1 - per_supply_k * rise_k), LOWEST_COP), HIGHEST_COP)
