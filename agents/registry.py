"""Devices and strategies by name: ours, those of installed packages, and those of a user's own files."""

import importlib
import pkgutil
import re
from functools import cache
from importlib.metadata import entry_points
from typing import TypeVar

from gridflock.agents.device import Device
from gridflock.agents.household import Household, as_device
from gridflock.agents.strategy import Strategy
from gridflock.engine.errors import InputError

C = TypeVar("C", bound=type)

_OURS = ("gridflock.agents.devices", "gridflock.agents.strategies")
_FLEET_KEYS = (
    "device",
    "share",
    "homes_of",
    "represents",
    "strategy",
    "reserve_kw",
    "product",
    "aggregator",
)  # a name is also a key in a fleet's table
_devices: dict[str, type[Device]] = {}
_strategies: dict[str, type[Strategy]] = {}


def register(cls: C) -> C:
    """Class decorator: make a `Device`, `Household` or `Strategy` available to scenarios under its `name`."""
    name = cls.__dict__.get("name")
    if not issubclass(cls, Device | Household | Strategy):
        raise TypeError(f"{cls.__name__} must be a subclass of gridflock.Device, Household or Strategy")
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][\w-]*", name) or name in _FLEET_KEYS:
        raise TypeError(f'{cls.__name__} needs a name of letters, digits and hyphens, such as name = "my-model"')
    if not cls.__module__.startswith(_OURS):
        _import_ours()
        taken = _devices.get(name) or _strategies.get(name)
        if taken and (taken.__module__.startswith(_OURS) or issubclass(taken, Strategy) != issubclass(cls, Strategy)):
            raise ValueError(f"the name {name!r} is taken; give {cls.__name__} another")
    if issubclass(cls, Strategy):
        _strategies[name] = cls
    else:
        _devices[name] = as_device(cls) if issubclass(cls, Household) else cls
    return cls


def devices() -> dict[str, type[Device]]:
    """Every device, by name."""
    _import_installed()
    return dict(sorted(_devices.items()))


def strategies() -> dict[str, type[Strategy]]:
    """Every strategy, by name."""
    _import_installed()
    return dict(sorted(_strategies.items()))


@cache
def _import_ours() -> None:
    for package in _OURS:
        for module in pkgutil.iter_modules(importlib.import_module(package).__path__):
            importlib.import_module(f"{package}.{module.name}")


@cache
def _import_installed() -> None:
    _import_ours()
    for entry in entry_points(group="gridflock.plugins"):
        try:
            entry.load()
        except Exception as error:
            raise InputError(f"the installed plug-in {entry.value} failed to load: {error!r}") from error
