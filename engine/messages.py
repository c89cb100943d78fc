"""Messages: typed, immutable, and the only way in which one agent learns anything from another."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import reduce
from operator import add
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

HEADER_BYTES = 32  # assumed cost of addressing, time stamp and authentication in a real message
_SCALARS = frozenset({int, float, str, bool, type(None)})

T = TypeVar("T")


class Service(Enum):
    """How a message travels."""

    PHYSICAL = auto()  # not communication at all: frequency, power. Never counted, late or lost
    REAL_TIME = auto()  # suffers its link's latency and loss
    ASSURED = auto()  # contracts and billing, which have minutes to spare for retries: counted, never late or lost


@dataclass(frozen=True)
class Message:
    """Subclass as a frozen dataclass whose fields are numbers, text, arrays, or tuples of those."""

    service: ClassVar[Service] = Service.REAL_TIME
    periodic: ClassVar[bool] = False  # True if the next replaces it, so that a link with a period may leave some out

    def __post_init__(self) -> None:
        fields = self.__dict__
        for name, value in fields.items():
            if type(value) not in _SCALARS:
                fields[name] = seal(value)

    @property
    def topic(self) -> str:
        """Tells apart the messages that one link carries in one tick, so that each is lost independently."""
        return type(self).__name__

    @property
    def size_bytes(self) -> int:
        """Size of the one real message that this stands for on a link between two agents."""
        return HEADER_BYTES + size_bytes(tuple(self.__dict__.values()))

    @property
    def sum_key(self) -> Hashable | None:
        """Equal for messages that their recipient only adds up, exactly; a host then sends their `total` instead."""
        return None

    @classmethod
    def total(cls, messages: Sequence[Self]) -> Self:
        """Several messages of one `sum_key` as one."""
        raise NotImplementedError


class Columns(tuple[Any, ...]):
    """Arrays with a row per device, the first its household's number. Merged reports hold the rows of them all.

    Of a command, each meter is counted as getting one row.
    """

    __slots__ = ()


def seal(value: Any) -> Any:
    """A value that neither sender nor receiver can change, as if it had crossed to another process."""
    if isinstance(value, np.ndarray):
        if value.flags.writeable or value.base is not None:
            value = value.copy()
            value.flags.writeable = False
        return value
    if isinstance(value, tuple):
        if all(map(_SCALARS.__contains__, map(type, value))):
            return value
        return _like(value, [seal(item) for item in value])
    if type(value) in _SCALARS or isinstance(value, Message):
        return value
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a message holds numbers, text, arrays and tuples of those, not a {type(value).__name__}")


def size_bytes(value: Any) -> int:
    """Bytes of a payload: 8 a number, and the length of text and arrays."""
    if isinstance(value, tuple):
        return sum(map(size_bytes, value))
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, Message):
        return value.size_bytes - HEADER_BYTES
    return len(value) if isinstance(value, str) else 0 if value is None else 8


def bytes_each(value: Any) -> int:
    """Bytes of a payload for one of its many recipients, who needs only its own row of any `Columns`."""
    if isinstance(value, Columns):
        return size_bytes(value) // max(len(value[0]), 1)
    return sum(map(bytes_each, value)) if isinstance(value, tuple) else size_bytes(value)


def is_whole(value: Any) -> bool:
    """Whether a payload holds only integers, whose sum does not depend on the order."""
    if isinstance(value, tuple):
        return not isinstance(value, Columns) and all(map(is_whole, value))
    return type(value) is int or (isinstance(value, np.ndarray) and value.dtype == np.int64)


def add_up(parts: Sequence[T]) -> T:
    """Sum numbers, arrays, or tuples of those field by field, in the order given. `Columns` are joined end to end."""
    first: Any = parts[0]
    if len(parts) == 1 or first is None:
        return first
    if isinstance(first, tuple):
        join: Any = np.concatenate if isinstance(first, Columns) else add_up
        return _like(first, [join(column) for column in zip(*parts, strict=True)])
    return reduce(add, parts)


def _like(model: tuple[Any, ...], items: list[Any]) -> Any:
    return tuple.__new__(type(model), items)
