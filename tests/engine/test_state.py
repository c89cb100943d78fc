import json
import random
import sys
import threading
from collections import Counter, OrderedDict, defaultdict, deque
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from enum import Enum
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from gridflock.engine.parameters import Parameters, parameter
from gridflock.engine.state import StateError, dump_state, load_state

MODULES = {__name__}


class Holder:
    def __init__(self, **fields):
        self.__dict__.update(fields)

    def heat(self):
        return self.level + 1

    def cool(self):
        return self.level - 1


class Locked(Holder):
    rebuilt = ("lock",)


class Pair(NamedTuple):
    low: float
    high: float


@dataclass(frozen=True, slots=True)
class Slotted:
    level: int


class Mode(Enum):
    IDLE = 0
    BUSY = 1


class Gain(Parameters):
    gain: float = parameter(1.0, "Gain")


def restored(value, twin=None):
    return load_state(dump_state(value, MODULES), twin, MODULES)


@given(
    st.recursive(
        st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
        lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.integers() | st.text(), inner),
        max_leaves=12,
    )
)
def test_plain_values_come_back_exactly(value):
    assert repr(restored(value)) == repr(value)


@given(arrays.arrays(arrays.scalar_dtypes(), arrays.array_shapes(min_dims=0, min_side=0)))
def test_arrays_come_back_bit_for_bit(array):
    back = restored(array)
    assert (back.dtype, back.shape, back.tobytes()) == (array.dtype, array.shape, array.tobytes())


@pytest.mark.parametrize(
    "value",
    [
        Pair(1.0, 2.0),
        Slotted(3),
        Mode.BUSY,
        np.float32(0.1),
        {1, 2},
        frozenset({"a"}),
        deque([1, 2], maxlen=3),
        Counter("abba"),
        OrderedDict(b=1, a=2),
        timedelta(days=-1, microseconds=7),
        datetime(2024, 1, 17, 5, tzinfo=UTC),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_value_keeps_its_type(value):
    back = restored(value)
    assert (type(back), repr(back)) == (type(value), repr(value))


@pytest.mark.parametrize("make", [random.Random, np.random.default_rng])
def test_a_generator_goes_on_where_it_was(make):
    generator = make(1)
    generator.random()
    assert restored(generator, make(1)).random() == generator.random()


def test_a_view_of_the_twin_stays_a_view():
    def make(values):
        return Holder(whole=values, head=values[:2])

    back = restored(make(np.arange(4.0)), make(np.zeros(4)))
    back.whole += 1
    assert back.head.tolist() == [1, 2]


def test_arrays_that_were_one_in_the_twin_come_back_apart():
    zeros = np.zeros(2)
    back = restored(Holder(a=np.ones(2), b=np.full(2, 2.0)), Holder(a=zeros, b=zeros))
    assert (back.a.tolist(), back.b.tolist()) == ([1, 1], [2, 2])


def test_a_sealed_array_stays_read_only():
    sealed = np.arange(3)
    sealed.flags.writeable = False
    assert not restored(sealed, np.zeros_like(sealed)).flags.writeable


def test_objects_that_refer_to_each_other_still_do():
    street, names = [], {}
    street += [Holder(street=street, names=names) for _ in range(2)]
    names["first"] = street[0]
    back = restored(street)
    assert back[1].street is back
    assert back[1].names["first"] is back[0]


def test_a_deleted_attribute_stays_deleted():
    assert vars(restored(Holder(kept=1), Holder(kept=0, gone=0))) == {"kept": 1}


def test_a_defaultdict_takes_its_default_from_the_twin():
    back = restored(defaultdict(list, a=[1]), defaultdict(list))
    assert (back["a"], back["b"]) == ([1], [])
    with pytest.raises(StateError, match="defaultdict was made after the start"):
        restored(defaultdict(list))


def test_what_cannot_be_saved_is_named():
    with pytest.raises(StateError, match=r"Holder\.lock holds a _thread\.lock"):
        dump_state(Holder(lock=threading.Lock()), MODULES)


def test_a_rebuilt_attribute_stays_as_the_twin_has_it():
    twin = Locked(lock=(lock := threading.Lock()), level=0)
    assert vars(restored(Locked(lock=threading.Lock(), level=4), twin)) == {"lock": lock, "level": 4}
    with pytest.raises(StateError, match="Locked was made after the start"):
        restored(twin)


def test_a_method_stays_bound_to_the_twin():
    saved, twin = Holder(level=5), Holder(level=0)
    saved.act, twin.act = saved.heat, twin.heat
    assert restored(saved, twin).act() == 6


@pytest.mark.parametrize(("first", "later"), [(Holder.heat, Holder.cool), (Gain(), Gain(gain=2)), (None, Holder.cool)])
def test_a_fixed_value_that_was_replaced_is_refused(first, later):
    with pytest.raises(StateError, match="put in place after the start"):
        restored(Holder(act=later), Holder(act=first))


def test_an_endless_chain_is_refused():
    chain = None
    for _ in range(sys.getrecursionlimit()):
        chain = Holder(next=chain)
    with pytest.raises(StateError, match="too long"):
        dump_state(chain, MODULES)


@pytest.mark.parametrize("name", ["fractions:Fraction", "this:Zen", "gridflock.engine.state:random.Random"])
def test_reading_makes_no_object_of_another_module_and_imports_nothing(name):
    before = set(sys.modules)
    with pytest.raises(StateError, match="is not a class of this run"):
        load_state(json.dumps(["object", name, {}]).encode() + b"\n", None, MODULES)
    assert set(sys.modules) == before


def test_a_class_that_its_module_does_not_hold_is_taken_from_the_twin():
    class Band(NamedTuple):
        low: float

    assert restored(Band(2.0), Band(0.0)).low == 2.0
    with pytest.raises(StateError, match="is not a class of this run"):
        restored(Band(2.0))


def test_a_state_that_is_cut_short_is_refused():
    data = dump_state([np.arange(3)])
    for length in range(len(data)):
        with pytest.raises(StateError):
            load_state(data[:length], None)


def test_an_array_that_took_the_place_of_a_view_is_not_written_through_it():
    def build():
        table = np.arange(4.0)
        return Holder(table=table, part=table[:2])

    original = build()
    original.part = original.part + 10
    restored = load_state(dump_state(original, MODULES), build(), MODULES)
    assert (restored.table.tolist(), restored.part.tolist()) == ([0, 1, 2, 3], [10, 11])
    original.part = original.table[2:]
    with pytest.raises(StateError, match="shared their memory"):
        load_state(dump_state(original, MODULES), build(), MODULES)


class OnceLocked(Holder):
    rebuilt = ("lock",)


class TwiceLocked(OnceLocked):
    rebuilt = ("other",)


def test_a_subclass_adds_to_what_its_parent_rebuilds():
    original, twin = (TwiceLocked(lock=threading.Lock(), other=threading.Lock(), level=level) for level in (5, 0))
    assert load_state(dump_state(original, MODULES), twin, MODULES).level == 5
