"""Load-frequency control of two areas joined by a tie line (Vrettos, 2016, chapter 11).

All quantities are deviations from balance. For area i, with s = +1 for area 1 and -1 for area 2:

    M d(df)/dt = P_gen - P_load - K_D df - s P_tie          d(P_tie)/dt = 2 pi P_T (df_1 - df_2)
    P_prim = clip(-K df)                                    ACE = s P_tie + (K + K_D) df
    P_sec = clip(-C_p ACE - integral(ACE) / T_N)            u = (1 - alpha) P_prim + (1 - beta) P_sec + P_ordered

and reheat steam units turn u into P_gen. The inter-area mode has only 2 % damping, so the linear plant is advanced by
its exact solution over sub-steps of at most 10 ms, with the controllers held between them.
"""

import math
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import expm

from gridflock.engine.arrays import FloatArray, kernel
from gridflock.engine.parameters import Duration, Parameters, Period, parameter
from gridflock.engine.streams import Stream, normal_of

NOMINAL_HZ = 50.0
FULL_ACTIVATION_HZ = 0.2  # the deviation at which primary reserve is fully used
_LONGEST_SUBSTEP_MS = 10

# Table 11.4, for areas 1 and 2.
RATING_MW = np.array([8_000.0, 240_000.0])
DAMPING_MW_HZ = np.array([120.0, 3_600.0])
PRIMARY_MW = np.array([71.0, 2_929.0])
SECONDARY_MW = np.array([400.0, 14_000.0])
_INTEGRAL_TIME_S = np.array([120.0, 240.0])
_PROPORTIONAL_GAIN = 0.17
_GOVERNOR_S, _STEAM_CHEST_S, _REHEAT_S, _HIGH_PRESSURE_SHARE = 0.2, 0.3, 7.0, 0.3
_NO_LAG_S = 1e-3
_DROOP_MW_HZ = PRIMARY_MW / FULL_ACTIVATION_HZ

# The plant's state: per area the deviation, governor, steam chest and reheater; then the tie flow.
_TIE = 8
_STATES = 9


class FrequencySettings(Parameters):
    """The power system that the households belong to. They are in area 1."""

    model: Literal["two-area", "island", "none"] = parameter(
        "two-area", 'With "island" the tie line is open; with "none" the frequency stays at 50 Hz'
    )
    inertia_s: float = parameter(6.0, "Inertia constant of both areas", unit="s", low=1, high=30)
    secondary_control: bool = parameter(True, "Whether both areas restore frequency and tie flow")
    reheat_s: float = parameter(
        _REHEAT_S,
        "Lag of the reheaters of area 1's steam units; 0 makes them fast units, which have none",
        unit="s",
        low=0,
        high=60,
    )
    noise_mw: float = parameter(
        0.0,
        "Standard deviation of area 1's random load; area 2's is larger by the root of the ratio of their sizes",
        unit="MW",
        low=0,
        high=2000,
    )
    noise_time: Period = parameter("10min", "Correlation time of the random load")
    tie_mw_rad: float = parameter(
        533.0,
        "Stiffness of the tie line; above the range the model itself oscillates",
        unit="MW/rad",
        low=50,
        high=1000,
    )
    swing_damping_mw_hz: float = parameter(
        0.0,
        "What damper windings and stabilisers move between the areas for a difference of their frequencies",
        unit="MW/Hz",
        low=0,
        high=10_000,
    )


class Event(Parameters):
    """A disturbance of the power balance, or of communication."""

    at: Duration = parameter(..., "When it happens, from the start of the run")
    kind: Literal[
        "generation-loss", "load-loss", "link-outage", "grid-agent-down", "vpp-down", "meters-offline", "opt-out"
    ] = parameter(..., "What happens")
    area: int = parameter(1, "Where power is lost; the households are in area 1", low=1, high=2)
    mw: float | None = parameter(
        None, "How much is lost; a loss of generation or load needs it", unit="MW", low=0, high=240_000
    )
    lasts: Period | None = parameter(
        None, "How long until it ends, or a loss's owner begins to make up for it; left out, for good"
    )
    share: float | None = parameter(
        None,
        "Of the links that are out, meters that are offline or households that opt out; left out, all",
        low=0,
        high=1,
    )
    level: Literal["meter", "secondary", "feeder", "vpp", "tso"] | None = parameter(
        None, "The level of links that is out; left out, all"
    )
    grid_agent: int | None = parameter(None, "The grid agent that is down, numbered from 0; left out, all", low=0)
    aggregator: str | None = parameter(None, "Whose VPP is down; left out, everyone's")
    recovery: Period = parameter("30min", "How long making up for it takes, along a straight ramp")

    def deficit_mw(self, elapsed_s: float) -> float:
        """The power that the area lacks at this time because of the event."""
        since_s = elapsed_s - self.at.total_seconds()
        if since_s < 0 or self.mw is None:
            return 0.0
        recovered = (
            0.0 if self.lasts is None else (since_s - self.lasts.total_seconds()) / self.recovery.total_seconds()
        )
        return (self.mw if self.kind == "generation-loss" else -self.mw) * (1 - min(max(recovered, 0.0), 1.0))


class SystemState(NamedTuple):
    """The system at one instant."""

    deviation_1_hz: float
    deviation_2_hz: float
    tie_mw: float  # from area 1 to area 2
    secondary_mw: float  # what area 1's controller asks for
    control_error_mw: float  # area 1's ACE
    lowest_1_hz: float  # extreme deviations within the step that led here
    lowest_2_hz: float
    highest_1_hz: float


def _steam_unit(reheat_s: float) -> FloatArray:
    """The rates of its governor, steam chest and reheater, as rows over those three and the order."""
    rates = np.zeros((3, 4))
    rates[0, [0, 3]] = -1 / _GOVERNOR_S, 1 / _GOVERNOR_S
    rates[1, [1, 0]] = -1 / _STEAM_CHEST_S, 1 / _STEAM_CHEST_S
    # Without a reheater, the last state moves with the steam chest.
    rates[2] = rates[1] if reheat_s < _NO_LAG_S else (0.0, 1 / reheat_s, -1 / reheat_s, 0.0)
    return rates


def generated_mw(orders_mw: FloatArray, step_s: float, reheat_s: float = _REHEAT_S) -> FloatArray:
    """What steam units at rest make of orders that are held for a step each, as the mean over each step."""
    system = np.zeros((5, 5))
    system[:3, :4] = step_s * _steam_unit(reheat_s)
    system[4, 1:3] = _HIGH_PRESSURE_SHARE, 1 - _HIGH_PRESSURE_SHARE
    matrix, state, made_mw = expm(system)[[0, 1, 2, 4], :4], np.zeros(4), np.empty(len(orders_mw))
    for k, order_mw in enumerate(orders_mw):
        state[3] = order_mw
        state = matrix @ state
        made_mw[k] = state[3]
    return made_mw


def discretise(
    inertia_s: float, tie_mw_rad: float, substep_s: float, reheat_s: float = _REHEAT_S, swing_damping_mw_hz: float = 0.0
) -> FloatArray:
    """The matrix that takes (state, u_1, u_2, load_1, load_2) to the next state, with the inputs held."""
    system = np.zeros((_STATES + 4, _STATES + 4))
    for area, sign in enumerate((1.0, -1.0)):
        deviation, governor, chest, reheat = range(4 * area, 4 * area + 4)
        inertia = 2 * inertia_s * RATING_MW[area] / NOMINAL_HZ
        terms = [deviation, chest, reheat, _TIE, _STATES + 2 + area]
        gains = [-DAMPING_MW_HZ[area], _HIGH_PRESSURE_SHARE, 1 - _HIGH_PRESSURE_SHARE, -sign, -1.0]
        system[deviation, terms] = np.array(gains) / inertia
        system[deviation, [0, 4]] += np.array([-sign, sign]) * swing_damping_mw_hz / inertia
        unit = [governor, chest, reheat]
        system[np.ix_(unit, [*unit, _STATES + area])] = _steam_unit(_REHEAT_S if area else reheat_s)
        system[_TIE, deviation] = sign * 2 * math.pi * tie_mw_rad
    return np.ascontiguousarray(expm(system * substep_s)[:_STATES])


@kernel
def _secondary(state: FloatArray, integral: FloatArray, area: int) -> tuple[float, float]:
    """An area's control error, and its controller's output before the limit."""
    error = (1 - 2 * area) * state[_TIE] + (_DROOP_MW_HZ[area] + DAMPING_MW_HZ[area]) * state[4 * area]
    return error, -_PROPORTIONAL_GAIN * error - integral[area] / _INTEGRAL_TIME_S[area]


@kernel
def _advance(
    matrix: FloatArray,
    state: FloatArray,
    integral: FloatArray,
    substeps: int,
    substep_s: float,
    secondary_on: bool,
    load_1_mw: float,
    load_2_mw: float,
    primary_share: float,
    secondary_share: float,
    ordered_mw: float,
    recorded_hz: float,
) -> tuple[float, ...]:
    now = np.empty(_STATES + 4)
    now[_STATES + 2], now[_STATES + 3] = load_1_mw, load_2_mw
    replayed = not math.isnan(recorded_hz)
    lowest_1, lowest_2, highest_1 = math.inf, math.inf, -math.inf
    for _ in range(substeps):
        if replayed:
            state[0] = state[4] = recorded_hz
        for area in range(2):
            primary = min(max(-_DROOP_MW_HZ[area] * state[4 * area], -PRIMARY_MW[area]), PRIMARY_MW[area])
            secondary = 0.0
            if secondary_on:
                error, wanted = _secondary(state, integral, area)
                secondary = min(max(wanted, -SECONDARY_MW[area]), SECONDARY_MW[area])
                if secondary == wanted or error * wanted > 0:  # at the limit, integrate only the way out
                    integral[area] += error * substep_s
            if area == 0:
                now[_STATES] = (1 - primary_share) * primary + (1 - secondary_share) * secondary + ordered_mw
            else:
                now[_STATES + 1] = primary + secondary
        for row in range(_STATES):
            now[row] = state[row]
        for row in range(_STATES):
            total = 0.0
            for column in range(_STATES + 4):
                total += matrix[row, column] * now[column]
            state[row] = total
        if replayed:  # the frequency is given, so whatever area 1 has over or under flows across the tie
            state[0] = state[4] = recorded_hz
            generated = _HIGH_PRESSURE_SHARE * state[2] + (1 - _HIGH_PRESSURE_SHARE) * state[3]
            state[_TIE] = generated - load_1_mw - DAMPING_MW_HZ[0] * recorded_hz
            integral[1] = 0.0
        lowest_1, lowest_2 = min(lowest_1, state[0]), min(lowest_2, state[4])
        highest_1 = max(highest_1, state[0])
    error, wanted = _secondary(state, integral, 0)
    secondary = min(max(wanted, -SECONDARY_MW[0]), SECONDARY_MW[0]) if secondary_on else 0.0
    return state[0], state[4], state[_TIE], secondary, error, lowest_1, lowest_2, highest_1


class TwoAreaSystem:
    """The model with its random load, advanced one step at a time from balance."""

    def __init__(self, settings: FrequencySettings, step_ms: int, stream: Stream) -> None:
        self.settings = settings
        self._substeps = -(-step_ms // _LONGEST_SUBSTEP_MS)
        self._substep_s = step_ms / 1000 / self._substeps
        tie_mw_rad, damping_mw_hz = (
            (0, 0) if settings.model == "island" else (settings.tie_mw_rad, settings.swing_damping_mw_hz)
        )
        self._matrix = discretise(settings.inertia_s, tie_mw_rad, self._substep_s, settings.reheat_s, damping_mw_hz)
        self._state = np.zeros(_STATES)
        self._integral = np.zeros(2)
        # The random load is an Ornstein-Uhlenbeck process, sampled exactly.
        self._memory = math.exp(-step_ms / 1000 / settings.noise_time.total_seconds())
        self._kick_mw = settings.noise_mw * math.sqrt(1 - self._memory**2)
        self._key = stream.of("load noise").key
        self._noise_mw = [0.0, 0.0]
        self._steps = 0

    def advance(
        self,
        deficit_1_mw: float,
        deficit_2_mw: float,
        *,
        primary_share: float = 0.0,
        secondary_share: float = 0.0,
        ordered_mw: float = 0.0,
        recorded_hz: float = math.nan,
    ) -> SystemState:
        """Advance one step with each area's deficit held.

        The shares are the parts of area 1's reserves that its generators are relieved of, `ordered_mw` is balancing
        power ordered from them, and `recorded_hz`, when given, is a deviation that replaces the model's own.
        """
        noise = self._noise_mw
        if self._kick_mw:
            for area, size in enumerate((1.0, math.sqrt(RATING_MW[1] / RATING_MW[0]))):
                kick = normal_of(self._key, area, 2 * self._steps)
                noise[area] = self._memory * noise[area] + size * self._kick_mw * kick
        self._steps += 1
        return SystemState._make(
            _advance(
                self._matrix,
                self._state,
                self._integral,
                self._substeps,
                self._substep_s,
                self.settings.secondary_control,
                deficit_1_mw + noise[0],
                deficit_2_mw + noise[1],
                primary_share,
                secondary_share,
                ordered_mw,
                recorded_hz,
            )
        )
