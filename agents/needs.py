"""What a strategy needs of the wiring, and what it has a household disclose."""

from gridflock.agents.strategy import CentralControl, LocalControl, Strategy

# What one meter sends, with the strategy's default parameters, beyond the readings and forecasts that all send.
_DISCLOSED = {
    "bin-mpc": "mode, lockout, rating and bin of temperature in each control step",
    "capacity-keeping": "mode, lockout, rating and bin of temperature in each control step",
    "demand-bidding": "its own bids in each period, and when they are used up",
    "distributed-mpc": "its range of power in each control step, and its planned power to its group",
    "fan-regulation": "its reserve with each plan, and its baseline once a minute",
    "home-mpc": "nothing",
    "load-shedding": "the appliance's power, and whether it has tripped",
    "network-aware": "its power, range of power and urgency in each control step; its room with each plan",
    "price-optimal": "its flexibility and the cost of that, in each period",
    "priority-list": "mode, rating and state of charge in each control step",
    "random-blocking": "its rating with each plan, and the device's power now and then",
    "reserve-hierarchy": "its building's thermal response, comfort band and plant each day; its plan each hour",
    "self-consumption": "the battery's expected power with each plan; nothing in real time",
    "setpoint-broadcast": "its rating with each plan, and its claim to a bonus; nothing in real time",
    "setpoint-droop": "the size of its store with each plan; nothing in real time",
    "shared-flexibility": "its house's parameters with each plan; its range of power and temperature in each period",
    "signal-following": "its room with each plan; its own course and range of power once a minute",
    "soc-threshold": "the device's model, and its temperature and power now and then",
    "stacked-mpc": "the device's model, mode and temperature in each control step",
    "stochastic-droop": "the device's parameters with each plan; nothing in real time",
    "thermostat": "nothing",
    "trigger-frequency": "the state of its store in each period, and when it drops out",
    "valley-filling": "the charger's rating, its charging-requirement index and its time left, in each control step",
    "willingness-to-switch": "mode, rating, stored energy and a bid in each control step",
}


def sends_commands(strategy: type[Strategy]) -> bool:
    """Whether it steers in real time. A `command` that is declared to return None only sends terms."""
    command = strategy.Central.command
    return command is not CentralControl.command and command.__annotations__.get("return", "") not in (None, "None")


def sends_reports(strategy: type[Strategy]) -> bool:
    """Whether its meters report in real time."""
    return strategy.Local.reports_at is not LocalControl.reports_at


def disclosed(name: str) -> str:
    """What leaves a home under a built-in strategy, beyond meter readings and forecasts."""
    return _DISCLOSED.get(name, "whatever its report, offer and describe return")
