"""Cars fill the night's valley by their urgency, and miss no deadline.

Liu (2016), chapter 5. A thousand cars with chargers of 3 kW are plugged in at 20:00, stay 450 to 800 min, and need 35
to 68 % of that time at full power. Three controllers of `valley-filling` steer them to a total of 4.92 MW, beside
charging on arrival and by price. The source only plots its base load, so an assumed night has its peak and minimum.
"""

from typing import Any

import numpy as np
import pandas as pd

from gridflock.agents.strategies.planning.requirement_bins import bins_of, moves
from gridflock.engine.streams import Stream
from gridflock.experiments import folder as files
from gridflock.experiments.report import drawing as draw
from gridflock.experiments.study import Study

_CARS, _CHARGER_KW, _STAY_MIN, _INDEX = 1000, 3, (450, 800), (0.35, 0.68)
_START, _PEAK_MW, _LOWEST_MW, _LEVEL_MW = "2011-02-13T20:00:00Z", 5.46, 2.67, 4.92
_HOURS = (0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 16, 19, 20, 21, 22, 23)
_SHAPE_MW = (3.1, 2.82, 2.69, 2.67, 2.75, 3.1, 3.8, 4.35, 4.6, 4.75, 4.8, 5.6, 5.46, 5.05, 4.35, 3.6)
_FIRST, _SECOND, _THIRD, _STEADY = "#1 balanced", "#2 ordered", "#3 myopic", "#3 from a steady start"
_PEAK, _ERROR, _OVER, _URGENT = "peak, MW", "error until 07:00, MW rms", "overshoot after, MW", "most in the last bin"
_ARRIVAL, _PRICE, _SOLVED, _LOSSY = "on arrival", "by price", "level solved", "half the messages lost"
_COLOURS = {_ARRIVAL: draw.RED, _PRICE: draw.ORANGE, _SOLVED: draw.BLUE, _LOSSY: draw.SKY}
_COLOURS |= {_FIRST: draw.BLUE, _SECOND: draw.GREEN, _THIRD: draw.PURPLE, _STEADY: draw.ORANGE}


def _uniform(stream: Stream, bounds: tuple[float, float], count: int) -> Any:
    return bounds[0] + (bounds[1] - bounds[0]) * stream.uniform(np.arange(count))


def _transitions(study: Study) -> None:
    count, stream = 1_000_000, Stream(study.seed).of("transitions")
    index, left = _uniform(stream.of("index"), (0.4, 0.5), count), _uniform(stream.of("stay"), _STAY_MIN, count)
    kappa = 6 * np.log(_STAY_MIN[1] / _STAY_MIN[0]) / (_STAY_MIN[1] - _STAY_MIN[0])
    gaps = [
        np.mean(bins_of((index * left - 6 * rate) / (left - 6), 10) != 5) - np.add(*moves(np.full(10, rate), kappa))[4]
        for rate in (0.0, 0.45, 1.0)
    ]
    claim = "The share that leaves bin 5 at rates 0, 0.45 and 1: the model's largest gap from a million cars"
    study.within(claim, "published", 0, 0.002, max(map(abs, gaps)))


def _sessions(study: Study) -> dict[str, str]:
    stream, start = Stream(study.seed).of("cars"), pd.Timestamp(_START).tz_localize(None)
    stay_s = np.rint(60 * _uniform(stream.of("stay"), _STAY_MIN, _CARS))
    columns = {"user_id": np.arange(_CARS), "arrival": start, "departure": start + pd.to_timedelta(stay_s, "s")}
    energy_kwh = _uniform(stream.of("index"), _INDEX, _CARS) * stay_s / 3600 * _CHARGER_KW
    path = study.folder / "inputs" / "sessions.csv"
    files.write_text(path, pd.DataFrame(columns | {"energy_kwh": energy_kwh}).to_csv(index=False))
    return {"path": str(path), "timezone": "UTC"}


def _night(study: Study, step: str) -> dict[str, Any]:
    """The scenario without cars. Homes shift and scale the shape, so it is fitted to what a first run makes of it."""
    tables: dict[str, Any] = {"time": {"start": _START, "duration": "816min", "step": step}}
    tables |= {"households": {"count": _CARS}, "frequency": {"model": "none"}}
    if not study.quick:  # the VPP knows the base load by the period
        tables["markets"] = {"period": "12min", "balancing": {"every": "12min"}}
    tables["forecasts"] = {"perfect_foresight": True}
    shape = np.interp((np.arange(240) + 0.5) / 10, _HOURS, _SHAPE_MW, period=24)

    def with_base(label: str, kw: Any) -> dict[str, Any]:
        return tables | {"inputs": {"base_load": study.record(label, "power_kw", kw, "2011-02-13T00:00:00Z", "6min")}}

    found_mw = study.run("shape", with_base("shape", shape)).timeseries.load_kw / 1000
    stretch = (_PEAK_MW - _LOWEST_MW) / np.ptp(found_mw)
    return with_base("base", _LOWEST_MW + stretch * (shape - found_mw.min()))


def _cases(quick: bool) -> dict[str, dict[str, Any]]:
    def filling(controller: str, **options: Any) -> dict[str, Any]:
        options |= {"controller": controller, "horizon_steps": 2 if quick else 5}
        return {"fleets.cars.strategy": "valley-filling", "fleets.cars.valley-filling": options}

    published, best = {"level_kw": 1000 * _LEVEL_MW, "idle_first_bin": True}, "myopic" if quick else "balanced"
    cases = {_ARRIVAL: {}, _PRICE: {"fleets.cars.strategy": "price-optimal"}}
    for case in (_FIRST, _THIRD) if quick else (_FIRST, _SECOND, _THIRD):
        cases[case] = filling(case.split()[1], steady_start=False, **published)
    if not quick:
        cases[_STEADY] = filling("myopic", **published)
    return cases | {_SOLVED: filling(best), _LOSSY: filling(best) | {"links.meter.loss": 0.5}}


def conduct(study: Study) -> None:
    _transitions(study)
    tables = _night(study, "12min" if study.quick else "6min")
    tables["inputs"]["ev_sessions"] = _sessions(study)
    tables["fleets"] = {"cars": {"device": "ev", "ev": {"rating_kw": _CHARGER_KW, "keep_dates": True}}}
    figure, (rivals, filled, urgent) = draw.panels([2.2, 2.2, 1.5])
    rows = {}
    for case, overrides in _cases(study.quick).items():
        results, colour = study.run(case.strip("#").replace(" ", "-"), tables, overrides), _COLOURS[case]
        series, metrics, figures = results.timeseries, results.metrics, results.figures
        load_mw, base_mw, hour = series.load_kw / 1000, series["base_load.power_kw"] / 1000, series.time.dt.hour
        error_mw = load_mw - np.maximum(base_mw, metrics.get("cars.level_kw", 1000 * _LEVEL_MW) / 1000)
        shares = figures[figures.name == "full_power_share"]
        rows[case] = {
            _PEAK: load_mw.max(),
            "level, MW": metrics.get("cars.level_kw", np.nan) / 1000,
            _ERROR: np.sqrt(np.mean(error_mw[(hour < 7) | (hour >= 20)] ** 2)),
            _OVER: max(error_mw[hour.between(7, 12)].max(), 0),
            _URGENT: shares.value.max(),
            "energy, MWh": metrics["cars.energy_kwh"] / 1000,
            "cars short": metrics["cars.missed_session_count"],
        }
        draw.line(filled if case.startswith("#") else rivals, series.time, load_mw, case, colour)
        if case.startswith("#"):
            draw.line(urgent, shares.time, shares.value, case, colour)
    frame = pd.DataFrame(rows, dtype=float).T.rename_axis("case")
    valley_mwh = np.maximum(_LEVEL_MW - base_mw, 0).mean() * 816 / 60
    study.note(
        f"The base load runs from {base_mw.max():.2f} to {base_mw.min():.2f} MW. Its shape was chosen so that the "
        f"valley below {_LEVEL_MW} MW holds about the cars' energy: {valley_mwh:.1f} MWh. Prices are synthetic."
    )
    study.note(
        "The source does not say where its search for rates begins. Here #1 to #3 begin with one rate for all bins. "
        "From each bin's own pace, the default, they differ little. The last two cases have the defaults: that start, "
        "a level that is solved for, and a first bin that charges."
    )
    _judge(study, frame, base_mw.max())
    study.table(f"{_CARS:,} cars", frame)
    for axes, title in ((rivals, "Total load"), (filled, "Total load, by controller")):
        draw.line(axes, series.time, base_mw, "base load", draw.GREY)
        axes.set(title=title, ylabel="MW")
    urgent.set(title="Cars in the last bin", ylabel="share")
    draw.finish([rivals, filled, urgent], "UTC")
    study.chart(figure, "Charging on arrival and by price each make a peak. Cars in the last bin draw full power.")


def _judge(study: Study, frame: pd.DataFrame, base_peak_mw: float) -> None:
    three = frame[frame.index.isin((_FIRST, _SECOND, _THIRD))]
    study.near("The cars' energy", "derived", 16.1, frame["energy, MWh"].mean(), 0.03 * 16.1, "MWh")
    study.within("Cars that leave short, in all cases", "published", 0, 0, frame["cars short"].sum())
    study.within("Error until 07:00, of the worst controller", "derived", 0, 0.1, three[_ERROR].max(), "MW rms")
    study.near("The level that the energy balance gives", "derived", _LEVEL_MW, frame["level, MW"][_SOLVED], 0.15, "MW")
    study.rising("Peaks", frame[_PEAK][[_SOLVED, _PRICE, _ARRIVAL]].to_dict(), "MW")
    study.within(
        "Peak of the controllers over the base load's", "derived", 0, 0.1, three[_PEAK].max() - base_peak_mw, "MW"
    )
    urgent = {_FIRST: three[_URGENT][_FIRST], "the others": three[_URGENT].drop(_FIRST).min()}
    study.rising("In a search from one rate for all, weighing the extreme bins keeps cars out of the last", urgent)
    if study.quick:
        return
    for column, claim, published, cause in (
        (
            _URGENT,
            "The most cars in the last bin",
            "#1 < #2 < #3",
            "Many rates meet the target, and #2 and #3 have no cost to choose by, so the search's start decides.",
        ),
        (
            _OVER,
            "Overshoot after 07:00, in MW",
            "none by #1, and less by #2 than by #3",
            "The assumed valley barely holds the cars' energy, so the last to leave must draw above the level.",
        ),
    ):
        if not (three[column].is_monotonic_increasing and (column == _URGENT or three[column].iloc[0] < 0.02)):
            study.difference(claim, published, three[column].to_dict(), cause)
