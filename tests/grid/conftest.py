"""Small networks, and pandapower as the reference. It is imported only by the tests that ask for these."""

import copy

import numpy as np
import pytest

CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"


@pytest.fixture(scope="session")
def pp():
    import pandapower

    return pandapower


@pytest.fixture(scope="session")
def two_feeders_template(pp):
    """Two substations, each with a 20 kV feeder of three buses, and an open tie between the feeders' ends."""
    net = pp.create_empty_network()
    for first, name in ((100, "North"), (20, "South")):
        pp.create_bus(net, 110, index=first)
        pp.create_buses(net, 3, 20, index=[first + 2, first + 5, first + 9])
        pp.create_ext_grid(net, first, vm_pu=1.02, name=name)
        pp.create_transformer(net, first, first + 2, "25 MVA 110/20 kV", tap_pos=-1, index=first)
        pp.create_line(net, first + 2, first + 5, 3.0, CABLE, index=first + 1, name=f"{name} Road")
        pp.create_line(net, first + 5, first + 9, 2.0, CABLE, index=first + 3)
        pp.create_load(net, first + 5, 2.0, 0.5, scaling=0.5, index=first + 4)
        pp.create_load(net, first + 9, first / 40, 0.2, index=first + 6)
    pp.create_line(net, 109, 29, 1.5, CABLE, index=7)
    pp.create_switch(net, 29, 7, "l", closed=False, index=3)
    pp.create_sgen(net, 105, 0.8, 0.1, scaling=0.7, index=11)
    return net


@pytest.fixture
def net(two_feeders_template):
    return copy.deepcopy(two_feeders_template)


@pytest.fixture(scope="session")
def solve_areas():
    """Our power flow in every area, at `scale` times the saved load: a list of (state, flow)."""
    from gridflock.grid.areas import split_areas
    from gridflock.grid.powerflow import PowerFlow
    from gridflock.grid.snapshot import AreaState

    def solve(net, scale=0.8, time_ms=0):
        solved = []
        for area in split_areas(net):
            p_kw = 1000 * scale * area.load_weights
            q_kvar = p_kw * np.linspace(0.3, -0.1, len(p_kw))
            flow = PowerFlow(area).solve(p_kw, q_kvar, time_ms)
            solved.append(
                (AreaState(area, time_ms, p_kw, q_kvar, flow.vm_pu, flow.va_degree, flow.loading_percent), flow)
            )
        return solved

    return solve


@pytest.fixture(scope="session")
def assert_matches_runpp(pp):
    """Put the states' loads into a copy of the network, run pandapower, and compare every result."""

    def check(net, solved):
        net = copy.deepcopy(net)
        net.load["in_service"] = False
        net.asymmetric_load["in_service"] = False
        for state, _ in solved:
            if len(state.p_kw):
                pp.create_loads(net, state.area.load_buses, state.p_kw / 1000, state.q_kvar / 1000)
        pp.runpp(net, numba=False, tolerance_mva=1e-9)
        covered = sorted(bus for state, _ in solved for bus in state.area.buses)
        assert covered == sorted(net.res_bus.vm_pu.dropna().index)
        for state, flow in solved:
            area = state.area
            assert flow.converged
            buses = net.res_bus.loc[area.buses]
            ours = flow.vm_pu * np.exp(1j * np.deg2rad(flow.va_degree))
            assert np.abs(ours - buses.vm_pu * np.exp(1j * np.deg2rad(buses.va_degree))).max() < 1e-6
            rated = ((net.res_line, area.lines), (net.res_trafo, area.trafos), (net.res_trafo3w, area.trafos3w))
            loading = np.concatenate([table.loading_percent.loc[indices] for table, indices in rated])
            np.testing.assert_allclose(flow.loading_percent, loading, atol=1e-4)
        slack_mw = net.res_ext_grid.p_mw.sum() + net.res_gen.p_mw[net.gen.slack].sum()
        losses_mw = sum(net[f"res_{table}"].pl_mw.sum() for table in ("line", "trafo", "trafo3w", "impedance"))
        if "p_from_mw" in net.res_switch:
            losses_mw += (net.res_switch.p_from_mw + net.res_switch.p_to_mw).sum()
        assert sum(flow.import_kw for _, flow in solved) == pytest.approx(1000 * slack_mw, abs=1e-3)
        assert sum(flow.losses_kw for _, flow in solved) == pytest.approx(1000 * losses_mw, abs=1e-3)

    return check
