"""An object's state as bytes and back, without pickle: a JSON tree followed by raw arrays.

State is always restored onto a freshly built twin. Whatever cannot change (parameters, series, functions, and the
attributes that a class names in `rebuilt`) is left out and stays as the twin has it. Reading imports nothing and calls
no constructor, and makes objects only of gridflock's own classes and of those from the modules that the run names.
"""

import json
import random
import sys
import zlib
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Collection
from datetime import datetime, timedelta
from enum import Enum
from functools import reduce
from typing import Any

import mesa
import numpy as np
from pydantic import BaseModel

from gridflock.engine.clock import Clock
from gridflock.engine.series import Series

_PLAIN = (type(None), bool, int, float, str)
_FIXED = (mesa.Model, BaseModel, Clock, Series, type)
_TABLES = {cls.__name__: cls for cls in (dict, defaultdict, Counter, OrderedDict)}
_ABSENT = object()


class StateError(Exception):
    """A state cannot be saved, or does not fit the twin."""


def _name(cls: type) -> str:
    return f"{cls.__module__}:{cls.__qualname__}"


def _ours(module: str, modules: Collection[str]) -> bool:
    return module.startswith("gridflock.") or module in modules


def _is_fixed(value: Any) -> bool:
    return isinstance(value, _FIXED) or (callable(value) and hasattr(value, "__name__"))


def _identity(value: Any) -> str:
    """Tells whether the twin has the same fixed value, or the run has put another in its place."""
    if isinstance(value, BaseModel):
        return f"{type(value).__qualname__} {zlib.crc32(repr(value).encode()):08x}"
    name = getattr(value, "__qualname__", type(value).__qualname__)
    return f"{name} at line {value.__code__.co_firstlineno}" if hasattr(value, "__code__") else name


def _rebuilt(cls: type) -> set[str]:
    return {name for base in cls.__mro__ for name in vars(base).get("rebuilt", ())}


class _Writer:
    def __init__(self, modules: Collection[str]) -> None:
        self.modules = modules
        self.chunks: list[bytes] = []
        self.size = 0
        self._seen: dict[int, tuple[int, Any]] = {}  # holds each value, so that its id is not used again

    def write(self, value: Any, where: str) -> Any:
        if type(value) in _PLAIN:
            return value
        if id(value) in self._seen:
            return ["same", self._seen[id(value)][0]]
        self._seen[id(value)] = len(self._seen), value
        return self._node(value, where)

    def _node(self, value: Any, where: str) -> list[Any]:
        cls = type(value)
        if (cls is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in "biufcmMSU":
            self.chunks.append(value.tobytes())
            self.size += len(self.chunks[-1])
            kind = "array" if cls is np.ndarray else "number"
            offset = self.size - len(self.chunks[-1])
            return [kind, value.dtype.str, value.shape, offset, value.flags.writeable, value.base is None]
        if cls in (list, tuple, set, frozenset, deque):
            return [cls.__name__, [self.write(item, where) for item in value], getattr(value, "maxlen", None)]
        if cls in _TABLES.values():
            return [cls.__name__, [[self.write(k, where), self.write(v, where)] for k, v in value.items()]]
        if cls is random.Random:
            return ["random", value.getstate()]
        if cls is np.random.Generator and isinstance(value.bit_generator, np.random.PCG64):
            return ["generator", value.bit_generator.state]
        if cls is timedelta:
            return ["timedelta", value.days, value.seconds, value.microseconds]
        if cls is datetime and value.tzname() in (None, "UTC"):
            return ["datetime", value.isoformat()]
        if _is_fixed(value):
            return ["fixed", _identity(value)]
        if _ours(cls.__module__, self.modules):
            if isinstance(value, Enum):
                return ["enum", _name(cls), value.name]
            if isinstance(value, tuple):
                return ["record", _name(cls), [self.write(item, where) for item in value]]
            if not isinstance(value, list | dict | set | np.ndarray):
                names = [*getattr(value, "__dict__", ())]
                names += [n for c in cls.__mro__ for n in vars(c).get("__slots__", ()) if not n.startswith("__")]
                kept = [n for n in names if n not in _rebuilt(cls) and hasattr(value, n)]
                fields = {n: self.write(getattr(value, n), f"{cls.__qualname__}.{n}") for n in kept}
                return ["object", _name(cls), fields]
        raise StateError(f"{where} holds a {cls.__module__}.{cls.__qualname__}, which cannot be saved")


class _Reader:
    def __init__(self, arrays: memoryview, modules: Collection[str]) -> None:
        self.arrays, self.modules = arrays, modules
        self.overwritten: list[tuple[Any, Any]] = []
        self._seen: list[Any] = []
        self._taken: dict[int, Any] = {}  # parts of the twin that already stand for something

    def read(self, node: Any, twin: Any) -> Any:
        if not isinstance(node, list):
            return node
        kind, *details = node
        if kind == "same":
            if self._seen[details[0]] is _ABSENT:
                raise StateError("a container holds itself")
            return self._seen[details[0]]
        number = len(self._seen)
        self._seen.append(_ABSENT)
        if kind != "fixed" and id(twin) in self._taken:
            twin = _ABSENT
        self._taken[id(twin)] = twin
        if kind == "object":
            return self._object(number, twin, *details)
        if kind == "list":
            self._seen[number] = items = list[Any]()  # known before its items, which may refer back to it
            items += self._items(details[0], twin)
            return items
        if kind in _TABLES:
            return self._table(number, twin, _TABLES[kind], details[0])
        self._seen[number] = value = self._value(kind, details, twin)
        return value

    def _class(self, name: str, twin: Any = None) -> Any:
        if _name(type(twin)) == name and _ours(type(twin).__module__, self.modules):
            return type(twin)  # on a worker, a script's class cannot be found by its name
        module, _, qualified = name.partition(":")
        cls = reduce(lambda owner, part: getattr(owner, part, None), qualified.split("."), sys.modules.get(module))
        if not isinstance(cls, type) or not _ours(cls.__module__, self.modules):
            raise StateError(f"{name} is not a class of this run")
        return cls

    def _object(self, number: int, twin: Any, name: str, fields: dict[str, Any]) -> Any:
        value = twin
        if _name(type(twin)) != name:
            value = object.__new__(self._class(name))
            if _rebuilt(type(value)):
                raise StateError(f"{name} was made after the start, so nothing rebuilds it")
        self._seen[number] = value
        for field in set(getattr(value, "__dict__", ())) - set(fields) - _rebuilt(type(value)):
            object.__delattr__(value, field)
        for field, node in fields.items():
            object.__setattr__(value, field, self.read(node, getattr(value, field, _ABSENT)))
        return value

    def _table(self, number: int, twin: Any, cls: type, entries: list[Any]) -> Any:
        if cls is defaultdict and not isinstance(twin, defaultdict):
            raise StateError("a defaultdict was made after the start, so nothing rebuilds its default")
        self._seen[number] = table = defaultdict(twin.default_factory) if cls is defaultdict else cls()
        twins = twin if isinstance(twin, dict) else {}
        for key_node, node in entries:
            key = self.read(key_node, _ABSENT)
            table[key] = self.read(node, twins.get(key, _ABSENT))
        return table

    def _items(self, nodes: list[Any], twin: Any) -> list[Any]:
        twins = list(twin) if isinstance(twin, list | tuple | deque) else []
        return [self.read(node, twins[k] if k < len(twins) else _ABSENT) for k, node in enumerate(nodes)]

    def _array(self, twin: Any, dtype: str, shape: list[int], offset: int, writeable: bool, owner: bool) -> Any:
        saved = np.frombuffer(self.arrays, np.dtype(dtype), int(np.prod(shape)), offset).reshape(shape)
        fits = isinstance(twin, np.ndarray) and (twin.shape, twin.dtype) == (saved.shape, saved.dtype)
        if fits and writeable and twin.flags.writeable and (twin.base is None or not owner):
            twin[...] = saved  # in place, so that views of it stay views
            self.overwritten.append((twin, saved))
            return twin
        saved = saved.copy()
        saved.flags.writeable = writeable
        return saved

    def _value(self, kind: str, details: list[Any], twin: Any) -> Any:
        match kind:
            case "fixed":
                if not _is_fixed(twin) or _identity(twin) != details[0]:
                    raise StateError(f"{details[0]} was put in place after the start, so nothing rebuilds it")
                return twin
            case "array":
                return self._array(twin, *details)
            case "number":
                return self._array(None, *details)[()]
            case "tuple" | "set" | "frozenset":
                make = {"tuple": tuple, "set": set, "frozenset": frozenset}[kind]
                return make(self._items(details[0], twin))
            case "deque":
                return deque(self._items(details[0], twin), details[1])
            case "record":
                return tuple.__new__(self._class(details[0], twin), self._items(details[1], twin))
            case "enum":
                return self._class(details[0], twin)[details[1]]
            case "random":
                generator = random.Random()
                generator.setstate((details[0][0], tuple(details[0][1]), details[0][2]))
                return generator
            case "generator":
                bits = np.random.PCG64()
                bits.state = details[0]
                return np.random.Generator(bits)
            case "timedelta":
                return timedelta(*details)
            case "datetime":
                return datetime.fromisoformat(details[0])
        raise StateError(f"it holds a value of the unknown kind {kind!r}")


def dump_state(value: Any, modules: Collection[str] = ()) -> bytes:
    """The state of `value`, whose objects may be of gridflock's classes and of those in `modules`."""
    writer = _Writer(modules)
    try:
        tree = json.dumps(writer.write(value, "the state"), separators=(",", ":")).encode()
    except RecursionError:
        raise StateError("the state is a chain of objects that is too long to be saved") from None
    return b"".join([tree, b"\n", *writer.chunks])


def load_state(data: bytes, twin: Any, modules: Collection[str] = ()) -> Any:
    """The saved value. Objects and arrays of the twin are overwritten and become part of it."""
    try:
        end = data.index(b"\n")
        reader = _Reader(memoryview(data)[end + 1 :], modules)
        value = reader.read(json.loads(data[:end]), twin)
        if any(array.tobytes() != saved.tobytes() for array, saved in reader.overwritten):
            raise StateError("two arrays that shared their memory at the start no longer do")
        return value
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise StateError(f"the saved state does not fit: {error}") from error
