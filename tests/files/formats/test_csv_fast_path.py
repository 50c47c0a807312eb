"""A large, clean delimited file takes a quicker way, which must find all that the other does."""

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lagcurve as lc
from lagcurve.files.formats.csv import fast_path
from lagcurve.files.source import open_source
from lagcurve.files.type_inference import scan

ROLES = {"id": "id", "time": "time", "x": "covariates"}
USUAL = [
    ["1", "-20", "0", "300"],
    ["1", "", "NA", "-99"],
    ["1.0", "12.0", "", "-99.0"],
    ["0.25", "-1.5e-3", "7", "NA", "1E5"],
    ["1.234", "56.789"],
    ["9007199254740993", "123456789012345678"],
    ["north", '"south, east"', '"a ""b"""', "Malmö"],
    ["2020-01-31", "2021-02-01"],
]
ODD = ["", " ", "NA", "nan", "inf", "1e999", "-0", "-0.0", "007", "+1", "1.", ".5", "1e", "-", "2.5", "3.0"]
ODD += ["1e+05", "1.23457E+18", "1" * 19, "9007199254740993.0", '"4"', '""', " 5", "6\u00a0", "?", "1 000"]
ODD += ['"1,5"', "8,9", "8;9", 'a"b', '"a', '"a"b', '"a\nb"', "1\r", "\n", "2020-02-30", "North", "\udce5"]
OPTIONS = [
    {},
    {},
    {"missing": [-99]},
    {"text": "x"},
    {"numbers": "x"},
    {"decimal": ","},
    {"date_format": "%Y"},
]


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(fast_path, "_BLOCK", 40)
    monkeypatch.setattr(scan, "_FIRST_LOOK", 3)


def read(file, quickly, alike=()):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fast_path, "_FEWEST_BYTES", 0 if quickly else 10**9)
        try:
            source = open_source(file, ROLES, alike)
        except lc.LagcurveError as error:
            return str(error)
    table = source.frame.collect()
    return table.schema, repr(table.rows()), source.column_info


@st.composite
def texts(draw):
    columns = [draw(st.sampled_from([USUAL[0], *USUAL])) for _ in range(4)]
    rows = [[draw(st.sampled_from(cells)) for cells in columns] for _ in range(8)]
    for _ in range(draw(st.integers(0, 2))):
        rows[draw(st.integers(2, 7))][draw(st.integers(0, 3))] = draw(st.sampled_from(ODD))
    delimiter, newline = draw(st.sampled_from(",,;\t")), draw(st.sampled_from(["\n", "\r\n"]))
    text = newline.join(delimiter.join(row) for row in [[*ROLES, "z"], *rows])
    return (text + newline * draw(st.sampled_from([1, 1, 1, 0, 2]))).encode(errors="surrogateescape")


@settings(max_examples=60)
@given(texts(), st.sampled_from(OPTIONS), st.sampled_from([(), [["x", "z"]]]))
def test_both_ways_agree(tmp_path, text, options, alike):
    (path := tmp_path / "drawn.csv").write_bytes(text)
    assert read(lc.File(path, **options), True, alike) == read(lc.File(path, **options), False, alike)


@pytest.mark.parametrize("column", range(3))
@pytest.mark.parametrize("usual", ["7", "7.0", "0.25"])
def test_an_odd_cell_on_the_last_row_is_seen(tmp_path, usual, column):
    for odd in ODD[column::3]:
        last = ",".join(odd if index == column else usual for index in range(3))
        text = "id,time,x\n" + f"{usual},{usual},{usual}\n" * 6 + last
        (path := tmp_path / "odd.csv").write_bytes(text.encode(errors="surrogateescape"))
        assert read(path, True) == read(path, False), odd


def test_plain_numbers_are_not_tested_beyond_the_first_rows(tmp_path, monkeypatch):
    (path := tmp_path / "clean.csv").write_text("id,time,x,z\n" + "1,2.0,0.5,NA\n3,4.0,,-5\n" * 50)
    monkeypatch.delattr(pl.LazyFrame, "collect_batches")
    schema, rows, _ = read(path, True)
    assert schema.dtypes() == [pl.Int64, pl.Int64, pl.Float64, pl.Int64]
    assert rows == repr([(1, 2, 0.5, None), (3, 4, None, -5)] * 50)


def test_files_of_one_table_share_their_types(tmp_path):
    (tmp_path / "1.csv").write_text("id,time,x\n" + "1,1,2\n" * 5)
    (tmp_path / "2.csv").write_text("x,time,id\n" + "0.5,2,3\n" * 5)
    assert read(tmp_path, True)[1] == repr([(1, 1, 2.0)] * 5 + [(3, 2, 0.5)] * 5)


def test_repeated_cells_count_as_often_as_they_occur(tmp_path):
    cells = ["5"] * 20 + ["low", "mid", "high"]
    (path := tmp_path / "stray.csv").write_text("id,time,x\n" + "".join(f"1,1,{cell}\n" for cell in cells))
    assert "holds numbers, but has 'low' on row 22" in read(path, True)[2].problems["x"]
