"""What a strategy's local half measures of the frequency."""

import numpy as np
import pytest

import gridflock
from gridflock.agents import registry


@pytest.fixture
def readings(monkeypatch):
    """Runs two fleets, and gives the true deviation and what each step's `control` and `step` got."""
    for name in ("_devices", "_strategies"):
        registry.devices()
        monkeypatch.setattr(registry, name, dict(getattr(registry, name)))
    got = {}

    @gridflock.register
    class Socket(gridflock.Device):
        name = "socket"

        def step(self, now, mains):
            self.true_hz = mains.deviation_hz

    @gridflock.register
    class Listen(gridflock.Strategy):
        name = "listen"

        class Local(gridflock.LocalControl):
            def control(self, now, mains):
                each_hz, ids = self.panel.measured_hz(now, mains), self.device.cohort.ids
                assert np.array_equal(self.panel.measured_hz(now, mains, np.array([1, 0])), each_hz[[1, 0]])
                assert np.abs(each_hz - mains.deviation_hz).max() <= self.panel.largest_error_hz + 1e-12
                got["each"][self.panel.fleet][now.index, ids] = each_hz
                got["block"][now.index], got["exact"] = mains.deviation_hz, self.panel.exact
                got["device"][now.index] = getattr(self.device, "true_hz", 0.0)

    def run(block_size=4000, **meters):
        got.update(each={f: np.full((30, 2000), np.nan) for f in "ab"}, block=np.zeros(30), device=np.zeros(30))
        fleet = {"device": "socket", "strategy": "listen"}
        results = gridflock.run(
            {
                "time": {"duration": "3s", "step": "100ms"},
                "households": {"count": 2000, "base_load_kw": 0, "block_size": block_size},
                "fleets": {"a": fleet, "b": fleet | {"share": 0.5}},
                "events": [{"at": "0s", "kind": "generation-loss", "mw": 500}],
                "meters": meters,
            },
            workers=0,
        )
        return got | {"true": results.timeseries.frequency_1_hz.to_numpy() - 50}

    return run


def test_without_errors_every_meter_reads_the_truth(readings):
    got = readings()
    assert got["exact"]
    assert got["true"].min() < -0.05
    assert np.allclose(got["each"]["a"], got["true"][:, None], atol=1e-9)


def test_a_delay_holds_back_the_control_but_not_the_devices(readings):
    got = readings(delay="300ms")
    assert got["exact"]
    assert got["block"] == pytest.approx(np.r_[0, 0, 0, got["true"][:-3]], abs=1e-9)
    assert got["device"][1:] == pytest.approx(got["true"][:-1], abs=1e-9)


def test_a_bias_lasts_and_noise_does_not(readings):
    got = readings(noise_hz=0.01, bias_hz=[-0.01, 0.03])
    error_hz = got["each"]["a"] - got["true"][:, None]
    lasting_hz = error_hz.mean(axis=0)
    assert not got["exact"]
    assert lasting_hz.mean() == pytest.approx(0.01, abs=0.001)
    assert lasting_hz.var() == pytest.approx(0.04**2 / 12 + 0.01**2 / 30, rel=0.08)
    assert np.diff(error_hz, axis=0).std() == pytest.approx(0.01 * np.sqrt(2), rel=0.02)


def test_a_household_has_one_reading_whatever_its_fleet_and_block(readings):
    whole = readings(noise_hz=0.01, bias_hz=[-0.01, 0.01])["each"]
    split = readings(block_size=700, noise_hz=0.01, bias_hz=[-0.01, 0.01])["each"]
    both = ~np.isnan(whole["b"])
    assert np.array_equal(whole["a"][both], whole["b"][both])
    assert np.array_equal(whole["a"], split["a"])


def test_a_delay_between_steps_is_rounded_with_a_notice():
    scenario = gridflock.Scenario.load({"meters": {"delay": "1600ms"}})
    assert "meters.delay is rounded to 2s, as steps last 1s" in scenario.notices
