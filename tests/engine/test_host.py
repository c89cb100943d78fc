import gc
import weakref
from dataclasses import dataclass

import numpy as np
import pytest

from gridflock.engine.agent import ALWAYS, Agent
from gridflock.engine.clock import Clock
from gridflock.engine.conductor import Conductor, LocalHandle
from gridflock.engine.host import Blueprint
from gridflock.engine.links import Channel, Link, Wiring
from gridflock.engine.messages import Message


@dataclass(frozen=True)
class Count(Message):
    value: object

    @property
    def sum_key(self):
        return Count

    @classmethod
    def total(cls, messages):
        return cls(sum(message.value for message in messages))


class Top(Agent):
    def __init__(self, model, address):
        super().__init__(model, address)
        self.wake_ms = ALWAYS

    def down(self, now, mail):
        self.send("down", Count(now.index))

    def up(self, now, mail):
        self.record("heard", sum(message.value for message in mail), len(mail))


class Echo(Agent):
    def down(self, now, mail):
        for message in mail:
            self.send("up", message)


def star(link, leaves, apart=False):
    names = [f"leaf {k}" for k in range(leaves)]
    channels = (Channel("top", "down", tuple(names), link), *(Channel(name, "up", ("top",), link) for name in names))
    wiring, where = (
        Wiring({"top": 0} | dict.fromkeys(names, 1), channels),
        {"top": 0} | dict.fromkeys(names, int(apart)),
    )
    builders = {"top": Top} | dict.fromkeys(names, Echo)
    own = [{name: builders[name] for name in where if where[name] == host} for host in range(1 + apart)]
    handles = [LocalHandle(Blueprint(n, 1, Clock(0, 1000, 400), wiring, where, part)) for n, part in enumerate(own)]
    return Conductor(wiring, where, handles)


def heard(conductor, ticks):
    conductor.run(range(ticks))
    records = conductor.collect()
    return [(tick, *row) for tick, _, row in records.rows["heard"]], records.traffic


def test_with_ideal_links_an_answer_comes_within_the_tick():
    assert heard(star(Link("x"), 2), 3)[0] == [(0, 0, 2), (1, 2, 2), (2, 4, 2)]


def test_latency_delays_each_way_in_simulated_time():
    rows, traffic = heard(star(Link("x", latency_ticks=2), 1), 7)
    assert rows == [(4, 0, 1), (5, 1, 1), (6, 2, 1)]
    assert traffic["x", "Count"] == [12, 12 * 40, 0, 12]


def test_each_way_loses_its_share():
    rows, traffic = heard(star(Link("x", loss=0.3), 10), 400)
    assert sum(count for _, _, count in rows) / 4000 == pytest.approx(0.7**2, abs=0.03)
    assert traffic["x", "Count"][2] / traffic["x", "Count"][0] == pytest.approx(0.3, abs=0.02)


def test_what_only_adds_up_crosses_between_hosts_as_one_message_with_the_same_losses():
    link = Link("x", latency_ticks=1, loss=0.2)
    (together, counted), (apart, counted_apart) = (heard(star(link, 30, apart), 50) for apart in (False, True))
    assert [row[:2] for row in apart] == [row[:2] for row in together]
    assert {row[2] for row in apart} == {1}
    assert counted == counted_apart


def test_a_message_cannot_be_changed_by_sender_or_receiver():
    values = np.arange(3)
    message = Count((values, 1))
    values[0] = 9
    assert message.value[0][0] == 0
    with pytest.raises(ValueError, match="read-only"):
        message.value[0][0] = 9
    with pytest.raises(TypeError, match="not a list"):
        Count([1])


def test_a_finished_model_is_freed():
    conductor = star(Link("x"), 2)
    model = weakref.ref(conductor.handles[0].host)
    conductor.handles[0].close()
    del conductor
    gc.collect()
    assert model() is None
