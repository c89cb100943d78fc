"""The two-area model against the closed form and against values recomputed from Table 11.4 of Vrettos (2016)."""

import numpy as np
import pandas as pd
import pytest

from gridflock.engine.streams import Stream
from gridflock.grid.frequency import Event, FrequencySettings, TwoAreaSystem, discretise, generated_mw


def respond(seconds, deficit_1=0.0, deficit_2=0.0, step_ms=100, options=None, **settings):
    system = TwoAreaSystem(FrequencySettings(**settings), step_ms, Stream(1))
    steps = np.arange(1, seconds * 1000 // step_ms + 1)
    rows = [system.advance(deficit_1, deficit_2, **(options or {})) for _ in steps]
    return pd.DataFrame(rows, index=steps * step_ms / 1000)


@pytest.mark.parametrize("inertia", [3, 6])
def test_loss_without_secondary_control_settles_at_the_closed_form(inertia):
    end = respond(600, deficit_2=3000.0, inertia_s=inertia, secondary_control=False).iloc[-1]
    assert end.deviation_2_hz == pytest.approx(-3000 / 18720, abs=1e-5)
    assert end.tie_mw == pytest.approx(475 * 3000 / 18720, abs=0.05)


@pytest.mark.parametrize(
    ("secondary", "inertia", "nadir_2", "time", "nadir_1"),
    [
        (True, 6, -0.188, 8.8, -0.219),
        (True, 3, -0.225, 5.1, -0.266),
        (False, 6, -0.214, 10.3, -0.235),
        (False, 3, -0.265, 7.2, -0.294),
    ],
)
def test_nadirs_match_the_reference(secondary, inertia, nadir_2, time, nadir_1):
    run = respond(60, deficit_2=3000.0, inertia_s=inertia, secondary_control=secondary)
    assert run.lowest_2_hz.min() == pytest.approx(nadir_2, abs=0.003)
    assert run.lowest_2_hz.idxmin() == pytest.approx(time, abs=0.3)
    assert run.lowest_1_hz.min() == pytest.approx(nadir_1, abs=0.003)


def test_secondary_control_restores_frequency_and_tie():
    run = respond(900, deficit_2=3000.0, step_ms=1000)
    assert list(run.deviation_2_hz[[60, 300, 900]]) == pytest.approx([-0.111, -0.047, -0.005], abs=0.003)
    local = respond(600, deficit_1=100.0, step_ms=1000)
    assert list(local.tie_mw[[300, 600]]) == pytest.approx([-9.4, -1.0], abs=0.3)


def test_replayed_frequency_leaves_area_1_to_cover_its_own_deficit():
    end = respond(1800, deficit_1=100.0, step_ms=1000, options={"recorded_hz": -0.02}).iloc[-1]
    assert end.deviation_1_hz == -0.02
    assert end.secondary_mw == pytest.approx(100, abs=0.1)
    assert end.tie_mw == pytest.approx(475 * 0.02, abs=0.1)


def test_random_load_has_the_stated_spread():
    run = respond(20_000, step_ms=1000, noise_mw=50.0, noise_time="20s", options={"recorded_hz": 0.0},
                  secondary_control=False)  # fmt: skip
    assert run.tie_mw.std() == pytest.approx(50, rel=0.1)


@pytest.mark.parametrize(("reheat_s", "late_s"), [(7.0, 0.2 + 0.3 + 0.7 * 7), (0.0, 0.2 + 0.3)])
@pytest.mark.parametrize("step_s", [0.1, 4.0])
def test_steam_units_are_late_by_the_sum_of_their_lags(reheat_s, late_s, step_s):
    made_mw = generated_mw(np.ones(round(200 / step_s)), step_s, reheat_s)
    assert (1 - made_mw).sum() * step_s == pytest.approx(late_s)


@pytest.mark.parametrize("reheat_s", [0.0, 7.0, 12.0])
def test_area_1_has_the_units_that_the_settings_name(reheat_s):
    options = {"recorded_hz": 0.0, "ordered_mw": 100.0}
    run = respond(30, step_ms=10, options=options, secondary_control=False, reheat_s=reheat_s)
    assert run.tie_mw.to_numpy() == pytest.approx(generated_mw(np.full(3000, 100.0), 0.01, reheat_s), abs=0.8)


def test_swing_damping_adds_to_the_decay_of_the_swing_and_leaves_the_steady_state():
    def decay_per_s(damping_mw_hz):
        rates = (
            np.log(np.linalg.eigvals(discretise(6.0, 533.0, 0.01, 7.0, damping_mw_hz)[:, :9]).astype(complex)) / 0.01
        )
        return -rates[np.argmax(rates.imag)].real

    assert decay_per_s(500.0) - decay_per_s(0.0) == pytest.approx(500 / 2 * (1 / 1920 + 1 / 57600), rel=1e-3)
    end = respond(600, deficit_2=3000.0, step_ms=1000, secondary_control=False, swing_damping_mw_hz=500.0).iloc[-1]
    assert end.tie_mw == pytest.approx(475 * 3000 / 18720, abs=0.05)


def test_event_is_made_up_for_along_its_ramp():
    event = Event(at="1min", kind="load-loss", mw=100, lasts="1min", recovery="100s")
    assert [event.deficit_mw(t) for t in (59, 60, 120, 170, 300)] == [0, -100, -100, -50, 0]
