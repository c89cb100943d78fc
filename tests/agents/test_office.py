"""The office's thermal model and heat pump, and a user's own matrices."""

import math

import numpy as np
import pytest

import gridflock
from gridflock.agents.devices.office_plant import Plants

# One state: 100 kJ/K, 2 W/K to the outside and 6 W from people, all per m².
ROOM = {"a": [[-2e-5]], "b": [1e-5], "e": [[2e-5, 0, 6e-5]], "c": [1]}


def scenario(office, step="1min", duration="2h", start="2024-01-15T07:00:00Z"):
    return {
        "time": {"start": start, "duration": duration, "step": step},
        "frequency": {"model": "none"},
        "households": {"count": 6, "base_load_kw": 0},
        "fleets": {"f": {"device": "office", "office": office}},
    }


@pytest.fixture
def ordered(devices_of):
    def run(tables, order_w):
        with gridflock.Simulation(tables, workers=0) as simulation:
            (block,) = devices_of(simulation, "f")
            block.order_w[:] = order_w
            return block, simulation.finish(report=False)

    return run


def plant(start=0.0, lowest=0.0, times_s=(0, 0, 0, 0), ramps=((1, 1), (1, 1)), locks_s=(0, 0), step_s=1.0):
    return Plants(np.array([start]), np.array([lowest]), np.c_[times_s].T * 1.0, np.array(ramps) * 1.0, locks_s, step_s)


def follow(plants, orders):
    """Rows of power and heat."""
    return np.transpose(
        [(plants.step(np.array([order], dtype=float)), plants.means[:, 0].copy())[1] for order in orders]
    )


@pytest.mark.parametrize("step_s", [0.1, 1, 1.5, 60])
def test_power_and_heat_come_late_by_their_dead_times_and_lags(step_s):
    missing_s = (
        1 - follow(plant(times_s=(2.5, 3, 50.3, 15), ramps=((99, 99),) * 2, step_s=step_s), [1] * int(600 / step_s))
    ) * step_s
    assert missing_s.sum(axis=1) == pytest.approx([5.5, 70.8], abs=1e-3)


def test_ramps_depend_on_the_load_and_the_direction():
    power = follow(plant(ramps=((0.0025, 0.005), (0.002, 0.008))), [1] * 400 + [0] * 400)[0]
    assert np.argmax(power > 0.9999) == pytest.approx(0.5 / 0.0025 + 0.5 / 0.005, abs=2)
    assert np.argmax(power[400:] < 1e-4) == pytest.approx(0.5 / 0.008 + 0.5 / 0.002, abs=4)


def test_the_compressor_keeps_its_minimum_load_and_its_shortest_run_and_rest():
    power = follow(plant(lowest=0.3, locks_s=(5, 3)), [0.1, 0.2, 0, 0, 0, 0, 0, 2, 2, 2])[0]
    assert power == pytest.approx([0, 0.3, 0.3, 0.3, 0.3, 0.3, 0, 0, 0, 1])


def test_a_room_follows_its_closed_form_and_gains_heat_only_in_working_hours(ordered, tmp_path):
    rows = (f"2024-01-{day}T{hour:02}:00Z,2\n" for day in (14, 15) for hour in range(24))
    (weather := tmp_path / "w.csv").write_text("time,temperature [degC]\n" + "".join(rows))
    fast = dict.fromkeys(("power_delay_s", "power_lag_s", "heat_delay_s", "heat_lag_s"), 0) | {
        "ramp_down_percent_s": 100
    }
    for start, people_k in (("2024-01-15T07:00:00Z", 3 * (1 - math.exp(-0.072))), ("2024-01-14T07:00:00Z", 0)):
        tables = scenario({"models": [ROOM]} | fast, start=start) | {"inputs": {"weather": weather}}
        block, _ = ordered(tables, 45e3)  # 9 W/m² of heat, which holds the room 4.5 K above the outside
        assert block.temperature_c == pytest.approx(6.5 + (22 - 6.5) * math.exp(-0.144) + people_k, abs=1e-6)


def test_steps_of_a_second_and_of_half_an_hour_give_the_same_rooms_and_energy(ordered):
    (fine, often), (coarse, once) = (ordered(scenario({}, step, "30min"), 130e3) for step in ("1s", "30min"))
    assert coarse.temperature_c == pytest.approx(fine.temperature_c, abs=2e-3)
    assert once.metrics["f.energy_kwh"] == pytest.approx(often.metrics["f.energy_kwh"], rel=1e-6)


def test_the_thermostat_cools_in_summer():
    office = {"mode": "cooling", "types": ["heavy-glazed-radiators"], "setpoint_c": 23, "comfort_c": [22, 25]}
    tables = scenario(office, "1h", "1d", "2024-07-15T00:00:00Z")
    cooled, left = (gridflock.run(tables, overrides={"fleets.f.office.rating_kw": kw}, workers=0) for kw in (200, 0.01))
    assert cooled.metrics["f.breach_percent"] == 0 < left.metrics["f.breach_percent"]


def test_own_models_of_any_order_and_step_run_alike_and_are_kept_in_the_scenario(ordered, tmp_path):
    stay = math.exp(-2e-5 * 900)
    discrete = {"a": [[stay, 0], [0, 0.5]], "b": [(1 - stay) / 2, 1], "e": [[1 - stay, 0, 3 * (1 - stay)], [0, 1, 0]]}
    models = [ROOM, discrete | {"c": [1, 0], "step": "15min"}]
    tables = scenario(
        {"models": models, "heat_delay_s": 50, "heat_lag_s": 9, "power_delay_s": 1, "power_lag_s": 1}, "15min", "1h"
    )
    block, _ = ordered(tables, 90e3)
    assert block.temperature_c[1::2] == pytest.approx(block.temperature_c[::2], abs=1e-9)
    with gridflock.Simulation(tables, out=tmp_path / "run", workers=0) as simulation:
        first = simulation.finish(report=False)
    assert first.scenario["fleets"]["f"]["office"]["models"] == models
    assert ordered(tmp_path / "run" / "scenario.toml", math.nan)[1].digest == first.digest


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"a": [[-1, 0]]}, "a must be square"),
        ({"b": [1, 2]}, "b must have 1 entries"),
        ({"e": [[1, 2]]}, "rows of e"),
        ({"a": [[0.9]]}, "give its step"),
        ({"a": [[1.0]], "step": "1h"}, "not below 1"),
        ({"a": [[-0.5]], "step": "1h"}, "shorter step"),
        ({"b": [-1e-5]}, "heat must warm the room"),
        ({"c": [math.nan]}, "finite number"),
        ({"c": None}, "is required"),
    ],
)
def test_a_bad_model_is_refused_with_its_place_and_cause(change, complaint):
    with pytest.raises(gridflock.InputError, match=f"(?s)office.models.1.*{complaint}"):
        gridflock.Scenario.load(scenario({"models": [ROOM, ROOM | change]}))
