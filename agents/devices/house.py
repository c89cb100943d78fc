"""The two-capacity model of a house (Alahäivälä, 2017, equations 3.1 and 3.2): its air, and its mass.

    C_a dT_a/dt = H_ae (T_e - T_a) + H_am (T_m - T_a) + H_ag (T_g - T_a) + H_av (T_v - T_a) + phi
    C_m dT_m/dt = H_am (T_a - T_m) + H_me (T_e - T_m)

With the inputs held over a step, x' = x + (Phi - I)(x - x_rest) is exact, where x_rest is the state that they lead to.
"""

from typing import NamedTuple

import numpy as np

from gridflock.engine.arrays import FloatArray, kernel


class Houses(NamedTuple):
    """Physical parameters, each with one entry per house."""

    air_j_k: FloatArray
    mass_j_k: FloatArray
    air_outside_w_k: FloatArray
    air_mass_w_k: FloatArray
    mass_outside_w_k: FloatArray
    air_other_w_k: FloatArray  # to the ground and the supply air
    other_w: FloatArray  # what those would give air at 0 °C, and the internal gains
    window_m2: FloatArray  # times the irradiance gives the sun's heat

    @property
    def outside_w_k(self) -> FloatArray:
        """From the air to the outside in a steady state, directly and through the mass."""
        return self.air_outside_w_k + 1 / (1 / self.air_mass_w_k + 1 / self.mass_outside_w_k)

    def steady_w(self, air_c: FloatArray, outside_c: float, sun_w_m2: float) -> FloatArray:
        """The heat that keeps the air at a temperature for good; negative if the house is warmer without any."""
        losses_w = self.outside_w_k * (air_c - outside_c) + self.air_other_w_k * air_c
        return losses_w - self.other_w - self.window_m2 * sun_w_m2

    def air_gain_w(self, air_c: FloatArray, mass_c: FloatArray, outside_c: float, sun_w_m2: float) -> FloatArray:
        """What flows into the air without heating."""
        exchange_w = self.air_outside_w_k * (outside_c - air_c) + self.air_mass_w_k * (mass_c - air_c)
        return exchange_w + self.other_w - self.air_other_w_k * air_c + self.window_m2 * sun_w_m2


# Columns of a house's row of `dynamics`: Phi - I, and then what gives the state of rest.
AIR_AIR, AIR_MASS, MASS_AIR, MASS_MASS, PER_W, PER_OUTSIDE, PER_SUN, OFFSET, MASS_FOLLOWS = range(9)


def dynamics(houses: Houses, step_s: float) -> FloatArray:
    """A row per house, for steps of one length."""
    a = -(houses.air_outside_w_k + houses.air_mass_w_k + houses.air_other_w_k) / houses.air_j_k
    b, c = houses.air_mass_w_k / houses.air_j_k, houses.air_mass_w_k / houses.mass_j_k
    d = -(houses.air_mass_w_k + houses.mass_outside_w_k) / houses.mass_j_k
    fast = (a + d - np.sqrt((a - d) ** 2 + 4 * b * c)) / 2
    slow = (a * d - b * c) / fast
    # Sylvester's formula for a matrix with two eigenvalues: Phi - I = p M + q I.
    p = (np.expm1(slow * step_s) - np.expm1(fast * step_s)) / (slow - fast)
    q = np.expm1(slow * step_s) - p * slow
    per_w = 1 / (houses.outside_w_k + houses.air_other_w_k)
    rest = per_w, per_w * houses.outside_w_k, per_w * houses.window_m2, per_w * houses.other_w
    follows = houses.air_mass_w_k / (houses.air_mass_w_k + houses.mass_outside_w_k)
    return np.column_stack([p * a + q, p * b, p * c, p * d + q, *rest, follows])


@kernel
def moved(
    row: FloatArray, air_c: float, mass_c: float, heat_w: float, outside_c: float, sun_w_m2: float
) -> tuple[float, float]:
    """One house's temperatures a step later."""
    rest_c = row[PER_W] * heat_w + row[PER_OUTSIDE] * outside_c + row[PER_SUN] * sun_w_m2 + row[OFFSET]
    air_k, mass_k = air_c - rest_c, mass_c - outside_c - row[MASS_FOLLOWS] * (rest_c - outside_c)
    return (
        air_c + row[AIR_AIR] * air_k + row[AIR_MASS] * mass_k,
        mass_c + row[MASS_AIR] * air_k + row[MASS_MASS] * mass_k,
    )


@kernel
def warming(row: FloatArray) -> tuple[float, float]:
    """What a watt during a step adds to the air's and the mass's temperature at its end."""
    return (
        -row[PER_W] * (row[AIR_AIR] + row[AIR_MASS] * row[MASS_FOLLOWS]),
        -row[PER_W] * (row[MASS_AIR] + row[MASS_MASS] * row[MASS_FOLLOWS]),
    )


@kernel
def move_all(rows: FloatArray, state_c: FloatArray, heat_w: FloatArray, outside_c: float, sun_w_m2: float) -> None:
    """Advance the first two rows of `state_c`, the air and the mass of every house, by a step."""
    for i in range(len(rows)):
        state_c[0, i], state_c[1, i] = moved(rows[i], state_c[0, i], state_c[1, i], heat_w[i], outside_c, sun_w_m2)


@kernel
def hold(
    rows: FloatArray,
    state_c: FloatArray,
    goal_c: FloatArray,
    rating_w: FloatArray,
    outside_c: float,
    sun_w_m2: float,
    heat_w: FloatArray,
) -> None:
    """Advance every house by a step under an ideal thermostat, and fill in the mean heat that it gives."""
    for i in range(len(rows)):
        air_c, mass_c = moved(rows[i], state_c[0, i], state_c[1, i], 0.0, outside_c, sun_w_m2)
        air_k_w, mass_k_w = warming(rows[i])
        heat_w[i] = min(max((goal_c[i] - air_c) / air_k_w, 0.0), rating_w[i])
        state_c[0, i], state_c[1, i] = air_c + air_k_w * heat_w[i], mass_c + mass_k_w * heat_w[i]
