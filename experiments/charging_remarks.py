"""What a user must be told about cars' charging sessions, before a run and after it."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from gridflock.agents.charging_log import Sessions
from gridflock.agents.strategy import Fleet
from gridflock.engine.clock import HOUR_MS, Clock, to_datetime


def remarks_on_sessions(sessions: Sessions | None, fleets: Sequence[Fleet], clock: Clock) -> Iterator[str]:
    """Notices on how the fleets fit `inputs.ev_sessions`."""
    options = {fleet.name: fleet.device_parameters.model_dump() for fleet in fleets if fleet.device.name == "ev"}
    replaying = {name: one for name, one in options.items() if one["recorded"] and sessions is not None}
    for name in sorted(options.keys() - replaying.keys()):
        if options[name]["keep_dates"]:
            yield f"fleets.{name}.ev.keep_dates has no effect, as its sessions are drawn, not from inputs.ev_sessions"
    if sessions is None:
        return
    if not replaying:
        yield 'inputs.ev_sessions has no effect without a fleet of device = "ev" that replays it'
    hours = (sessions.departure_ms - sessions.arrival_ms) / HOUR_MS
    start_ms, end_ms = clock.local_ms(np.array([clock.start_ms, clock.end_ms]))
    for name, one in replaying.items():
        most_kw = one["rating_kw"][1]
        if count := np.count_nonzero(sessions.energy_kwh > most_kw * hours + 1e-6):
            yield (
                f"inputs.ev_sessions: {count:,} of {len(hours):,} sessions ask for more than {most_kw:g} kW gives in "
                f"their stay, the most of any charger of fleet {name}"
            )
        if one["keep_dates"] and not np.any((sessions.arrival_ms < end_ms) & (sessions.departure_ms > start_ms)):
            first, last = (to_datetime(int(time_ms)) for time_ms in sessions.arrival_ms[[0, -1]])
            yield (
                f"fleet {name} keeps the dates of inputs.ev_sessions, {first:%Y-%m-%d} to {last:%Y-%m-%d}, "
                "and no session lies in the run"
            )


def charging_cautions(fleet: str, metrics: Mapping[str, float]) -> Iterator[str]:
    """Warnings on the sessions of a finished run."""
    own = {name.removeprefix(f"{fleet}."): value for name, value in metrics.items() if name.startswith(f"{fleet}.")}
    among = f"of {own.get('session_count', 0):,.0f} charging sessions of fleet {fleet}"
    if count := own.get("empty_session_count"):
        yield f"{count:,.0f} {among} ask for no energy"
    if count := own.get("impossible_session_count"):
        yield f"{count:,.0f} {among} ask for more than the charger can give, by {own['impossible_kwh']:,.1f} kWh in all"
    if count := own.get("missed_session_count"):
        yield f"{count:,.0f} {among} end short, by {own['missed_kwh']:,.1f} kWh in all"
