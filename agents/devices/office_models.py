"""Linear thermal models of an office, per m² of floor: dx/dt = A x + B u + E v, with the room at C x.

u is the heat from the plant, and v holds the outdoor temperature, the irradiance, whether people are in, and a one.
The built-in models have the six types of Vrettos (2016), section 9.7, whose own matrices are not printed. They have a
room and a mass temperature, and all their values are assumed.
"""

from typing import NamedTuple, Self

import numpy as np
from pydantic import model_validator
from scipy.linalg import expm, logm

from gridflock.engine.arrays import FloatArray
from gridflock.engine.parameters import Parameters, Period, parameter

DRIVERS = 4  # the length of v
_MOST_STATES = 64
_ROOM_J_K, _COUPLING_W_K = 50e3, 9.0
# The mass in J/K, the loss in W/K, the share of the irradiance that enters, and the gains from people in W.
_ENVELOPES = {
    "heavy-glazed": (600e3, 0.9, 0.03, 10.0),
    "heavy": (600e3, 0.7, 0.015, 5.0),
    "light": (250e3, 0.7, 0.015, 5.0),
}
TYPES = tuple(f"{envelope}-{system}" for system in ("radiators", "slab") for envelope in _ENVELOPES)


class Model(NamedTuple):
    """In continuous time, per second. `inputs` has the column of u, followed by those of v."""

    system: FloatArray
    inputs: FloatArray
    room: FloatArray
    capacities_j_k: FloatArray | None = None  # of each state, where they are known

    def over(self, seconds: float) -> tuple[FloatArray, FloatArray]:
        """The exact matrices of a step with constant inputs: of the state, and of the inputs."""
        states = len(self.room)
        block = np.zeros((states + 1 + DRIVERS,) * 2)
        block[:states] = np.hstack([self.system, self.inputs])
        whole = expm(block * seconds)[:states]
        return whole[:, :states].copy(), whole[:, states:].copy()

    def at_rest(self) -> FloatArray:
        """The steady state for one unit of each input, a column each."""
        return -np.linalg.solve(self.system, self.inputs)

    def padded(self, states: int) -> "Model":
        """The same with more states, which stay at zero."""
        own, more = len(self.room), states - len(self.room)
        system = -np.eye(states)
        system[:own, :own] = self.system
        return Model(
            system, np.pad(self.inputs, ((0, more), (0, 0))), np.pad(self.room, (0, more)), self.capacities_j_k
        )


def built_in(name: str) -> Model:
    """One of `TYPES`. Radiators heat the room, and a slab heats the mass."""
    envelope, _, plant = name.rpartition("-")
    mass_j_k, loss_w_k, sun, gains_w = _ENVELOPES[envelope]
    capacities, slab = np.array([_ROOM_J_K, mass_j_k]), float(plant == "slab")
    flows = np.array([[-loss_w_k - _COUPLING_W_K, _COUPLING_W_K], [_COUPLING_W_K, -_COUPLING_W_K]])
    inputs = np.array([[1 - slab, loss_w_k, sun, gains_w, 0], [slab, 0, 0, 0, 0]])
    return Model(flows / capacities[:, None], inputs / capacities[:, None], np.array([1.0, 0.0]), capacities)


class StateSpace(Parameters):
    """A building's own model: dx/dt = a x + b u + e v per second, or x' = a x + b u + e v per `step`."""

    a: list[list[float]] = parameter(..., "A row and a column per state")
    b: list[float] = parameter(..., "An entry per state, for heat from the plant in W per m² of floor")
    e: list[list[float]] = parameter(
        ...,
        "A row per state, for the outdoor temperature in °C, the irradiance in W/m², 1 in working hours and 0 outside "
        "them, and if there is a fourth column a constant 1",
    )
    c: list[float] = parameter(..., "An entry per state, which together give the room's temperature in °C")
    step: Period | None = parameter(None, "The step of a model in discrete time; left out, time is continuous")

    @model_validator(mode="after")
    def _usable(self) -> Self:
        states = len(self.a)
        if not 1 <= states <= _MOST_STATES or any(len(row) != states for row in self.a):
            found = f"{states} row(s) of {sorted({len(row) for row in self.a})} entries"
            raise ValueError(f"a must be square, with 1 to {_MOST_STATES} states; it has {found}")
        for key, given in (("b", self.b), ("e", self.e), ("c", self.c)):
            if len(given) != states:
                what = "rows" if key == "e" else "entries"
                raise ValueError(f"{key} must have {states} {what}, one per state of a; it has {len(given)}")
        if {len(row) for row in self.e} not in ({DRIVERS - 1}, {DRIVERS}):
            raise ValueError("the rows of e must all have 3 entries (outdoors, sun, people), or all 4 (and a constant)")
        self._check_poles(np.linalg.eigvals(self.a))
        model = self.model()
        if (gain := float(model.room @ model.at_rest()[:, 0])) <= 1e-6:
            raise ValueError(
                f"heat must warm the room, but 1 W/m² moves it by {gain + 0:.3g} K in the end; check b and c"
            )
        return self

    def _check_poles(self, poles: np.ndarray) -> None:
        if self.step is None:
            if (largest := poles.real.max()) > -1e-10:
                hint = "; if it is a model in discrete time, give its step" * bool(abs(poles).max() < 1)
                raise ValueError(f"a must be stable, but has an eigenvalue whose real part is {largest:.3g}{hint}")
        elif (largest := abs(poles).max()) > 1 - 1e-10:
            raise ValueError(f"a must be stable, but has an eigenvalue of size {largest:.6g}, which is not below 1")
        elif len(odd := poles.real[(abs(poles.imag) < 1e-12) & (poles.real < 1e-12)]):
            raise ValueError(
                f"a has the eigenvalue {odd[0]:.3g}, which no model in continuous time gives, so it cannot be run at "
                "other steps; identify it with a shorter step or fewer states, and check that step is meant"
            )

    def model(self) -> Model:
        """In continuous time."""
        system, drivers = np.array(self.a, dtype=float), np.array(self.e, dtype=float)
        inputs = np.column_stack([self.b, np.pad(drivers, ((0, 0), (0, DRIVERS - drivers.shape[1])))])
        if self.step is not None:
            rates = logm(system).real / self.step.total_seconds()
            system, inputs = rates, rates @ np.linalg.solve(system - np.eye(len(system)), inputs)
        return Model(system, inputs, np.array(self.c, dtype=float))
