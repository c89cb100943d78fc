import copy

import numpy as np
import pandas as pd
import pytest

from gridflock.engine.errors import InputError
from gridflock.grid.areas import split_areas

CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"


def weights(net):
    return [dict(zip(area.load_buses, area.load_weights, strict=True)) for area in split_areas(net)]


def test_each_substation_gets_an_area(net):
    north, south = split_areas(net)
    assert (north.name, south.name) == ("North", "South")
    assert (north.buses.tolist(), south.buses.tolist()) == ([100, 102, 105, 109], [20, 22, 25, 29])
    assert (north.lines.tolist(), south.lines.tolist()) == ([7, 101, 103], [21, 23])
    assert (north.trafos.tolist(), south.trafos.tolist()) == ([100], [20])


def test_closed_tie_makes_one_area(net):
    net.switch["closed"] = True
    (area,) = split_areas(net)
    assert area.buses.tolist() == sorted(net.bus.index)


def test_order_of_rows_does_not_matter(net, solve_areas):
    before = solve_areas(net)
    for table in ("bus", "line", "trafo", "load", "ext_grid"):
        net[table] = net[table].iloc[::-1]
    for (state, flow), (old_state, old_flow) in zip(solve_areas(net), before, strict=True):
        assert state.area.name == old_state.area.name
        assert flow.vm_pu == pytest.approx(old_flow.vm_pu)
        assert flow.loading_percent == pytest.approx(old_flow.loading_percent)


@pytest.mark.parametrize("name", [None, "Grid"])
def test_area_names_are_unique(net, name):
    net.ext_grid["name"] = name
    assert len({area.name for area in split_areas(net)}) == 2


def test_network_is_left_unchanged(pp, net):
    pp.create_dcline(net, 105, 25, 1.0, 1.0, 0.01, 1.02, 1.02)
    before = copy.deepcopy(net)
    split_areas(net)
    assert net.keys() == before.keys()
    for table in ("bus", "load", "gen", "line", "controller"):
        pd.testing.assert_frame_equal(net[table], before[table])


def test_weights_are_the_scaled_loads_in_service(pp, net):
    pp.create_load(net, 105, 0.25)
    pp.create_load(net, 102, 9.0, in_service=False)
    pp.create_load(net, 25, -3.0)
    pp.create_asymmetric_load(net, 22, 0.25, 0.25, 0.5, scaling=2.0)
    assert weights(net) == [{105: 1.25, 109: 2.5}, {22: 2.0, 25: 1.0, 29: 0.5}]


def test_zero_loads_share_the_households_equally(net):
    net.load["p_mw"] = 0.0
    assert weights(net) == [{105: 1, 109: 1}, {25: 1, 29: 1}]


def test_without_loads_households_sit_at_the_feeder_ends(net):
    net.load = net.load.iloc[:0]
    net.line.loc[7, "in_service"] = False
    assert weights(net) == [{109: 1}, {29: 1}]


def test_area_without_loads_takes_no_households(net, solve_areas, assert_matches_runpp):
    net.load = net.load.drop([24, 26])
    assert weights(net)[1] == {}
    assert_matches_runpp(net, solve_areas(net))


def test_dead_part_without_loads_is_left_out(pp, net):
    one, other = pp.create_buses(net, 2, 20)
    line = pp.create_line(net, one, other, 1.0, CABLE)
    assert all(one not in area.buses and line not in area.lines for area in split_areas(net))


@pytest.mark.parametrize(
    ("table", "index", "column", "value", "expected"),
    [
        ("line", 21, "length_km", 0.0, r"line 21 \('South Road'\): length_km is 0.0.*switch"),
        ("line", 23, "x_ohm_per_km", np.nan, "line 23: x_ohm_per_km is nan"),
        ("line", 23, ["r_ohm_per_km", "x_ohm_per_km"], 0.0, "line 23: the impedance is zero"),
        ("line", 23, "to_bus", 999, "line 23: to_bus is 999"),
        ("line", 101, "in_service", False, "island of bus 105, bus 109 .* load 104, load 106"),
        ("trafo", 20, "vkr_percent", 50.0, "trafo 20: vkr_percent is above"),
        ("trafo", 20, "sn_mva", 0.0, "trafo 20: sn_mva is 0.0"),
        ("bus", 25, "vn_kv", -20.0, "bus 25: vn_kv is -20.0"),
        ("load", 24, "p_mw", np.nan, "load 24: p_mw is nan"),
        ("load", 24, "p_mw", "2,5", "load 24: p_mw is '2,5'"),
        ("load", 24, "in_service", "no", "load 24: in_service is 'no'"),
        ("switch", 3, "element", 999, "switch 3: there is no line 999"),
        ("ext_grid", [0, 1], "in_service", False, r"no slack.*ext_grid 0 \('North'\), ext_grid 1"),
    ],
)
def test_unsolvable_network_names_the_element(net, table, index, column, value, expected):
    if isinstance(value, str):
        net[table][column] = net[table][column].astype(object)
    net[table].loc[index, column] = value
    with pytest.raises(InputError, match=expected):
        split_areas(net)


def test_every_problem_is_reported_at_once(net):
    net.line.loc[[21, 103], "length_km"] = 0.0
    net.trafo.loc[100, "in_service"] = False
    with pytest.raises(InputError) as caught:
        split_areas(net)
    lengths, island = map(str, caught.value.problems)
    assert "line 21" in lengths
    assert "line 103" in lengths
    assert "bus 102" in island


@pytest.mark.parametrize("value", [None, "50", 0, np.nan, np.inf])
def test_bad_frequency_is_named(net, value):
    net.f_hz = value
    with pytest.raises(InputError, match="the network's f_hz is"):
        split_areas(net)


def test_missing_column_is_named(net):
    del net.line["length_km"]
    with pytest.raises(InputError, match="'line' has no column length_km"):
        split_areas(net)


def test_huge_bus_index_is_refused_before_memory_is_taken(pp, net):
    pp.create_bus(net, 20, index=10**12)
    with pytest.raises(InputError, match=r"bus 1000000000000.*renumber"):
        split_areas(net)


def test_what_is_not_modelled_is_refused(pp, net):
    pp.create_svc(net, 25, 1.0, -10.0, 1.0, 90.0)
    pp.set_user_pf_options(net, distributed_slack=True)
    with pytest.raises(InputError, match=r"(?s)svc 0.*distributed_slack"):
        split_areas(net)


def test_conflicting_set_points_are_bad_input(pp, net):
    pp.create_gen(net, 100, 1.0, vm_pu=0.99)
    with pytest.raises(InputError, match="different setpoints"):
        split_areas(net)
