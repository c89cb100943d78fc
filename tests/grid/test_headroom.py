import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridflock.grid.areas import split_areas
from gridflock.grid.headroom import Headroom, shares
from gridflock.grid.limits import Limits
from gridflock.grid.powerflow import PowerFlow


@given(st.lists(st.tuples(st.integers(0, 100), st.integers(0, 2)), min_size=1, max_size=6), st.floats(0, 1))
def test_equal_shares_give_each_owner_the_same_power_or_all_that_it_claims(claims, level):
    claims_kw, owners = np.array(claims).T
    granted_kw = np.bincount(owners, claims_kw * shares(claims_kw * 1.0, owners, "equal", level))
    wanted_kw = np.bincount(owners, claims_kw)
    np.testing.assert_allclose(granted_kw, np.minimum(wanted_kw, level * wanted_kw.max()), atol=1e-9)


@pytest.mark.parametrize(("limits", "sign"), [(Limits(1.0, 1.1, 999), 1), (Limits(0.9, 1.06, 999), -1)])
def test_the_room_ends_at_a_voltage_limit_by_pandapower(pp, net, limits, sign):
    area = split_areas(net)[0]
    load, more = 1000 * area.load_weights + 0j, sign * np.array([[0, 1e5 + 2e4j]])
    room = Headroom(PowerFlow(area), limits, limits, load, 0)
    part = room.allot(more, np.zeros(1, dtype=int), "pro-rata")[0]
    net.load["in_service"] = False
    loads, within = pp.create_loads(net, area.load_buses, 0.0), []
    for factor in (1, 1.01):
        mva = (load + factor * part * more[0]) / 1000
        net.load.loc[loads, "p_mw"], net.load.loc[loads, "q_mvar"] = mva.real, mva.imag
        pp.runpp(net, numba=False)
        within.append(net.res_bus.vm_pu[area.buses].between(limits.lowest_pu, limits.highest_pu).all())
    assert within == [True, False]


def test_nothing_is_granted_about_a_load_without_a_solution(net):
    area = split_areas(net)[0]
    room = Headroom(PowerFlow(area), Limits(), Limits(), np.full(2, 1e7 + 0j), 0)
    assert room.over
    assert room.allot(np.full((1, 2), -1 + 0j), np.zeros(1, dtype=int), "equal") == 0
