"""Koch's (2012) benchmark portfolios (Tables 6.5 and 6.6), and the reserve signals that studies give them."""

from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.signal import lfilter

from gridflock.engine.arrays import FloatArray
from gridflock.engine.streams import Stream
from gridflock.experiments.study import Study

SPRING = "2024-04-15T00:00:00Z"
BAND_MW = 10.0
RAMP_EUR_H_MW2 = 0.001
RAMP_NOTE = (
    "The source gives no ramp cost for the reserve's plant. A first run took the large system's 0.1 EUR h/MW², at "
    "which following the synthetic signals costs more than the band earns. After that it was set to 0.001 beside the "
    "heaters, and to 0 beside the battery. Who delivers which part of a call follows from this choice, and is no "
    "reproduction."
)
Units = dict[str, dict[str, Any]]

_GAS = {"kind": "thermal-plant", "efficiency": 0.45, "cost_eur_mwh": 70}
_BIOMASS = {"kind": "thermal-plant", "efficiency": 0.4, "cost_eur_mwh": 146}
LARGE_SYSTEM: Units = {
    "gas": _GAS | {"rating_mw": 5000, "lowest_mw": 1000, "ramp_mw_h": 4000, "ramp_eur_h_mw2": 0.1},
    "biomass": _BIOMASS | {"rating_mw": 2000, "lowest_mw": 200, "ramp_mw_h": 1000, "ramp_eur_h_mw2": 0.1},
    "wind": {"kind": "wind", "rating_mw": 15_000},
    "pv": {"kind": "pv", "rating_mw": 18_000},
    "load": {"kind": "sheddable-load", "rating_mw": 10_000},
    "heaters": {"kind": "thermal-load", "rating_mw": 4000, "capacity_mwh": 24_000, "loss_mw": 150, "profile_mw": 1000},
    "hydro": {"kind": "pumped-hydro", "rating_mw": 5000, "capacity_mwh": 40_000},
    "battery": {"kind": "battery", "rating_mw": 2000, "capacity_mwh": 20_000},
}
VPP: Units = {
    "biomass": _BIOMASS | {"rating_mw": 20, "lowest_mw": 2, "ramp_mw_h": 10},
    "wind": {"kind": "wind", "rating_mw": 40},
    "pv": {"kind": "pv", "rating_mw": 40},
    "load": {"kind": "sheddable-load", "rating_mw": 30},
    "hydro": {"kind": "pumped-hydro", "rating_mw": 20, "capacity_mwh": 400},
    "battery": {"kind": "battery", "rating_mw": 20, "capacity_mwh": 100},
}


def portfolio(units: Units, hours: int, step: str, period: str, **dispatch: Any) -> dict[str, Any]:
    """The tables of a run without households or a frequency model, whose prices do not answer what it trades."""
    return {
        "time": {"start": SPRING, "duration": f"{hours}h", "step": step},
        "households": {"count": 0, "base_load_kw": 0},
        "frequency": {"model": "none"},
        "markets": {"period": period, "day_ahead": {"clearing": "recorded"}, "balancing": {"clearing": "recorded"}},
        "forecasts": {"perfect_foresight": True},
        "units": units,
        "dispatch": dispatch,
    }


def reserve_portfolio(
    objective: str, store: str, share: float, size_h: float, hours: int, step: str, fuel_eur_mwh: float
) -> dict[str, Any]:
    """A gas plant with a battery (A) or with water heaters (B), on one schedule for the whole run.

    The heaters work at their mean demand. The source gives no ramp cost, so A has none, and B an assumed one.
    """
    band_mw, heats = share * BAND_MW, store == "heaters"
    gas = {"rating_mw": 3 * BAND_MW, "cost_eur_mwh": fuel_eur_mwh, "ramp_eur_h_mw2": RAMP_EUR_H_MW2 * heats}
    unit = {"kind": "battery", "rating_mw": band_mw, "capacity_mwh": size_h * band_mw, "start_charge": 0.6}
    if heats:
        loss_mw = size_h * band_mw / 64  # 0.75 MW for 48 MWh
        unit |= {"kind": "thermal-load", "rating_mw": 2 * band_mw, "loss_mw": loss_mw}
        unit |= {"profile": "constant", "profile_mw": band_mw - (0.6 - 0.2) * loss_mw}
    units = {"gas": _GAS | gas} | ({store: unit} if share else {})
    timing = {"horizon": f"{max(hours, 24)}h", "every": f"{max(hours, 24)}h"}
    return portfolio(units, hours, step, "1h", objective=objective, reserve_mw=BAND_MW, store_share=share, **timing)


def _noise(study: Study, purpose: str, count: int, memory_steps: float) -> FloatArray:
    """White noise through two lags, with a mean of 0 and a standard deviation of 1."""
    values = Stream(study.seed).of(purpose).normal(np.arange(count))
    for steps in (memory_steps, memory_steps / 10):
        values = lfilter([1.0], [1, -np.exp(-1 / steps)], values)
    return (values - values.mean()) / values.std()


def reserve_signals(study: Study, hours: int, step_s: int) -> dict[str, dict[str, Any]]:
    """[inputs] for each objective. All is assumed but the dead-band and the primary call's mean of -0.525 MW."""
    count, step = hours * 3600 // step_s, f"{step_s}s"
    noise_hz = 0.02 * _noise(study, "frequency", count, 300 / step_s)

    def deviation_hz(offset_hz: float) -> FloatArray:
        return (noise_hz + offset_hz) * (np.abs(noise_hz + offset_hz) > 0.02)

    offset_hz = brentq(lambda hz: deviation_hz(hz).mean() / 0.2 * BAND_MW - 0.525, -0.1, 0.1)
    frequency = study.record("frequency", "frequency [Hz]", 50 + deviation_hz(offset_hz), SPRING, step)
    signal = np.clip(_noise(study, "signal", count, 900 / step_s) / 3, -1, 1)
    return {
        "primary-reserve": {"frequency": frequency},
        "secondary-reserve": {"regulation": study.record("signal", "signal [pu]", signal, SPRING, step)},
    }
