"""Each way of saving a table gives the clean Parquet file's result."""

import bz2
import gc
import gzip
import json
import lzma
import pickle
import sys
import tempfile

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlsxwriter
from helpers import MESSY_ROLES, estimate, messy, panel
from polars.testing import assert_frame_equal

import lagcurve as lc
from lagcurve.files import spool
from lagcurve.files.formats import text_encodings
from lagcurve.files.type_inference import scan

CLEAN = messy(60, 3).with_columns(
    pl.date(2020, pl.col("time"), 15).alias("time"),
    (2000 * pl.col("y")).round(2).fill_nan(None),
    pl.col("l", "w").round(4),
    pl.col("site").replace("north", "Zürich"),
)
POLICIES = {"natural": lc.natural(), "rule": lc.policy("CASE WHEN site = 'Zürich' THEN 1 ELSE 0 END")}


def curves(data):
    return estimate(panel(data, **MESSY_ROLES), POLICIES, folds=2).curves(draws=20)


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    path = tmp_path_factory.mktemp("clean") / "clean.parquet"
    CLEAN.write_parquet(path)
    return curves(path)


def csv(frame=CLEAN, **options):
    return frame.write_csv(**options)


def grouped(thousands, decimal):
    def spell(value):
        return f"{value:,}".translate({ord(","): thousands, ord("."): decimal})

    return CLEAN.with_columns(pl.col("w", "l", "y").map_elements(spell, pl.String))


def spelt(no, yes):
    return CLEAN.with_columns(pl.col("a").replace_strict({0: no, 1: yes}))


def dated(pattern):
    return csv(CLEAN.with_columns(pl.col("time").cast(pl.Datetime).dt.strftime(pattern)))


def with_header(change):
    return csv(CLEAN.rename(change))


LINES = csv().splitlines(keepends=True)
TEXTS = {
    "plain.csv": csv(),
    "bom.csv": csv().encode("utf-8-sig"),
    "utf16.csv": csv().encode("utf-16"),
    "utf16-without-mark.csv": csv().encode("utf-16-be"),
    "utf32.csv": csv().encode("utf-32"),
    "unicode-text.txt": csv(separator="\t", line_terminator="\r\n").encode("utf-16"),
    "cp1252.csv": csv().encode("cp1252"),
    "tabs.tsv": csv(separator="\t"),
    "bars.txt": csv(separator="|"),
    "spaces.txt": csv(separator=" ", null_value="NA").replace(" ", "   "),
    "decimal-commas.csv": csv(separator=";", decimal_comma=True),
    "thousands-commas.csv": csv(grouped(",", ".")),
    "thousands-points.csv": csv(grouped(".", ","), separator=";"),
    "thousands-spaces.csv": csv(grouped("\u202f", ","), separator=";"),
    "thousands-apostrophes.csv": csv(grouped("'", "."), separator=";"),
    "minus-sign.csv": csv().replace(",-", ",−"),
    "title.csv": 'The "A" cohort, by id\nExported 2020-05-01,,,,,,\n\n' + csv(),
    "sep-line.csv": "sep=;\n" + csv(separator=";"),
    "blank-rows.csv": "".join([LINES[0], "\n", *LINES[1:5], "  \n,,,,,,\n", *LINES[5:], "\n\n"]),
    "spaced-header.csv": with_header(lambda name: f" {name} "),
    "capital-header.csv": with_header(str.upper),
    "space-after-comma.csv": csv(quote_style="non_numeric").replace(",", ", "),
    "trailing-comma.csv": LINES[0] + "".join(line.replace("\n", ",\n") for line in LINES[1:]),
    "crlf.csv": csv(line_terminator="\r\n"),
    "cr.csv": csv(line_terminator="\r"),
    "quoted.csv": csv(quote_style="always"),
    "awkward-remarks.csv": csv(CLEAN.with_columns(remark=pl.lit('said "no",\nthen left'))),
    "inch-marks.csv": csv(CLEAN.select(pl.lit('5" scar').alias("remark"), pl.all()), quote_style="never"),
    "na.csv": csv(null_value="NA"),
    "dots.csv": csv(null_value="."),
    "decomposed-accent.csv": csv().replace("ü", "u\u0308", 3),
    "yes-no.csv": csv(spelt("no", "Yes")).replace(",no,", ",NO,", 2),
    "true-false.csv": csv(spelt("FALSE", "TRUE")).replace("TRUE", "true", 2),
    "whole-floats.csv": csv(CLEAN.with_columns(pl.col("id", "a").cast(pl.Float64))),
    "packed.csv.gz": gzip.compress(csv().encode()),
    "packed.tsv.bz2": bz2.compress(csv(separator="\t").encode("utf-16")),
    "packed.csv.xz": lzma.compress(csv().encode()),
    "SHOUTED.CSV": csv(),
    "brackets [1].csv": csv(),
    "day-first.csv": dated("%d/%m/%Y"),
    "month-first.csv": dated("%-m/%-d/%y"),
    "dotted.csv": dated("%d.%m.%Y"),
    "year-first.csv": dated("%Y/%m/%d"),
    "month-name.csv": dated("%d %b %Y"),
    "long-month.csv": dated("%B %-d, %Y"),
    "stata-dates.csv": dated("%d%b%Y").replace("Jan", "jan").replace("Feb", "FEB"),
    "midnight.csv": dated("%Y-%m-%dT%H:%M:%S"),
    "lines.jsonl": CLEAN.write_ndjson(),
    "lines [1].jsonl": CLEAN.write_ndjson(),
    "marked.jsonl": CLEAN.write_ndjson().encode("utf-8-sig"),
    "packed.ndjson.gz": gzip.compress(CLEAN.write_ndjson().encode()),
    "nan.jsonl": CLEAN.write_ndjson().replace("null", "NaN"),
    "absent-keys.jsonl": CLEAN.write_ndjson().replace(',"y":null', ""),
}


def saved(folder, name):
    content = TEXTS[name]
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.parametrize("name", TEXTS)
def test_text_gives_the_clean_result(name, tmp_path, expected):
    assert_frame_equal(curves(saved(tmp_path, name)), expected, rel_tol=1e-9)


def write_titled_workbook(path):
    with xlsxwriter.Workbook(path) as book:
        book.add_worksheet("Notes").write(0, 0, "See the next sheet")
        sheet = book.add_worksheet("Data")
        sheet.write(0, 1, "Cohort")
        CLEAN.rename(str.title).write_excel(book, sheet, position="B4")


PANDAS = CLEAN.to_pandas().assign(time=CLEAN["time"].to_list())
WRITERS = {
    "book.xlsx": CLEAN.write_excel,
    "titled.xlsx": write_titled_workbook,
    "as-text.xlsx": CLEAN.cast(pl.String).write_excel,
    "booleans.xlsx": spelt(False, True).write_excel,
    "stata.dta": lambda path: pyreadstat.write_dta(PANDAS, path),
    "labelled.dta": lambda path: pyreadstat.write_dta(
        PANDAS.assign(site=PANDAS["site"].map({"south": 1, "Zürich": 2, "west": 3})),
        path,
        variable_value_labels={"site": {1: "south", 2: "Zürich", 3: "west"}, "a": {0: "off", 1: "on"}},
    ),
    "spss.sav": lambda path: pyreadstat.write_sav(
        PANDAS.fillna({"y": -9.0}), path, missing_ranges={"y": [-9.0]}
    ),
    "spss.zsav": lambda path: pyreadstat.write_sav(PANDAS, path, compress=True),
    "sas.xpt": lambda path: pyreadstat.write_xport(PANDAS.rename(columns=str.upper), path),
    "arrow.feather": CLEAN.write_ipc,
    "text-dates.parquet": CLEAN.cast({"time": pl.String}).write_parquet,
    "hive": lambda path: CLEAN.write_parquet(path, partition_by="site"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_binary_formats_give_the_clean_result(name, tmp_path, expected):
    WRITERS[name](str(tmp_path / name))
    assert_frame_equal(curves(tmp_path / name), expected, rel_tol=1e-9)


@pytest.mark.parametrize("extension", ["parquet", "ipc", "csv"])
@pytest.mark.parametrize("ending", ["", "/*/*/part.*"])
def test_hive_keys_become_columns(extension, ending, tmp_path, expected):
    root = tmp_path / "y=above the table" / "table"
    for (site, time), part in CLEAN.partition_by("site", "time", as_dict=True, include_key=False).items():
        folder = root / f"site={site.replace('ü', '%C3%BC')}" / f"time={time}"
        folder.mkdir(parents=True)
        getattr(part, f"write_{extension}")(folder / f"part.{extension}")
    (root / "_SUCCESS").touch()
    (root / "README.txt").write_text("About this table")
    assert_frame_equal(curves(f"{root}{ending}"), expected, rel_tol=1e-9)


def test_a_folder_of_files_saved_in_different_ways(tmp_path, expected):
    (tmp_path / "1.csv").write_text(csv(CLEAN[:70]), "utf-8")
    (tmp_path / "2.tsv").write_text(csv(CLEAN[70:, ::-1].rename(str.upper), separator="\t"), "utf-16")
    assert_frame_equal(curves(tmp_path), expected, rel_tol=1e-9)


@pytest.mark.parametrize("name", ["title.csv", "thousands-points.csv", "blank-rows.csv", "nan.jsonl"])
def test_the_size_of_a_block_changes_nothing(name, tmp_path, monkeypatch, expected):
    monkeypatch.setattr(text_encodings, "_BLOCK", 30)
    monkeypatch.setattr(scan, "_FEWEST_BATCH_ROWS", 7)
    monkeypatch.setattr(scan, "_BATCH_CELLS", 1)
    assert_frame_equal(curves(saved(tmp_path, name)), expected, rel_tol=1e-9)


@pytest.mark.parametrize("name", ["utf16.csv", "cr.csv", "packed.ndjson.gz", "stata.dta"])
def test_large_copies_are_private_and_removed(name, tmp_path, monkeypatch, expected):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    saved(tmp_path, name) if name in TEXTS else WRITERS[name](str(tmp_path / name))
    small = panel(tmp_path / name)
    assert small.summary().height == 3
    assert not list(scratch.iterdir())

    monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 100)
    large = panel(tmp_path / name, **MESSY_ROLES)
    (folder,) = scratch.iterdir()
    assert folder.stat().st_mode & 0o077 == 0
    assert_frame_equal(estimate(large, POLICIES, folds=2).curves(draws=20), expected, rel_tol=1e-9)
    del large
    gc.collect()
    assert not folder.exists()


@pytest.mark.parametrize("name", ["hive", "decimal-commas.csv", "title.csv", "day-first.csv"])
def test_a_scan_can_be_sent_to_another_process(name, tmp_path):
    saved(tmp_path, name) if name in TEXTS else WRITERS[name](str(tmp_path / name))
    frame = panel(tmp_path / name)._frame
    assert str(tmp_path) in frame.explain()
    assert "PYTHON" not in frame.explain()
    assert_frame_equal(pickle.loads(pickle.dumps(frame)).slice(5, 20).collect(), frame.collect()[5:25])


def test_a_workbook_keeps_every_decimal(tmp_path):
    exact = [1 / 3, 1e-12, 2.5]
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["id", "time", "a", "y", "mixed"])
        for row, value in enumerate(exact, 1):
            sheet.write_row(row, 0, [row, 1, 0, value, "2.5" if row == 3 else value])
    frame = panel(tmp_path / "book.xlsx")._frame.collect()
    np.testing.assert_allclose(frame.select("y", "mixed").to_numpy().T, [exact, exact], rtol=1e-14)


@pytest.mark.parametrize(
    ("period", "stamps"),
    [
        ("tm", ["2019-12-01", "2020-01-01"]),
        ("tq", ["1959-10-01", "1960-01-01"]),
        ("th", ["2020-01-01", "2020-07-01"]),
        ("tw", ["2020-01-01", "2020-01-08"]),
        ("td", ["2020-01-01", "2020-02-01"]),
        ("ty", ["2020-01-01", "2021-01-01"]),
    ],
)
def test_stata_periods(period, stamps, tmp_path):
    rows = pd.DataFrame({"id": [1, 1], "time": pd.to_datetime(stamps), "a": [0, 1], "y": [0.5, 1.5]})
    rows.to_stata(tmp_path / "panel.dta", convert_dates={"time": period}, write_index=False)
    times = panel(tmp_path / "panel.dta").summary()["time"].cast(pl.String).to_list()
    assert times == (["2020", "2021"] if period == "ty" else stamps)


def test_a_late_key_of_json_is_found(tmp_path):
    records = [{"id": unit, "time": 1, "a": 0} for unit in range(500)] + [
        {"id": 500, "time": 1, "a": 1, "y": 2}
    ]
    (tmp_path / "late.jsonl").write_text("\n".join(map(json.dumps, records)))
    assert panel(tmp_path / "late.jsonl").summary()["measured"].to_list() == [1]


@pytest.mark.parametrize(("name", "module"), [("book.xlsx", "fastexcel"), ("stata.dta", "polars_readstat")])
def test_a_missing_package_names_its_extra(name, module, tmp_path, monkeypatch):
    WRITERS[name](str(tmp_path / name))
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(lc.LagcurveError, match=rf"{module.replace('_', '-')}.*\[formats\]"):
        panel(tmp_path / name)
