import numpy as np
import pytest

from gridflock.grid.network import save_network
from gridflock.grid.snapshot import snapshot_network


def test_saved_snapshot_solves_to_the_same_results(pp, net, solve_areas, tmp_path):
    net.load["const_z_p_percent"] = 80.0
    mv, lv = pp.create_bus(net, 20), pp.create_bus(net, 10)
    pp.create_transformer3w(net, 20, mv, lv, "63/25/38 MVA 110/20/10 kV")
    pp.create_asymmetric_load(net, lv, 1.0, 2.0, 3.0)
    pp.control.ContinuousTapControl(net, 100, 0.95)
    save_network(snapshot_network(net, [state for state, _ in solve_areas(net)]), tmp_path / "moment.json")

    snapshot = pp.from_json(str(tmp_path / "moment.json"))
    ours = {table: snapshot[table].copy() for table in ("res_bus", "res_line", "res_trafo", "res_trafo3w")}
    assert snapshot.converged
    pp.runpp(snapshot, numba=False, run_control=True)
    for column in ("vm_pu", "va_degree"):
        assert (ours["res_bus"][column] - snapshot.res_bus[column]).abs().max(skipna=False) < 1e-6
    for table in ("res_line", "res_trafo", "res_trafo3w"):
        assert (ours[table].loading_percent - snapshot[table].loading_percent).abs().max(skipna=False) < 1e-4


def test_households_are_the_only_loads_and_the_original_is_kept(pp, net, solve_areas):
    pp.create_poly_cost(net, 24, "load", 10.0)
    snapshot = snapshot_network(net, [state for state, _ in solve_areas(net, scale=2.0)])
    assert snapshot.load.set_index("bus").p_mw.to_dict() == {105: 2.0, 109: 5.0, 25: 2.0, 29: 1.0}
    assert (snapshot.load.scaling == 1).all()
    assert snapshot.poly_cost.empty
    assert (net.load.index.tolist(), len(net.poly_cost), len(net.res_bus)) == ([104, 106, 24, 26], 1, 0)


def test_results_saved_in_the_network_never_show_through(pp, net, solve_areas):
    pp.runpp(net, numba=False)
    snapshot = snapshot_network(net, [state for state, _ in solve_areas(net, scale=1000.0)])
    assert not snapshot.converged
    for table in ("res_bus", "res_line", "res_ext_grid"):
        assert len(snapshot[table])
        assert np.isnan(snapshot[table].to_numpy()).all()


def test_two_states_of_one_area_are_refused(net, solve_areas):
    state, _ = solve_areas(net)[0]
    with pytest.raises(ValueError, match="one state per area"):
        snapshot_network(net, [state, state])
