"""The linearisation against central differences of pandapower's power flow."""

import numpy as np
import pytest

from gridflock.grid.areas import split_areas
from gridflock.grid.feeders import find_feeders
from gridflock.grid.limits import Limits
from gridflock.grid.powerflow import PowerFlow
from gridflock.grid.sensitivity import Sensitivity


def meshed(pp, net):
    net.switch.closed = True
    pp.create_gen(net, 25, 1.0, vm_pu=1.03)
    pp.create_load(net, 100, 1.0)  # on the slack
    pp.set_user_pf_options(net, trafo_loading="power")


@pytest.mark.parametrize("alter", [None, meshed])
def test_changes_are_pandapowers_differences(pp, net, alter):
    if alter:
        alter(pp, net)
    area = split_areas(net)[0]
    p_kw = 1000 * area.load_weights
    q_kvar = 0.2 * p_kw
    more_kw, more_kvar = np.random.default_rng(1).uniform(-5, 5, (2, len(p_kw)))
    power_flow = PowerFlow(area)
    change = Sensitivity(power_flow, power_flow.solve(p_kw, q_kvar, 0)).change(more_kw, more_kvar)

    net.load["in_service"] = False
    loads, results = pp.create_loads(net, area.load_buses, 0.0), []
    for sign in (1, -1):
        net.load.loc[loads, "p_mw"] = (p_kw + sign * more_kw) / 1000
        net.load.loc[loads, "q_mvar"] = (q_kvar + sign * more_kvar) / 1000
        pp.runpp(net, numba=False, tolerance_mva=1e-10)
        loadings = net.res_line.loading_percent[area.lines], net.res_trafo.loading_percent[area.trafos]
        results.append((net.res_bus.vm_pu[area.buses].to_numpy(), np.concatenate(loadings)))
    for ours, plus, minus in zip(change, *results, strict=True):
        assert np.abs(ours).max() > 1e-6
        np.testing.assert_allclose(ours, (plus - minus) / 2, atol=1e-3 * np.abs(ours).max())


def test_gradients_are_rows_of_the_full_matrices(pp, net):
    meshed(pp, net)
    power_flow = PowerFlow(area := split_areas(net)[0])
    sensitivity = Sensitivity(power_flow, power_flow.solve(1000 * area.load_weights, 100 * area.load_weights, 0))
    each = np.eye(len(area.load_buses))
    per_kw, per_kvar = sensitivity.change(each).excess, sensitivity.change(0 * each, each).excess
    rows = np.arange(len(per_kw))[::-1]
    np.testing.assert_allclose(sensitivity.gradients(rows), [per_kw[rows], per_kvar[rows]], atol=1e-12)


def test_load_on_an_open_feeder_changes_nothing(pp, net):
    pp.create_load(net, bus := pp.create_bus(net, 20), 1.0)
    pp.create_line(net, 102, bus, 1.0, net.line.std_type.iloc[0])
    power_flow = PowerFlow(area := split_areas(net)[0])
    feeders = find_feeders(area)
    dead = feeders.of_node == feeders.of_node[area.circuit.nodes_of(np.array([105]))]
    p_kw, more_kw = 1000 * area.load_weights, np.ones(3)
    flow, other = (power_flow.solve(kw, 0 * kw, 0, dead) for kw in (p_kw, p_kw + more_kw))
    change = Sensitivity(power_flow, flow).change(more_kw)
    assert np.isnan(flow.vm_pu).sum() == 2
    np.testing.assert_allclose(change.vm_pu, np.nan_to_num(other.vm_pu - flow.vm_pu), rtol=0.01, atol=1e-12)
    assert Limits().hold(flow)


def test_limits_name_what_breaks_and_a_failed_flow_never_holds(net):
    excess = Limits(0.95, 1.05, 80).excess(np.array([0.94, 1.07]), np.array([70.0, 85.0]))
    np.testing.assert_allclose(excess, [1, -12, -11, 2, -10, 5])
    power_flow = PowerFlow(area := split_areas(net)[0])
    light, heavy, absurd = (power_flow.solve(kw * area.load_weights, np.zeros(2), 0) for kw in (1e3, 6e3, 1e7))
    assert (Limits().hold(light), heavy.converged, Limits().hold(heavy)) == (True, True, False)
    assert not Limits().hold(absurd)
    with pytest.raises(ValueError, match="did not converge"):
        Sensitivity(power_flow, absurd)
