"""File formats, packing, and the limits on both."""

import bz2
import gzip
import hashlib
import io
import lzma
import pickle
import subprocess
import sys
import zipfile
from datetime import datetime, time

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io

from gridflock.experiments.inputs import unpacking
from gridflock.experiments.inputs.inspection import inspect_file
from gridflock.experiments.inputs.spec import InputFile

PRICES = [10.5, -2.25, 1234.5]
FRAME = pd.DataFrame({"time": pd.date_range("2024-03-13", periods=3, freq="h", tz="UTC"), "EUR/MWh": PRICES})
CSV = FRAME.to_csv(index=False).encode()


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def matlab(**variables):
    buffer = io.BytesIO()
    scipy.io.savemat(buffer, variables)
    return buffer.getvalue()


SHEET = [["Prices"], [], ["UTC", "EUR/MWh"], *([datetime(2024, 3, 13, h), v] for h, v in enumerate(PRICES))]
FORMATS = {
    "gzip": gzip.compress(CSV),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "zip": zipped({"README.txt": "about", "__MACOSX/._a.csv": "x", "data/a.csv": CSV}),
    "gzip in zip": zipped({"a.csv.gz": gzip.compress(CSV)}),
    "xlsx": workbook(about=[["Made by", "an exchange"]], prices=SHEET),
    "xlsx with times of day": workbook(
        a=[["date", "UTC", "EUR/MWh"], *([datetime(2024, 3, 13), time(h), v] for h, v in enumerate(PRICES))]
    ),
    "xlsx in zip": zipped({"a.xlsx": workbook(prices=SHEET)}),
    "Parquet": FRAME.to_parquet(),
    "Parquet with a local index": FRAME.set_index("time").tz_convert("Europe/Berlin").astype("float32").to_parquet(),
    "Parquet in gzip": gzip.compress(FRAME.to_parquet()),
    "JSON Lines": FRAME.to_json(orient="records", lines=True, date_format="iso"),
    "JSON series": '{"unit": "EUR/MWh", "data": ' + FRAME.set_index("time")["EUR/MWh"].to_json(date_format="iso") + "}",
    "JSON rows": '{"unit": "EUR/MWh", "series": ' + FRAME.to_json(orient="values", date_format="iso") + "}",
    "MATLAB with stamps": matlab(time=1710288000 + 3600.0 * np.arange(3), price_eur_mwh=PRICES, note="x", k=1),
    **{
        f"JSON {orient}": FRAME.to_json(orient=orient, date_format="iso")
        for orient in ("records", "columns", "index", "split", "table")
    },
}


@pytest.mark.parametrize("name", FORMATS)
def test_format_gives_the_same_prices(files, name):
    assert files.values("day_ahead_price", FORMATS[name]) == PRICES


@pytest.mark.parametrize("name", ["gzip", "xz", "zip", "xlsx", "Parquet", "JSON records", "MATLAB with stamps"])
def test_file_that_is_cut_short_is_refused(files, name):
    assert list(files.refusal(files.inspect, "price", FORMATS[name][: len(FORMATS[name]) // 2])) == ["path"]


def test_hash_is_of_the_file_on_disk(files):
    assert files.load("day_ahead_price", FORMATS["gzip"]).sha256 == hashlib.sha256(FORMATS["gzip"]).hexdigest()


def test_members_are_chosen_or_joined(files):
    archive = zipped({"b.csv": FRAME[2:].to_csv(index=False), "a.csv": FRAME[:2].to_csv(index=False)})
    assert '"a.csv", "b.csv"' in files.refusal(files.inspect, "price", archive)["member"]
    assert files.inspect("price", archive, member="a.csv")["values"] == 2
    assert files.values("day_ahead_price", archive, member="*.csv") == PRICES


def test_members_in_other_units_are_not_joined(files):
    archive = zipped({"a.csv": CSV, "b.csv": CSV.replace(b"EUR", b"DKK")})
    assert "other headings" in files.refusal(files.inspect, "price", archive, member="*")["member"]


def test_sheet_is_asked_for(files):
    book = workbook(FI=SHEET, SE=SHEET[:-1])
    assert '"FI", "SE"' in files.refusal(files.inspect, "price", book)["sheet"]
    assert files.inspect("price", book, sheet="SE")["values"] == 2


def test_matlab_vector_needs_a_step_unless_it_is_called_a_day(files):
    signal = np.sin(np.arange(43_200))
    assert files.inspect("regulation", matlab(signal_day=signal))["step_s"] == 2
    assert list(files.refusal(files.inspect, "regulation", matlab(signal=signal))) == ["step"]
    both = matlab(a=signal, b=signal[:10])
    assert '"a", "b"' in files.refusal(files.inspect, "regulation", both)["column"]
    assert files.inspect("regulation", both, column="b", step="4s")["values"] == 10


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"\xd0\xcf\x11\xe0" + bytes(100), "save it as .xlsx"),
        (b"<!DOCTYPE html><html>Please log in</html>", "web page"),
        (pickle.dumps(PRICES), "pickle"),
        (bytes(range(1, 256)) * 20, "neither text"),
        (b"version https://git-lfs.github.com/spec/v1\n", "LFS"),
        (b'{"error": "no data"}', "no table"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(CSV)))), "packed more than 3"),
        (b"[" * 100_000, "nested deeper"),
        (b'{"a":' * 40 + b"1" + b"}" * 40, "nested deeper"),
        (b"1" * 2**21, "line longer"),
        (b"1," * 3000 + b"\n", "2,000 columns"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_content_is_refused(files, content, words):
    assert words in files.refusal(files.inspect, "price", content)["path"]


def test_file_that_unpacks_to_far_more_than_data_does_is_refused(files):
    padded = CSV + b"\n" * 70 * 2**20
    for content in (zipped({"a.csv": padded}), gzip.compress(padded)):
        assert "unpacked, is larger than the limit" in files.refusal(files.inspect, "price", content)["path"]


@pytest.mark.parametrize(
    ("limit", "name"), [("MAX_FILE_BYTES", "gzip"), ("MAX_DOCUMENT_BYTES", "JSON split"), ("MAX_ROWS", "zip")]
)
def test_limit_is_enforced(files, monkeypatch, limit, name):
    monkeypatch.setattr(unpacking, limit, 2)
    assert "limit" in files.refusal(files.inspect, "price", FORMATS[name])["path"]


def test_path_that_is_no_file_is_named(files, tmp_path):
    for path, words in ((tmp_path, "is not a file"), (tmp_path / "absent", "does not exist")):
        assert words in files.refusal(inspect_file, "price", InputFile(path=str(path)))["path"]


def test_options_and_text_import_without_the_heavy_libraries():
    code = "import sys, gridflock.experiments.inputs.spec, gridflock.experiments.inputs.text; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"pandas", "pyarrow"} & set(modules)
