"""Several devices behind one meter, and what that meter knows."""

import numpy as np
import pytest

import gridflock
from gridflock.engine.errors import InputError


def homes(**fleets):
    return {"time": {"start": "2024-06-20T11:00:00Z", "duration": "3min", "step": "1min"}, "fleets": fleets}


def test_a_fleet_can_be_put_in_the_homes_of_another(devices_of):
    tables = homes(
        roofs={"device": "pv", "share": 0.4},
        tanks={"device": "water-heater", "share": 0.5, "homes_of": "roofs"},
        cold={"device": "fridge", "share": 0.5, "homes_of": "tanks"},
    )
    with gridflock.Simulation(tables, workers=0) as simulation:
        roofs, tanks, cold = (set(devices_of(simulation, name)[0].cohort.ids) for name in tables["fleets"])
    assert (len(roofs), len(tanks), len(cold)) == (400, 200, 100)
    assert cold < tanks < roofs


@pytest.mark.parametrize(("host", "said"), [("roof", "there is no fleet"), ("roofs", "leads back to")])
def test_homes_of_must_name_another_fleet(host, said):
    with pytest.raises(InputError, match=said):
        gridflock.Scenario.load(homes(roofs={"device": "pv", "homes_of": host}))


def test_a_meter_reads_the_voltage_of_its_own_bus(devices_of):
    tables = homes(roofs={"device": "pv"}) | {"network": {"source": "pandapower:create_cigre_network_lv"}}
    with gridflock.Simulation(tables, overrides={"households.count": 100}, workers=0) as simulation:
        simulation.run_until("3min")
        blocks = devices_of(simulation, "roofs")
        read_pu = np.concatenate([block.cohort.sockets.voltage_pu(block.cohort.ids) for block in blocks])
        flow = simulation.finish(report=False).network.iloc[1]
    assert read_pu.max() == pytest.approx(flow.vm_max_pu, abs=1e-9)
    assert len(set(read_pu)) > 5
