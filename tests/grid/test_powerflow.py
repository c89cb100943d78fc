import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridflock.grid.areas import split_areas
from gridflock.grid.injection import CurrentInjection
from gridflock.grid.network import load_network
from gridflock.grid.newton import Newton
from gridflock.grid.powerflow import PowerFlow

CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"


def radial(pp, net):
    """As it is built."""


def closed_tie_between_unequal_grids(pp, net):
    net.switch["closed"] = True
    net.ext_grid.loc[1, ["vm_pu", "va_degree"]] = 1.0, 2.0


def mesh_with_parallel_and_derated_branches(pp, net):
    pp.create_line(net, 102, 109, 4.0, CABLE, parallel=2, df=0.8)
    net.trafo.loc[20, ["parallel", "df"]] = 2, 0.9


def bus_switches(pp, net):
    fused, behind_impedance, dead = pp.create_buses(net, 3, 20)
    pp.create_switch(net, 109, fused, "b")
    pp.create_switch(net, 25, behind_impedance, "b", z_ohm=0.5)
    pp.create_switch(net, 29, dead, "b", closed=False)
    pp.create_loads(net, [fused, behind_impedance], 0.7)


def open_transformer_switch(pp, net):
    spare = pp.create_transformer(net, 100, 102, "40 MVA 110/20 kV")
    pp.create_switch(net, 102, spare, "t", closed=False)


def three_winding_transformers(pp, net):
    for hv in (100, 20):
        mv, lv = pp.create_bus(net, 20), pp.create_bus(net, 10)
        pp.create_transformer3w(net, hv, mv, lv, "63/25/38 MVA 110/20/10 kV", tap_pos=2, index=200 - hv)
        pp.create_loads(net, [mv, lv], [hv / 10, 9.0])


def voltage_controlling_generators(pp, net):
    pp.create_gen(net, 109, 3.0, vm_pu=1.02, scaling=0.5, index=5)
    pp.create_gen(net, 25, 9.0, in_service=False)


def slack_generator(pp, net):
    net.ext_grid.loc[1, "in_service"] = False
    pp.create_gen(net, 20, 5.0, vm_pu=1.01, slack=True)


def elements_on_the_slack_bus(pp, net):
    pp.create_load(net, 100, 4.0)
    pp.create_sgen(net, 100, 1.0)
    pp.create_gen(net, 20, 2.0, vm_pu=1.02)
    pp.create_shunt(net, 20, 1.0, 0.1)


def elements_out_of_service(pp, net):
    pp.create_line(net, 102, 109, 0.0, CABLE, in_service=False)
    pp.create_load(net, 22, 50.0, in_service=False)
    pp.create_sgen(net, 22, 50.0, in_service=False)
    net.bus.loc[29, "in_service"] = False


def everything_that_stays(pp, net):
    pp.create_storage(net, 29, 0.4, 1.0, q_mvar=0.1, scaling=0.5)
    pp.create_shunt(net, 25, -0.5, 0.01, step=2, max_step=2)
    pp.create_ward(net, 109, 0.2, 0.1, 0.3, 0.1)
    pp.create_xward(net, 105, 0.1, 0.1, 0.1, 0.1, 5.0, 20.0, 1.0)
    pp.create_motor(net, 22, 0.3, 0.9)
    pp.create_asymmetric_sgen(net, 25, 0.1, 0.2, 0.0)
    pp.create_impedance(net, 22, 29, 0.02, 0.04, 10.0, rtf_pu=0.03, xtf_pu=0.05)


def dc_line(pp, net):
    pp.create_dcline(net, 105, 25, 1.0, 1.0, 0.01, 1.02, 1.02)


def voltage_dependent_and_asymmetric_loads(pp, net):
    net.load["const_z_p_percent"] = 60.0
    pp.create_asymmetric_load(net, 22, 0.1, 0.2, 0.3)


def saved_options_and_another_base(pp, net):
    net.sn_mva = 100.0
    pp.set_user_pf_options(net, trafo_model="pi", trafo_loading="power", calculate_voltage_angles=False)


@pytest.mark.parametrize(
    "change",
    [
        radial,
        closed_tie_between_unequal_grids,
        mesh_with_parallel_and_derated_branches,
        bus_switches,
        open_transformer_switch,
        three_winding_transformers,
        voltage_controlling_generators,
        slack_generator,
        elements_on_the_slack_bus,
        elements_out_of_service,
        everything_that_stays,
        dc_line,
        voltage_dependent_and_asymmetric_loads,
        saved_options_and_another_base,
    ],
)
def test_results_match_pandapower(pp, net, change, solve_areas, assert_matches_runpp):
    change(pp, net)
    assert_matches_runpp(net, solve_areas(net))


@pytest.mark.parametrize("name", ["mv_oberrhein", "case30"])
def test_built_in_cases_match_pandapower(name, solve_areas, assert_matches_runpp):
    net = load_network(f"pandapower:{name}")
    assert_matches_runpp(net, solve_areas(net))


@settings(max_examples=15)
@given(
    branches=st.lists(st.tuples(st.integers(0, 99), st.floats(0.1, 3), st.floats(0, 1)), min_size=1, max_size=8),
    chords=st.lists(st.tuples(st.integers(0, 99), st.integers(0, 99)), max_size=3),
    scale=st.floats(-1, 1.5),
)
def test_random_meshes_match_pandapower(
    pp, two_feeders_template, solve_areas, assert_matches_runpp, branches, chords, scale
):
    net = copy.deepcopy(two_feeders_template)
    buses = [102, 109, 25]
    for parent, length_km, p_mw in branches:
        bus = pp.create_bus(net, 20, index=max(net.bus.index) + 1 + parent)
        pp.create_line(net, buses[parent % len(buses)], bus, length_km, CABLE)
        pp.create_load(net, bus, p_mw)
        buses.append(bus)
    for one, other in chords:
        if (one - other) % len(buses):
            pp.create_line(net, buses[one % len(buses)], buses[other % len(buses)], 2.0, CABLE)
    assert_matches_runpp(net, solve_areas(net, scale))


@pytest.fixture(scope="module")
def resistor(pp):
    """1 kV behind 1 ohm: V = (1 + sqrt(1 - P / 250 kW)) / 2 per unit, with no solution above 250 kW."""
    net = pp.create_empty_network()
    source, end = pp.create_buses(net, 2, 1.0)
    pp.create_ext_grid(net, source)
    pp.create_line_from_parameters(net, source, end, 1.0, 1.0, 0.0, 0.0, 0.5)
    pp.create_load(net, end, 0.1)
    return split_areas(net)[0]


@pytest.mark.parametrize("p_kw", [-400.0, 0.0, 100.0, 240.0, 249.9])
def test_one_resistor_follows_the_closed_form(resistor, p_kw):
    flow = PowerFlow(resistor).solve(np.array([p_kw]), np.zeros(1), 0)
    vm_pu = (1 + np.sqrt(1 - p_kw / 250)) / 2
    assert flow.vm_pu == pytest.approx([1, vm_pu], abs=1e-8)
    assert flow.losses_kw == pytest.approx(1000 * (1 - vm_pu) ** 2, abs=1e-5)
    assert flow.import_kw == pytest.approx(p_kw + flow.losses_kw, abs=1e-5)
    assert flow.loading_percent == pytest.approx([100 * abs(1 - vm_pu) / np.sqrt(3) / 0.5], abs=1e-5)


def test_newton_takes_over_close_to_voltage_collapse(resistor):
    power = np.array([0, -0.2499], dtype=complex)
    assert CurrentInjection(resistor.circuit).solve(power) is None
    assert Newton(resistor.circuit).solve(power)[1] == pytest.approx(0.51)


def test_current_injection_alone_agrees_with_newton(pp, net):
    closed_tie_between_unequal_grids(pp, net)
    circuit = split_areas(net)[0].circuit
    power = circuit.power + circuit.saved_load
    np.testing.assert_allclose(CurrentInjection(circuit).solve(power), Newton(circuit).solve(power), atol=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("p_kw", [251.0, 1000.0, 1e300, np.nan, np.inf])
def test_failed_power_flow_gives_nan_and_no_old_values(resistor, p_kw):
    power_flow = PowerFlow(resistor)
    assert power_flow.solve(np.array([100.0]), np.zeros(1), 0).converged
    flow = power_flow.solve(np.array([p_kw]), np.zeros(1), 0)
    assert not flow.converged
    numbers = [*flow.vm_pu, *flow.va_degree, *flow.loading_percent, flow.losses_kw, flow.import_kw]
    assert len(numbers) == 7
    assert np.isnan(numbers).all()


@pytest.mark.parametrize("change", [radial, voltage_controlling_generators])
def test_result_does_not_depend_on_earlier_solves(pp, net, change):
    change(pp, net)
    area = split_areas(net)[0]
    p_kw = np.array([900.0, 1700.0])
    used = PowerFlow(area)
    for scale in (3.0, 1e4, -1.0):
        used.solve(scale * p_kw, p_kw, 0)
    flows = [solver.solve(p_kw, p_kw / 4, 0) for solver in (PowerFlow(area), used, pickle.loads(pickle.dumps(used)))]
    assert flows[0].converged
    assert len({pickle.dumps(flow) for flow in flows}) == 1


def test_area_of_a_single_bus_imports_its_load(pp, net):
    bus = pp.create_bus(net, 0.4)
    pp.create_ext_grid(net, bus, vm_pu=1.03)
    pp.create_load(net, bus, 0.1)
    flow = PowerFlow(split_areas(net)[-1]).solve(np.array([12.0]), np.array([3.0]), 0)
    assert (*flow.vm_pu, flow.import_kw, flow.losses_kw) == pytest.approx((1.03, 12.0, 0.0))


def test_line_without_a_rating_has_no_loading(net, solve_areas):
    net.line.loc[[101, 103], "max_i_ka"] = 0.0, np.nan
    state, flow = solve_areas(net)[0]
    assert state.area.lines.tolist() == [7, 101, 103]
    assert flow.loading_percent[1:3].tolist() == [0, 0]


def test_loads_of_the_wrong_length_are_refused(resistor):
    with pytest.raises(ValueError, match="1 load buses"):
        PowerFlow(resistor).solve(np.ones(2), np.ones(2), 0)


def test_worker_solves_an_area_without_importing_pandapower(resistor):
    script = (
        "import pickle, sys; from gridflock.grid.powerflow import PowerFlow; import numpy as np;"
        "flow = PowerFlow(pickle.load(sys.stdin.buffer)).solve(np.array([160.0]), np.zeros(1), 0);"
        "print(round(flow.vm_pu[1], 6), 'pandapower' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], input=pickle.dumps(resistor), capture_output=True, check=True)
    assert done.stdout.split() == [b"0.8", b"False"]
