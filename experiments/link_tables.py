"""The tables that say how agents are wired, and how good their links are."""

from typing import Any, Literal

from gridflock.engine.parameters import Duration, Parameters, Period, parameter

# Every figure here is an assumption of a plausible order of magnitude, and none is a measurement.
PRESETS: dict[str, dict[str, Any]] = {
    "fibre": {"latency": "5ms", "jitter": "2ms", "loss": 0.0, "burst_loss": 0.0, "bandwidth_kbit_s": 100_000.0},
    "cellular": {
        "latency": "300ms",
        "jitter": "1500ms",
        "loss": 0.01,
        "burst_loss": 0.01,
        "burst": "1min",
        "bandwidth_kbit_s": 50.0,
    },
    "power-line": {
        "latency": "2s",
        "jitter": "4s",
        "loss": 0.05,
        "burst_loss": 0.05,
        "burst": "10min",
        "bandwidth_kbit_s": 5.0,
        "shared_by": 100,
    },
}


class Architecture(Parameters):
    """How the meters are wired to the VPPs. Plans, terms and meter readings arrive in every architecture."""

    kind: Literal["hierarchical", "direct", "broadcast", "local"] = parameter(
        "hierarchical",
        "Through grid agents; straight to the VPP; commands down and no reports up; or no real-time link",
    )
    households_per_feeder: int | None = parameter(
        None, "Adds a tier of concentrators below the grid agents, each for this many households", low=2, high=2**24
    )
    households_per_secondary: int | None = parameter(
        None, "Adds a tier at the secondary substations, next to the meters, likewise", low=2, high=2**24
    )

    def tiers(self) -> dict[str, int]:
        """The households behind a link of each further tier, from the meters up."""
        sizes = {"secondary": self.households_per_secondary, "feeder": self.households_per_feeder}
        return {level: size for level, size in sizes.items() if size}


class LinkLevel(Parameters):
    """One level of links. What it leaves out is as in its preset, or else as in `[links]`."""

    preset: Literal["fibre", "cellular", "power-line"] | None = parameter(None, "Assumed figures of a technology")
    latency: Duration | None = parameter(None, "Delay one way")
    jitter: Duration | None = parameter(None, "Further delay of each message, uniform from none to this")
    loss: float | None = parameter(None, "Share of messages that are lost, each on its own", low=0, high=1)
    burst_loss: float | None = parameter(None, "Share of the time in which a link loses everything", low=0, high=1)
    burst: Period | None = parameter(None, "Length of such a burst")
    bandwidth_kbit_s: float | None = parameter(None, "Rate in each direction", unit="kbit/s", low=1e-3, high=1e9)
    queue: Duration | None = parameter(None, "A message that would wait longer for its turn is dropped")
    report_every: Duration | None = parameter(None, "At most one report, or TSO's signal, in each such period")


class MeterLinks(LinkLevel):
    """The meters' own links. What this leaves out is as in its preset, or else as in `[links]`."""

    shared_by: int | None = parameter(None, "Households that share one bandwidth; left out, 1", low=1, high=2**24)


class Links(Parameters):
    """Real-time communication. Plans, bids and meter readings always arrive."""

    latency: Duration = parameter("0s", "Delay one way on each level, rounded to whole steps")
    jitter: Duration = parameter("0s", "Further delay of each message, uniform from none to this")
    loss: float = parameter(0.0, "Share of messages that are lost on each level, each on its own", low=0, high=1)
    burst_loss: float = parameter(0.0, "Share of the time in which a link loses everything", low=0, high=1)
    burst: Period = parameter("1min", "Length of such a burst")
    bandwidth_kbit_s: float | None = parameter(
        None, "Rate of a link in each direction; left out, unlimited", unit="kbit/s", low=1e-3, high=1e9
    )
    queue: Duration = parameter("10s", "A message that would wait longer for its turn is dropped")
    report_every: Duration = parameter("0s", "At most one report, or TSO's signal, in each such period")
    timeout: Period | None = parameter(
        None,
        "Meters that hear nothing for this long fall back to their thermostats; left out, 5min if an event cuts "
        "communication, and otherwise never",
    )
    meter: MeterLinks = parameter({}, "From each meter to the next tier")
    secondary: LinkLevel = parameter({}, "From each secondary substation to the next tier")
    feeder: LinkLevel = parameter({}, "From each feeder's concentrator to its grid agent")
    vpp: LinkLevel = parameter({}, "Between each grid agent and the VPP")
    tso: LinkLevel = parameter({}, "Between the aggregator and the TSO")

    def of(self, level: str) -> dict[str, Any]:
        """Every key of a level, with the value that holds there."""
        own = getattr(self, level)
        values = {key: getattr(self, key, None) for key in MeterLinks.model_fields}
        for table in (MeterLinks(**PRESETS.get(own.preset, {})), own):
            values |= {key: value for key, value in table if value is not None}
        return values
