import numpy as np
import pandas as pd
import pytest

from gridflock.engine.errors import InputError
from gridflock.grid.areas import split_areas
from gridflock.grid.network import load_network
from gridflock.grid.profiles import QUARTER_HOURS
from gridflock.grid.snapshot import snapshot_network


def milliseconds(instant):
    return pd.Timestamp(instant).value // 1_000_000


@pytest.fixture
def ramp(net):
    """The static generator's factor is the row number over 2^15, which single precision holds exactly."""
    net.sgen["profile"] = "ramp"
    net["profiles"] = {"renewables": pd.DataFrame({"ramp": np.arange(QUARTER_HOURS) / 2**15, "unused": 1.0})}
    return net


@pytest.mark.parametrize(
    ("instant", "row"),
    [
        ("2023-12-31T23:00:00Z", 0),
        ("2023-12-31T22:59:59Z", QUARTER_HOURS - 1),
        ("2024-01-01T00:14:59Z", 4),
        ("2024-02-29T11:00:00Z", 59 * 96 + 48),
        ("2023-03-01T11:00:00Z", 60 * 96 + 48),
        ("1969-01-01T11:00:00Z", 48),
    ],
)
def test_typical_year_is_mapped_by_date_in_standard_time(ramp, instant, row):
    assert split_areas(ramp)[0].profiles.factors_at(milliseconds(instant)).tolist() == [row / 2**15]


def test_area_carries_only_the_profiles_that_it_uses(pp, ramp):
    pp.create_sgen(ramp, 109, 0.1, profile="ramp")
    pp.create_sgen(ramp, 29, 0.1)
    north, south = split_areas(ramp)
    assert north.profiles.factors.shape == (QUARTER_HOURS, 1)
    assert south.profiles is None


def test_profiles_scale_generators_and_storages(pp, ramp, solve_areas, assert_matches_runpp):
    pp.create_gen(ramp, 29, 2.0, vm_pu=1.02, scaling=0.5, profile="ramp")
    pp.create_storage(ramp, 25, -0.6, 1.0, profile="ramp")
    ramp.profiles["storage"] = pd.DataFrame({"ramp": np.full(QUARTER_HOURS, -0.5)})
    solved = solve_areas(ramp, time_ms=milliseconds("2025-03-01T11:00Z"))
    ramp.sgen["p_mw"] *= (60 * 96 + 48) / 2**15
    ramp.gen["p_mw"] *= (60 * 96 + 48) / 2**15
    ramp.storage["p_mw"] *= -0.5
    assert_matches_runpp(ramp, solved)


def test_snapshot_holds_the_profiles_values_of_its_moment(pp, ramp, solve_areas):
    solved = solve_areas(ramp, time_ms=milliseconds("2025-03-01T11:00Z"))
    snapshot = snapshot_network(ramp, [state for state, _ in solved])
    assert snapshot.sgen.p_mw[11] == pytest.approx(0.8 * (60 * 96 + 48) / 2**15)
    assert "profiles" not in snapshot
    assert "profiles" in ramp
    assert ramp.sgen.p_mw[11] == 0.8


def test_missing_or_short_profile_names_the_element(ramp):
    ramp.profiles["renewables"] = ramp.profiles["renewables"].iloc[:96]
    with pytest.raises(InputError, match="sgen 11: profile 'ramp' has 96 numbers"):
        split_areas(ramp)
    ramp.sgen["profile"] = "PV9"
    with pytest.raises(InputError, match="sgen 11: profile 'PV9' is not among"):
        split_areas(ramp)


def test_simbench_network_follows_simbenchs_own_values(solve_areas, assert_matches_runpp):
    simbench = pytest.importorskip("simbench", reason="the simbench extra is not installed")
    net = load_network("simbench:1-LV-rural1--2-sw")
    solved = solve_areas(net, time_ms=milliseconds("2025-06-21T10:05+02:00"))
    row = net.profiles["renewables"].time.tolist().index("21.06.2016 10:00")
    values = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    for table in ("sgen", "storage"):
        net[table]["p_mw"] = values[table, "p_mw"].loc[row]
    assert net.sgen.p_mw.sum() > 0
    assert_matches_runpp(net, solved)


def test_unknown_simbench_code_gets_the_nearest():
    pytest.importorskip("simbench", reason="the simbench extra is not installed")
    with pytest.raises(InputError, match="did you mean '1-LV-rural1--0-sw'"):
        load_network("simbench:1-LV-rural1-0-sw")
