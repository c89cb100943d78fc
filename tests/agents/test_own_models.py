"""Models as a user writes them at the first try."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gridflock
from gridflock.agents import registry
from gridflock.agents.metering import IMPOSSIBLE, total_milliwatts


@pytest.fixture
def run(monkeypatch):
    for name in ("_devices", "_strategies"):
        registry.devices()
        monkeypatch.setattr(registry, name, dict(getattr(registry, name)))

    def call(cls, **fleet):
        gridflock.register(cls)
        tables = {"time": {"duration": "2min"}, "households": {"count": 100, "base_load_kw": 0}}
        return gridflock.run(tables | {"fleets": {"f": {"device": "fridge"} | fleet}}, workers=0).timeseries

    return call


class Flat(gridflock.Device):
    name = "flat"

    def step(self, now, mains):
        self.power_w[:] = 1000


class Kettle(gridflock.Household):
    name = "kettle"

    def step(self):
        self.power_w = 1000


@pytest.mark.parametrize("cls", [Flat, Kettle])
def test_without_a_forecast_the_baseline_is_the_power_of_the_first_step(run, cls):
    series = run(cls, device=cls.name)
    assert set(series["f.baseline_kw"]) == set(series["f.power_kw"]) == {100}


def test_a_subclass_of_a_built_in_device_is_metered_by_the_power_that_it_sets(run):
    class Lit(registry.devices()["fridge"]):
        name = "lit"

        def step(self, now, mains):
            super().step(now, mains)
            self.power_w[:] = 7

    assert set(run(Lit, device="lit")["f.power_kw"]) == {0.7}


def test_a_power_of_the_wrong_length_is_refused(run):
    class Short(gridflock.Device):
        name = "short"

        def step(self, now, mains):
            self.power_w = np.ones(2)

    with pytest.raises(gridflock.RunError, match="one value per device"):
        run(Short, device="short")


def test_a_strategy_with_only_a_local_half_holds_its_reserve_and_may_assign_to_columns(run):
    class Warm(gridflock.Strategy):
        name, products = "warm", (gridflock.Product.FCR,)

        class Local(gridflock.LocalControl):
            def control(self, now, mains):
                self.device.shift_c = np.full(100, 10.0)

    last = run(Warm, strategy="warm", reserve_kw=5).iloc[-1]
    assert (last["f.reserve_kw"], last["f.power_kw"]) == (pytest.approx(5), 0)


def test_a_capacity_of_the_wrong_shape_is_refused(run):
    class ByMinute(gridflock.Strategy):
        name, products = "by-minute", (gridflock.Product.AFRR,)

        class Central(gridflock.CentralControl):
            def capacity(self, baseline_kw, description):
                return gridflock.Capacity(0.1 * baseline_kw, baseline_kw)

    with pytest.raises(gridflock.RunError, match="one value per period"):
        run(ByMinute, strategy="by-minute")


@given(
    st.lists(st.floats(-(2.0**30), 2.0**30, width=32), max_size=200),
    st.sampled_from([np.nan, np.inf, -np.inf, 1e30, -1e30]),
)
def test_metering_is_exact_and_notices_what_is_no_number(watts, bad):
    assert total_milliwatts(np.array(watts, np.float32)) == sum(round(1000 * w) for w in watts)
    assert total_milliwatts(np.array([*watts, bad], np.float32)) == IMPOSSIBLE
