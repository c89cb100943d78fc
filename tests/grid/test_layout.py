import json
import math

from gridflock.grid.layout import bus_positions


def put_on_a_parabola(net):
    net.bus["geo"] = [json.dumps({"type": "Point", "coordinates": [bus, bus**2 / 100]}) for bus in net.bus.index]


def test_geodata_is_returned_as_saved(net):
    put_on_a_parabola(net)
    net.bus.loc[20, "geo"] = json.dumps({"type": "LineString", "coordinates": [[19, 4], [21, 4]]})
    assert bus_positions(net) == {bus: (bus, bus**2 / 100) for bus in net.bus.index}


def test_bus_without_geodata_is_put_beside_its_neighbour(pp, net):
    put_on_a_parabola(net)
    net.bus.loc[20, "geo"] = "not GeoJSON"
    alone = pp.create_bus(net, 20)
    positions = bus_positions(net)
    assert positions[105] == (105, 110.25)
    assert 0 < math.dist(positions[20], positions[22]) < math.dist(positions[20], positions[102]) / 5
    assert alone in positions


def test_without_geodata_feeders_hang_side_by_side_from_their_slacks(pp, net):
    for bus in pp.create_buses(net, 3, 20):
        pp.create_switch(net, 105, bus, "b")
    pp.create_bus(net, 20, in_service=False)
    positions = bus_positions(net)
    assert len(set(positions.values())) == len(net.bus)
    heights = [positions[bus][1] for bus in (100, 102, 105, 109)]
    assert heights == sorted(set(heights), reverse=True)
    assert max(positions[bus][0] for bus in range(109, 113)) < positions[20][0]
    net.bus = net.bus.iloc[::-1]
    assert bus_positions(net) == positions


def test_geodata_all_in_one_spot_is_ignored(net):
    net.bus["geo"] = json.dumps({"type": "Point", "coordinates": [0, 0]})
    assert len(set(bus_positions(net).values())) == len(net.bus)
