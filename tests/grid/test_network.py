import codecs
import json
import logging
import pickle
import random
import sys
import zipfile

import openpyxl
import pandas as pd
import pytest

from gridflock.engine.errors import InputError
from gridflock.grid import network_files
from gridflock.grid.network import BUILT_IN_CASES, inspect_network, load_network, save_network


@pytest.fixture(scope="module")
def saved(pp, two_feeders_template):
    return pp.to_json(two_feeders_template)


def with_entry(saved, path, key, value):
    document = json.loads(saved)
    document["_object"][key] = value
    path.write_text(json.dumps(document))
    return str(path)


def write_excel(sheets, path):
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        for name, sheet in sheets.items():
            sheet.to_excel(writer, sheet_name=name)
    return str(path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "buses", "vm_min_pu", "vm_max_pu", "import_mw", "line_losses_kw"),
    [
        ("case33bw.json", 33, 0.91309, 1.0, 3.91768, 202.68),
        ("erigrid_lv_feeder.json", 3, 0.77191, 1.02, 0.29444, 54.39),
        ("kerber_dorfnetz.xlsx", 116, 0.95497, 1.0, 0.35194, 4.90),
        ("multivoltage_pandapower_1.6.1.json", 57, 0.94496, 1.03257, 120.79201, 1900.52),
        ("mv_oberrhein.json", 179, 0.97562, 1.02880, 38.13370, 876.02),
    ],
)
def test_published_files_read_quietly_to_their_reference_values(
    shared_data, capfd, caplog, name, buses, vm_min_pu, vm_max_pu, import_mw, line_losses_kw
):
    facts = inspect_network(str(shared_data / "networks" / name))
    assert facts == {
        "buses": buses,
        "vm_min_pu": pytest.approx(vm_min_pu, abs=5e-6),
        "vm_max_pu": pytest.approx(vm_max_pu, abs=5e-6),
        "import_mw": pytest.approx(import_mw, abs=5e-6),
        "line_losses_kw": pytest.approx(line_losses_kw, abs=5e-3),
    }
    assert capfd.readouterr() == ("", "")
    assert not caplog.records
    assert logging.root.manager.disable == logging.NOTSET


def test_inspection_honours_voltage_dependent_loads(pp, net, tmp_path):
    net.load[["const_z_p_percent", "const_i_p_percent", "const_i_q_percent"]] = 30.0, 50.0, 100.0
    save_network(net, tmp_path / "net.json")
    facts = inspect_network(str(tmp_path / "net.json"))
    pp.runpp(net, numba=False)
    assert facts["vm_min_pu"] == pytest.approx(net.res_bus.vm_pu.min(), abs=1e-6)
    assert facts["import_mw"] == pytest.approx(net.res_ext_grid.p_mw.sum(), abs=1e-6)
    assert facts["line_losses_kw"] == pytest.approx(1000 * net.res_line.pl_mw.sum(), abs=1e-3)


def test_newton_starts_well_on_a_case_with_large_shunt_conductances(pp):
    net = load_network("pandapower:case145")
    pp.runpp(net, numba=False)
    net_import_mw = net.res_ext_grid.p_mw.sum()
    assert inspect_network("pandapower:case145")["import_mw"] == pytest.approx(net_import_mw, abs=1e-6)


def test_inspection_names_the_part_that_does_not_converge(net, tmp_path):
    net.load.loc[26, "p_mw"] = 500.0
    save_network(net, tmp_path / "net.json")
    with pytest.raises(InputError, match="fed by South does not converge"):
        inspect_network(str(tmp_path / "net.json"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json_reads_the_same_from_windows_editors(saved, net, tmp_path, encoding):
    path = tmp_path / "net.txt"
    path.write_bytes(saved.replace("North Road", "Mühlweg").replace("\n", "\r\n").encode(encoding))
    loaded = load_network(str(path))
    assert loaded.line.name[101] == "Mühlweg"
    assert loaded.load.p_mw.to_dict() == net.load.p_mw.to_dict()


def test_excel_with_a_blank_row_gives_pandapowers_results(pp, net, tmp_path):
    path = write_excel(pp.io_utils.to_dict_of_dfs(net, include_empty_tables=False), tmp_path / "net.xlsx")
    workbook = openpyxl.load_workbook(path)
    workbook["load"].insert_rows(3)
    workbook.save(path)
    facts = inspect_network(path)
    pp.runpp(net, numba=False)
    assert facts["import_mw"] == pytest.approx(net.res_ext_grid.p_mw.sum(), abs=1e-6)


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("net.p", b"(dp0\n.", "is a pickle"),
        ("net.json", pickle.dumps({"bus": 1}), "is a pickle"),
        ("net.json", b" \n", "is empty"),
        ("net.json", b'{"bus": \n[1,', "line 2"),
        ("net.json", b'{"name": "M\xfchle"}', "save the file as UTF-8"),
        ("net.json", codecs.BOM_UTF8 + b"[1, 2]", "not a pandapower network"),
        ("net.json", b'{"bus": 3}', "no table of buses"),
        ("net.json", b'{"bus":' + b"[" * 50 + b"]" * 50 + b"}", "nested more than"),
        ("net.json", b"[" * 100_000, "nested more than"),
        ("net.xls", b"\xd0\xcf\x11\xe0", "plain .xlsx"),
        ("net.xlsx", b"PK\x03\x04 cut short", "BadZipFile"),
        ("net.json.gz", b"\x1f\x8b", "unpack it"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_file_is_refused_with_its_name_and_the_cause(tmp_path, name, content, expected):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}: .*{expected}"):
        load_network(str(tmp_path / name))


def test_missing_file_and_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        load_network(str(tmp_path / "absent.json"))
    with pytest.raises(InputError, match="not a regular file"):
        load_network(str(tmp_path))


def test_size_limits_hold(tmp_path, monkeypatch):
    path = tmp_path / "net.xlsx"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", " " * 5000)
    monkeypatch.setattr(network_files, "MAX_UNPACKED_BYTES", 4999)
    with pytest.raises(InputError, match="unpacks to 5,000 bytes"):
        load_network(str(path))
    monkeypatch.setattr(network_files, "MAX_FILE_BYTES", 10)
    with pytest.raises(InputError, match="above the limit of 10;"):
        load_network(str(path))


@pytest.fixture
def foreign(tmp_path, monkeypatch):
    """A serialised object of an importable module, which no test may leave imported."""
    (tmp_path / "colleagues_module.py").write_text("class Thing: ...\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield {"_module": "colleagues_module", "_class": "Thing", "_object": "{}"}
    assert sys.modules.pop("colleagues_module", None) is None


def table_of(cell):
    rows = json.dumps({"columns": ["object"], "index": [0], "data": [[cell]]})
    return {"_module": "pandas.core.frame", "_class": "DataFrame", "_object": rows, "orient": "split"}


def test_module_named_in_a_file_is_not_imported(saved, tmp_path, foreign):
    in_excel = {"bus": pd.DataFrame({"object": [json.dumps(foreign)]})}
    for source in (
        with_entry(saved, tmp_path / "top.json", "extra", foreign),
        with_entry(saved, tmp_path / "cell.json", "extra", table_of(foreign)),
        write_excel(in_excel, tmp_path / "cell.xlsx"),
    ):
        with pytest.raises(InputError, match=r"colleagues_module\.Thing.*must not run code"):
            load_network(source)


def test_network_with_its_authors_controllers_loads_without_them(saved, tmp_path, foreign):
    net = load_network(with_entry(saved, tmp_path / "net.json", "controller", table_of(foreign)))
    assert (len(net.bus), len(net.controller)) == (8, 0)


def test_pandapowers_allow_list_is_on(saved, tmp_path):
    entry = {"_module": "builtins", "_class": "len", "_object": "abc"}
    with pytest.raises(InputError, match=r"builtins\.len.* is not allowed"):
        load_network(with_entry(saved, tmp_path / "net.json", "extra", entry))


def test_pandapower_without_an_allow_list_is_refused(pp, saved, tmp_path, monkeypatch):
    monkeypatch.setattr(pp.io_utils, "_is_safe_to_deserialize", lambda *_: True)
    with pytest.raises(InputError, match="no deserialisation allow-list"):
        load_network(with_entry(saved, tmp_path / "net.json", "name", "plain"))


def test_table_cannot_point_at_another_file(saved, tmp_path):
    table = table_of(1)
    (tmp_path / "other.json").write_text(table["_object"])
    table["_object"] = str(tmp_path / "other.json")
    with pytest.raises(InputError, match="where JSON data belongs"):
        load_network(with_entry(saved, tmp_path / "net.json", "extra", table))


def test_every_built_in_name_is_a_builder_in_pandapower():
    import pandapower.networks

    assert all(
        getattr(pandapower.networks, name).__module__.startswith("pandapower.networks.") for name in BUILT_IN_CASES
    )


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("pandapower:mv_oberhein", "did you mean 'mv_oberrhein'"),
        ("pandapower:from_json", "no built-in network"),
        ("mv_oberrhein", 'write "pandapower:mv_oberrhein"'),
    ],
)
def test_unknown_built_in_name_is_refused(source, expected):
    with pytest.raises(InputError, match=expected):
        load_network(source)


def test_randomly_built_case_is_always_the_same():
    cables = []
    for seed in (1, 2):
        random.seed(seed)
        cables.append(load_network("pandapower:create_kerber_vorstadtnetz_kabel_2").line.std_type.tolist())
        assert random.random() == random.Random(seed).random()
    assert cables[0] == cables[1]


def test_missing_simbench_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "simbench", None)
    with pytest.raises(InputError, match=r"gridflock\[simbench\]"):
        load_network("simbench:1-LV-rural1--0-sw")


def test_unwritable_path_is_bad_input(net, tmp_path):
    with pytest.raises(InputError, match="cannot be written"):
        save_network(net, tmp_path / "absent" / "net.json")
