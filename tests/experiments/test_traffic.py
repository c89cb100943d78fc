import pickle

import gridflock
from gridflock.engine.conductor import Conductor, LocalHandle
from gridflock.engine.host import Blueprint
from gridflock.experiments.assembly import assemble
from gridflock.experiments.placement import place
from gridflock.experiments.setting import prepare
from gridflock.markets.gates import OPENING_TICKS


class Counting(LocalHandle):
    sent_bytes = 0

    def answer(self):
        letters = super().answer()
        self.sent_bytes += len(pickle.dumps(letters))
        return letters


def bytes_between_hosts(copies):
    setting = prepare(gridflock.Scenario.load("million", {"households.count": 200 * copies, "network.copies": copies}))
    assembly = assemble(setting)
    where = place(assembly, 2, "packed").hosts
    shared = 1, setting.calendar.clock, assembly.wiring, where
    handles = [
        Counting(Blueprint(n, *shared, {a: b for a, b in assembly.builders.items() if where[a] == n})) for n in range(3)
    ]
    conductor = Conductor(assembly.wiring, where, handles)
    conductor.run(range(-OPENING_TICKS, 1))
    before = sum(handle.sent_bytes for handle in handles)
    conductor.run(range(1, 121))
    return sum(handle.sent_bytes for handle in handles) - before


def test_messages_between_hosts_do_not_grow_with_the_households():
    assert bytes_between_hosts(20) < 1.05 * bytes_between_hosts(2)
